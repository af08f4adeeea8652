// The CPU, memory and other resources that pods ask for, as numbers.
import { containersOf, listOf, type PodTemplate } from "../../base/pod-template.ts";
import { fieldsOf, valueAt } from "../../base/value.ts";

/** By the resource's name. */
export type Amounts = Record<string, number>;

const DECIMAL_SUFFIXES = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"];
const BINARY_SUFFIXES = ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
/** Allows for rounding when amounts such as 0.1 are added up. */
const ROUNDING = 1 + 1e-9;

/** A Kubernetes quantity as a number. Anything else counts as 0. */
export function parseQuantity(quantity: unknown): number {
  const [, amount = "0", suffix = ""] = /^\+?([\d.]+(?:[eE][+-]?\d+)?)([a-zA-Z]{0,2})$/.exec(String(quantity)) ?? [];
  const factor = suffix.endsWith("i")
    ? 1024 ** BINARY_SUFFIXES.indexOf(suffix)
    : 1000 ** (DECIMAL_SUFFIXES.indexOf(suffix) - 3);
  return Number(amount) * factor || 0;
}

/** What one pod asks for. A container with a limit and no request requests its limit. */
export function amountOf({ spec }: PodTemplate, kind: "requests" | "limits", resource: string): number {
  const amount = (owner: unknown): number =>
    parseQuantity(valueAt(owner, ["resources", kind, resource]) ?? valueAt(owner, ["resources", "limits", resource]));
  const sum = (containers: unknown[]): number => containers.reduce<number>((total, each) => total + amount(each), 0);
  const init = listOf(spec?.initContainers);
  const sidecars = init.filter((container) => valueAt(container, ["restartPolicy"]) === "Always");
  return Math.max(amount(spec), sum([...listOf(spec?.containers), ...sidecars]), ...init.map(amount));
}

/** All that a pod takes from its node, including one of the node's `pods`. */
export function requestsOf(pod: PodTemplate): Amounts {
  const overhead = fieldsOf(pod.spec?.overhead);
  const names = [pod.spec, ...containersOf(pod)].flatMap((owner) =>
    ["requests", "limits"].flatMap((kind) => Object.keys(fieldsOf(valueAt(owner, ["resources", kind])))),
  );
  const amounts = [...names, ...Object.keys(overhead)].map((name) => [
    name,
    amountOf(pod, "requests", name) + parseQuantity(overhead[name]),
  ]);
  return { ...Object.fromEntries(amounts), pods: 1 };
}

export function isWithin(amount: number, limit: number): boolean {
  return amount <= limit * ROUNDING;
}
