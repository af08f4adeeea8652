import type { KubeObject } from "../../../base/object.ts";
import { mapConcurrently } from "../../../base/parallel.ts";
import { itemsOf, valueAt } from "../../../base/value.ts";
import { type Cluster, ClusterError, type ListQuery } from "../../../cluster/port.ts";
import type { NodeRoom } from "../../model/node-room.ts";
import type { Observed } from "../../model/observed.ts";
import type { PodSummary } from "../../model/pods.ts";
import { driverOf } from "../../workloads/registry.ts";
import { readNodeRoom } from "./node-room.ts";

/** Bounds the requests of one poll, for a large workload whose pods are all starting. */
const MAX_NODES_PER_POLL = 50;
/** Reading the room on the nodes takes many requests, so it is repeated only this often while the same pods wait. */
const POLLS_PER_ROOM_READ = 3;

type Watched = Pick<Observed, "workload" | "pods">;

function isNodeLost(node: KubeObject | undefined): boolean {
  const conditions = itemsOf(valueAt(node, ["status", "conditions"]));
  const isUnready = conditions.some(
    (each) => valueAt(each, ["type"]) === "Ready" && valueAt(each, ["status"]) !== "True",
  );
  const taints = itemsOf(valueAt(node, ["spec", "taints"])).map((taint) => valueAt(taint, ["key"]));
  return !node || isUnready || taints.includes("node.kubernetes.io/unreachable");
}

/** A Deployment has a condition for this. A StatefulSet or DaemonSet only lacks the pod. */
function lacksPods({ workload, pods }: Watched): boolean {
  if (!workload) return false;
  const { supportsCanary, revisions, size } = driverOf(workload);
  return !supportsCanary && !revisions && pods.length < size(workload);
}

/**
 * Polls for causes of missing pods that the watches do not show: a node that is not ready, nodes that are full, and a
 * controller that cannot create a pod. It reads nothing unless pods have been unready or missing for a whole interval.
 */
export class PodObstacles {
  readonly #cluster: Cluster;
  readonly #podQuery: ListQuery;
  readonly #signal: AbortSignal;
  #lostNodes: string[] = [];
  #creationError: string | undefined;
  /** By the name of the pod. */
  #room = new Map<string, NodeRoom | undefined>();
  #pollsUntilRoomRead = 0;
  /** When the next poll is due. Infinity while every pod is ready. */
  dueMs = Number.POSITIVE_INFINITY;

  constructor(cluster: Cluster, podQuery: ListQuery, signal: AbortSignal) {
    this.#cluster = cluster;
    this.#podQuery = podQuery;
    this.#signal = signal;
  }

  /** The pods with `nodeLost` and `room` set, and why no more can be created. */
  explain(pods: PodSummary[]): Pick<Observed, "pods" | "creationError"> {
    const mark = (pod: PodSummary): PodSummary => {
      if (pod.unschedulable) return { ...pod, room: this.#room.get(pod.name) };
      return !pod.ready && pod.node && this.#lostNodes.includes(pod.node) ? { ...pod, nodeLost: true } : pod;
    };
    return { pods: pods.map(mark), creationError: this.#creationError };
  }

  /** Resolves to whether `explain` may have changed. */
  async poll(watched: Watched, nowMs: number, intervalMs: number): Promise<boolean> {
    const [before, roomBefore] = [`${this.#lostNodes} ${this.#creationError}`, this.#room];
    const unready = watched.pods.filter(({ ready, node }) => !ready && node);
    const unplaced = watched.pods.filter(
      ({ unschedulable, problem }) => unschedulable && problem?.includes("Insufficient"),
    );
    const isShort = lacksPods(watched);
    if (unready.length === 0 && unplaced.length === 0 && !isShort) {
      this.#lostNodes = [];
      this.#creationError = undefined;
      this.#room.clear();
      this.dueMs = Number.POSITIVE_INFINITY;
    } else if (nowMs < this.dueMs) this.dueMs = Math.min(this.dueMs, nowMs + intervalMs);
    else {
      this.dueMs = nowMs + intervalMs;
      this.#lostNodes = await this.#findLostNodes(unready);
      this.#creationError = isShort && watched.workload ? await this.#readCreationError(watched.workload) : undefined;
      if (unplaced.length > 0) await this.#refreshRoom(unplaced);
    }
    return before !== `${this.#lostNodes} ${this.#creationError}` || roomBefore !== this.#room;
  }

  async #refreshRoom(unplaced: PodSummary[]): Promise<void> {
    if (--this.#pollsUntilRoomRead > 0 && unplaced.every(({ name }) => this.#room.has(name))) return;
    this.#pollsUntilRoomRead = POLLS_PER_ROOM_READ;
    try {
      this.#room = await readNodeRoom(this.#cluster, this.#podQuery, this.#signal);
    } catch (error) {
      // An instance that is limited to some namespaces may read neither the nodes nor the other pods.
      if (!(error instanceof ClusterError)) throw error;
    }
  }

  async #findLostNodes(unready: PodSummary[]): Promise<string[]> {
    const likeliestFirst = unready.toSorted((a, b) => Number(b.seemsNodeLost) - Number(a.seemsNodeLost));
    const names = [...new Set(likeliestFirst.flatMap(({ node }) => node ?? []))].slice(0, MAX_NODES_PER_POLL);
    const lost = await mapConcurrently(names, (name) =>
      this.#cluster
        .get({ apiVersion: "v1", kind: "Node", name }, { signal: this.#signal })
        .then(isNodeLost, (error: unknown) => {
          if (!(error instanceof ClusterError)) throw error;
          // An instance that is limited to some namespaces may not read nodes.
          return error.transient
            ? this.#lostNodes.includes(name)
            : unready.some((pod) => pod.node === name && pod.seemsNodeLost);
        }),
    );
    return names.filter((_, index) => lost[index]).sort();
  }

  async #readCreationError({ metadata: { namespace, uid } }: KubeObject): Promise<string | undefined> {
    const query = new URLSearchParams({ fieldSelector: `involvedObject.uid=${uid}` });
    try {
      const list = await this.#cluster.read(`/api/v1/namespaces/${namespace}/events?${query}`, {
        signal: this.#signal,
      });
      const timeOf = (event: unknown): string => String(valueAt(event, ["lastTimestamp"]));
      const creations = itemsOf(valueAt(list, ["items"])).filter((event) =>
        /Create$/.test(String(valueAt(event, ["reason"]))),
      );
      const latest = creations.sort((a, b) => timeOf(a).localeCompare(timeOf(b))).at(-1);
      return valueAt(latest, ["reason"]) === "FailedCreate" ? String(valueAt(latest, ["message"])) : undefined;
    } catch (error) {
      if (error instanceof ClusterError) return this.#creationError;
      throw error;
    }
  }
}
