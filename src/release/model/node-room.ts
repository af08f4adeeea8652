// How much room the nodes have for a pod that the scheduler cannot place. The scheduler's message says only that the pod
// does not fit, and not whether a smaller one would.
import type { KubeObject } from "../../base/object.ts";
import { type LabelSelector, matchesSelector, type PodTemplate } from "../../base/pod-template.ts";
import { fieldsOf, itemsOf, valueAt } from "../../base/value.ts";
import { type Amounts, parseQuantity, requestsOf } from "./resources.ts";

export interface NodeRoom {
  /** What the pod asks for. */
  requests: Amounts;
  /**
   * The nodes that its selectors and tolerations allow. `total` is what an empty node has. `free` is absent if the pod's
   * anti-affinity rules the node out for now, or if the node's pods were not read.
   */
  nodes: { total: Amounts; free?: Amounts }[];
}

type Requirements = LabelSelector["matchExpressions"];

interface Toleration {
  key?: string;
  operator?: string;
  value?: string;
  effect?: string;
}

interface AntiAffinityTerm {
  labelSelector?: LabelSelector;
  namespaces?: string[];
  namespaceSelector?: LabelSelector;
  topologyKey: string;
}

const REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution";
const CORDON = { key: "node.kubernetes.io/unschedulable", effect: "NoSchedule" };

function toleratesTaints(pod: KubeObject, node: KubeObject): boolean {
  const tolerations = itemsOf(valueAt(pod, ["spec", "tolerations"])) as Toleration[];
  const taints = itemsOf(valueAt(node, ["spec", "taints"])) as Toleration[];
  const isTolerated = (taint: Toleration): boolean =>
    tolerations.some(
      ({ key, operator, value = "", effect }) =>
        (!key || key === taint.key) &&
        (!effect || effect === taint.effect) &&
        (operator === "Exists" || value === (taint.value ?? "")),
    );
  return [...taints, ...(valueAt(node, ["spec", "unschedulable"]) ? [CORDON] : [])].every(
    (taint) => taint.effect === "PreferNoSchedule" || isTolerated(taint),
  );
}

function selectsNode(pod: KubeObject, { metadata: { name, labels } }: KubeObject): boolean {
  const matchLabels = valueAt(pod, ["spec", "nodeSelector"]) as LabelSelector["matchLabels"];
  const terms = valueAt(pod, ["spec", "affinity", "nodeAffinity", REQUIRED, "nodeSelectorTerms"]) as
    | { matchExpressions?: Requirements; matchFields?: Requirements }[]
    | undefined;
  const meetsAffinity = terms?.some(
    ({ matchExpressions, matchFields }) =>
      matchesSelector({ matchExpressions }, labels) &&
      matchesSelector({ matchExpressions: matchFields }, { "metadata.name": name }),
  );
  return matchesSelector({ matchLabels }, labels) && (meetsAffinity ?? true);
}

/** Whether the pod may run on the node, whatever else runs there. */
export function mayRunOn(pod: KubeObject, node: KubeObject): boolean {
  return selectsNode(pod, node) && toleratesTaints(pod, node);
}

/** The nodes that share a host, zone or other topology with a pod that this pod must stay away from. */
function nodesToAvoid(pod: KubeObject, nodes: KubeObject[], podsByNode: PodsByNode): KubeObject[] {
  const terms = itemsOf(valueAt(pod, ["spec", "affinity", "podAntiAffinity", REQUIRED])) as AntiAffinityTerm[];
  return terms.flatMap(({ labelSelector, namespaces, namespaceSelector, topologyKey }) => {
    const scope = namespaces?.length ? namespaces : [pod.metadata.namespace];
    // Namespaces are not read, so a selector of them is taken to select all.
    const isAvoided = ({ metadata }: KubeObject): boolean =>
      labelSelector !== undefined &&
      (namespaceSelector !== undefined || scope.some((each) => each === metadata.namespace)) &&
      matchesSelector(labelSelector, metadata.labels);
    const domainOf = ({ metadata }: KubeObject): string | undefined => metadata.labels?.[topologyKey];
    const taken = new Set(nodes.filter(({ metadata }) => podsByNode.get(metadata.name)?.some(isAvoided)).map(domainOf));
    return nodes.filter((node) => domainOf(node) !== undefined && taken.has(domainOf(node)));
  });
}

/** The unfinished pods of all namespaces, by the name of their node. */
export type PodsByNode = ReadonlyMap<string, KubeObject[]>;

/** Undefined if no node allows the pod. */
export function nodeRoomOf(pod: KubeObject, nodes: KubeObject[], podsByNode: PodsByNode): NodeRoom | undefined {
  const avoided = new Set(nodesToAvoid(pod, nodes, podsByNode));
  const roomOn = (node: KubeObject): NodeRoom["nodes"][number] => {
    const allocatable = Object.entries(fieldsOf(valueAt(node, ["status", "allocatable"])));
    const total = Object.fromEntries(allocatable.map(([name, amount]) => [name, parseQuantity(amount)]));
    const taken = podsByNode.get(node.metadata.name)?.map((each) => requestsOf(each as PodTemplate));
    if (!taken || avoided.has(node)) return { total };
    const left = (name: string, amount: number): number =>
      Math.max(0, amount - taken.reduce((sum, requests) => sum + (requests[name] ?? 0), 0));
    return {
      total,
      free: Object.fromEntries(Object.entries(total).map(([name, amount]) => [name, left(name, amount)])),
    };
  };
  const allowed = nodes.filter((node) => mayRunOn(pod, node));
  return allowed.length > 0 ? { requests: requestsOf(pod as PodTemplate), nodes: allowed.map(roomOn) } : undefined;
}
