// Tells whether a pod lacks room because of what its version asks for, or would lack it on stable's template too.
import { deepEqual } from "../../base/digest.ts";
import { containersOf, listOf, type PodTemplate } from "../../base/pod-template.ts";
import { itemsOf, valueAt } from "../../base/value.ts";
import type { NodeRoom } from "./node-room.ts";
import { type Amounts, amountOf, isWithin, parseQuantity } from "./resources.ts";

export interface TemplatePair {
  next: PodTemplate;
  stable: PodTemplate;
}

function hostPortsOf(template: PodTemplate): unknown[] {
  const ports = containersOf(template).flatMap((container) => listOf(container.ports));
  return ports.flatMap((port) => valueAt(port, [template.spec?.hostNetwork ? "containerPort" : "hostPort"]) ?? []);
}

function claimsOf({ spec }: PodTemplate): unknown[] {
  const volumes = itemsOf(spec?.volumes).flatMap(
    (each) => valueAt(each, ["persistentVolumeClaim"]) ?? valueAt(each, ["ephemeral"]) ?? [],
  );
  return [volumes, spec?.resourceClaims];
}

/** Each of the scheduler's objections to a node, with the parts of a template that cause it. */
const OBJECTIONS: [RegExp, (template: PodTemplate) => unknown][] = [
  [
    /node affinity|selector/,
    ({ spec }) => [spec?.nodeSelector, valueAt(spec, ["affinity", "nodeAffinity"]), spec?.runtimeClassName],
  ],
  [
    /pods? (anti-)?affinity/,
    ({ spec }) => ["podAffinity", "podAntiAffinity"].map((kind) => valueAt(spec, ["affinity", kind])),
  ],
  [/free ports/, hostPortsOf],
  [/taint/, ({ spec }) => spec?.tolerations],
  [/topology spread/, ({ spec }) => spec?.topologySpreadConstraints],
  [/volume|claim/i, claimsOf],
];

/** What stable's pod would ask for. `amount` is a new pod's, with what admission control adds to any pod, such as a sidecar. */
function stableAmountOf(
  amount: number,
  { next, stable }: TemplatePair,
  kind: "requests" | "limits",
  resource: string,
): number {
  return amount - amountOf(next, kind, resource) + amountOf(stable, kind, resource);
}

/** Whether a pod that asks for more than stable's is too large for every node, or lacks room where stable's would find some. */
function asksTooMuch({ requests, nodes }: NodeRoom, templates: TemplatePair): boolean {
  const ofStable = Object.fromEntries(
    Object.entries(requests).map(([name, amount]) => [name, stableAmountOf(amount, templates, "requests", name)]),
  );
  const holds = (room: Amounts | undefined, wanted: Amounts): boolean =>
    room !== undefined && Object.entries(wanted).every(([name, amount]) => isWithin(amount, room[name] ?? 0));
  return !nodes.some(({ total }) => holds(total, requests)) || nodes.some(({ free }) => holds(free, ofStable));
}

/**
 * Whether the scheduler's message names something that the new template changed. A larger request is not held against a
 * version if the cluster is merely full: a pod of it has a node (`fitsSomewhere`), or `room` shows that stable's would get none.
 */
export function isUnschedulableByChange(
  message: string,
  templates: TemplatePair,
  fitsSomewhere: boolean,
  room?: NodeRoom,
): boolean {
  const { next, stable } = templates;
  const [objections = ""] = message.split("preemption:");
  const lacking = [...objections.matchAll(/Insufficient ([\w./-]*\w)/g)].map(([, resource = ""]) => resource);
  const asksMore = (resource: string): boolean =>
    !isWithin(amountOf(next, "requests", resource), amountOf(stable, "requests", resource));
  if (!fitsSomewhere && lacking.some(asksMore) && (!room || asksTooMuch(room, templates))) return true;
  return OBJECTIONS.some(([words, partOf]) => words.test(objections) && !deepEqual(partOf(next), partOf(stable)));
}

export function isQuotaExceeded(message: string): boolean {
  return message.includes("exceeded quota");
}

/** Whether the quota that this message rejects a new pod for would admit that many pods of stable's template. */
export function quotaAdmitsStable(message: string, templates: TemplatePair, pods: number): boolean {
  const amountsAfter = (word: string): Map<string, number> => {
    const pairs = new RegExp(`${word}: (\\S+)`).exec(message)?.[1]?.split(",").filter(Boolean) ?? [];
    return new Map(pairs.map((pair) => pair.split("=")).map(([name = "", amount]) => [name, parseQuantity(amount)]));
  };
  const [requested, used, limited] = [amountsAfter("requested"), amountsAfter("used"), amountsAfter("limited")];
  const admits = ([name, amount]: [string, number]): boolean => {
    const kind = name.startsWith("limits.") ? "limits" : "requests";
    const resource = name.replace(/^(requests|limits)\./, "");
    const wanted = (used.get(name) ?? 0) + pods * stableAmountOf(amount, templates, kind, resource);
    return isWithin(wanted, limited.get(name) ?? 0);
  };
  return requested.size > 0 && [...requested].every(admits);
}
