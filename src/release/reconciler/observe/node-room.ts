// Reads the nodes and their pods, to find how much room they have for a workload's unschedulable pods.
import type { KubeObject } from "../../../base/object.ts";
import { mapConcurrently } from "../../../base/parallel.ts";
import { itemsOf, valueAt } from "../../../base/value.ts";
import type { Cluster, ListQuery } from "../../../cluster/port.ts";
import { mayRunOn, type NodeRoom, nodeRoomOf } from "../../model/node-room.ts";

/** Bounds the requests of one reading. Any further nodes count as full, which blames no version. */
const MAX_NODES_READ = 100;

async function podsOn(cluster: Cluster, node: string, signal: AbortSignal): Promise<KubeObject[]> {
  // With this resourceVersion the API server answers from its cache, which has an index of pods by node.
  const query = new URLSearchParams({ fieldSelector: `spec.nodeName=${node}`, resourceVersion: "0" });
  const list = await cluster.read(`/api/v1/pods?${query}`, { signal });
  const isFinished = (pod: unknown): boolean => /^(Succeeded|Failed)$/.test(String(valueAt(pod, ["status", "phase"])));
  return itemsOf(valueAt(list, ["items"])).filter((pod) => !isFinished(pod)) as KubeObject[];
}

/** The room for each pod of the query that has no node, by the pod's name. */
export async function readNodeRoom(
  cluster: Cluster,
  podQuery: ListQuery,
  signal: AbortSignal,
): Promise<Map<string, NodeRoom | undefined>> {
  const nodes = await cluster.list({ apiVersion: "v1", kind: "Node" }, { signal });
  const pending = (await cluster.list(podQuery, { signal })).filter((pod) => !valueAt(pod, ["spec", "nodeName"]));
  const allowed = nodes.filter((node) => pending.some((pod) => mayRunOn(pod, node)));
  const podsByNode = new Map(
    await mapConcurrently(
      allowed.slice(0, MAX_NODES_READ),
      async ({ metadata: { name } }) => [name, await podsOn(cluster, name, signal)] as const,
    ),
  );
  return new Map(pending.map((pod) => [pod.metadata.name, nodeRoomOf(pod, allowed, podsByNode)]));
}
