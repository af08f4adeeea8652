// Which nodes can take a pod. The reasons are worded as the real scheduler words them.

import type { KubeObject } from "../../base/object.ts";
import { type LabelSelector, selectorText } from "../../base/pod-template.ts";
import { itemsOf, valueAt } from "../../base/value.ts";
import { parseQuantity } from "../../release/model/resources.ts";
import { parseSelector } from "../api/selector.ts";
import { isFinished, isNodeUp, type Pod } from "./pods.ts";

/** CPU is the only resource that is counted. */
function requestedCpusOf(pods: Pod[]): number {
  const containers = pods.flatMap(({ spec }) => spec.containers);
  return containers.reduce((sum, each) => sum + parseQuantity(valueAt(each, ["resources", "requests", "cpu"])), 0);
}

function hostPortsOf({ spec }: Pod): unknown[] {
  const ports = spec.containers.flatMap((container) => itemsOf(valueAt(container, ["ports"])));
  return ports.flatMap((port) => valueAt(port, ["hostPort"]) ?? []);
}

/** Every topology key is taken to mean the node. */
function avoids(pod: Pod, other: Pod): boolean {
  const terms = valueAt(pod.spec, ["affinity", "podAntiAffinity", "requiredDuringSchedulingIgnoredDuringExecution"]);
  return itemsOf(terms).some((term) => {
    const selects = parseSelector(selectorText(valueAt(term, ["labelSelector"]) as LabelSelector));
    return other.metadata.namespace === pod.metadata.namespace && selects(other.metadata.labels);
  });
}

/** `allPods` is called only for a pod whose place depends on its neighbours. */
export function whyNotOn(node: KubeObject, pod: Pod, allPods: () => Pod[]): string | undefined {
  if (!isNodeUp(node)) return "node(s) had untolerated taint {node.kubernetes.io/unreachable: }";
  const ports = hostPortsOf(pod);
  const needsCpu = requestedCpusOf([pod]) > 0;
  const hasConstraints = ports.length > 0 || needsCpu || valueAt(pod.spec, ["affinity"]) !== undefined;
  const neighbours = (hasConstraints ? allPods() : []).filter(
    (other) => other.spec.nodeName === node.metadata.name && !isFinished(other),
  );
  if (neighbours.some((other) => hostPortsOf(other).some((port) => ports.includes(port))))
    return "node(s) didn't have free ports for the requested pod ports";
  if (
    needsCpu &&
    requestedCpusOf([pod, ...neighbours]) > parseQuantity(valueAt(node, ["status", "allocatable", "cpu"]))
  )
    return "Insufficient cpu";
  return neighbours.some((other) => avoids(pod, other)) ? "node(s) didn't match pod anti-affinity rules" : undefined;
}

export function describeUnschedulable(reasons: readonly string[]): string {
  const counts = [...new Set(reasons)].map((reason) => `${reasons.filter((each) => each === reason).length} ${reason}`);
  return `0/${reasons.length} nodes are available: ${counts.join(", ")}.`;
}
