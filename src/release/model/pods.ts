import { type KubeObject, TRACK_LABEL } from "../../base/object.ts";
import type { NodeRoom } from "./node-room.ts";

/** What a release needs to know of a pod. */
export interface PodSummary {
  name: string;
  uid?: string;
  /** The name of the pod's ReplicaSet, StatefulSet or DaemonSet. */
  owner?: string;
  /** The template hash, which is equal for all pods of one template. */
  hash: string;
  canary: boolean;
  ready: boolean;
  terminating: boolean;
  /** The pod's `terminationGracePeriodSeconds`. */
  graceSeconds?: number;
  restarts: number;
  ip?: string;
  node?: string;
  /** What is wrong or last went wrong, according to the pod's status. */
  problem?: string;
  /** What a pod that is not ready is waiting for. This need not be a problem. */
  notReadyReason?: string;
  unschedulable: boolean;
  /** For a pod that lacks a resource on some node, once the nodes have been read. */
  room?: NodeRoom;
  createdMs?: number;
  /** Whether a container has run. */
  started?: boolean;
  /** The pod is not ready although its containers are, which is how the control plane marks the pods of a lost node. */
  seemsNodeLost?: boolean;
  /** The pod is not ready, and its node is not either. */
  nodeLost?: boolean;
}

interface ContainerStatus {
  name: string;
  ready?: boolean;
  restartCount?: number;
  state?: ContainerState;
  lastState?: ContainerState;
}

interface ContainerState {
  waiting?: { reason?: string; message?: string };
  running?: object;
  terminated?: { reason?: string; exitCode?: number };
}

interface PodStatus {
  phase?: string;
  reason?: string;
  message?: string;
  podIP?: string;
  conditions?: { type: string; status: string; reason?: string; message?: string }[];
  containerStatuses?: ContainerStatus[];
  initContainerStatuses?: ContainerStatus[];
}

const STARTING_REASONS = new Set(["ContainerCreating", "PodInitializing"]);
/** The messages of other reasons can quote a command line, with a Secret's values expanded into it. */
const REASONS_SAFE_TO_QUOTE = /Image|CreateContainerConfigError/;
/** The kubelet's messages for the storage limits of a pod, a container and an emptyDir volume. */
const OWN_LIMIT_EXCEEDED = /exceeds the total limit|exceeded its local ephemeral storage limit|exceeds the limit/;

function containerProblem({ name, state, lastState }: ContainerStatus): string | undefined {
  const { reason, message } = state?.waiting ?? {};
  const ended = state?.terminated?.exitCode ? state.terminated : lastState?.terminated;
  const exit = ended && `${ended.reason ?? "exited"}, exit code ${ended.exitCode}`;
  if (!reason || STARTING_REASONS.has(reason)) return exit && `container ${name} ended (${exit})`;
  const detail = REASONS_SAFE_TO_QUOTE.test(reason) ? message : exit;
  return `container ${name} is in ${reason}${detail ? ` (${detail.slice(0, 300)})` : ""}`;
}

function notReadyReasonOf({ initContainerStatuses = [], containerStatuses = [] }: PodStatus): string {
  const init = initContainerStatuses.find(({ ready, state }) => !ready && !state?.waiting);
  const unready = containerStatuses.find(({ ready }) => !ready);
  if (containerStatuses.length === 0) return "no node has started it";
  if (init) return `its init container ${init.name} has not finished`;
  if (!unready) return "its containers are ready, so a readiness gate or its node is not";
  return unready.state?.waiting
    ? "it is still being created, which an image, a volume or the network can hold up; its events say which"
    : `container ${unready.name} does not pass its readiness probe`;
}

/** Returns undefined for a pod that has finished for good, such as an evicted one. */
export function summarizePod(object: KubeObject, hashLabel: string): PodSummary | undefined {
  const status = (object.status ?? {}) as PodStatus;
  return status.phase === "Failed" || status.phase === "Succeeded" ? undefined : summarize(object, status, hashLabel);
}

/** Returns undefined unless the kubelet evicted the pod for passing a limit of its own, and not to relieve the node. */
export function summarizeEvictedPod(object: KubeObject, hashLabel: string): PodSummary | undefined {
  const status = (object.status ?? {}) as PodStatus;
  const message = status.message?.trim() ?? "";
  if (status.reason !== "Evicted" || !OWN_LIMIT_EXCEEDED.test(message)) return undefined;
  return {
    ...summarize(object, status, hashLabel),
    ready: false,
    terminating: false,
    problem: `it was evicted (${message.replace(/\.$/, "")})`,
  };
}

function summarize(object: KubeObject, status: PodStatus, hashLabel: string): PodSummary {
  const { name, uid, labels = {}, ownerReferences, creationTimestamp, deletionTimestamp } = object.metadata;
  const containers = [...(status.initContainerStatuses ?? []), ...(status.containerStatuses ?? [])];
  const unscheduled = status.conditions?.find(({ reason }) => reason === "Unschedulable");
  const terminating = deletionTimestamp !== undefined;
  const markedReady = status.conditions?.some(({ type, status }) => type === "Ready" && status === "True") ?? false;
  const ready = markedReady && !terminating;
  const spec = (object.spec ?? {}) as {
    nodeName?: string;
    terminationGracePeriodSeconds?: number;
    readinessGates?: unknown;
  };
  const containersReady = status.containerStatuses?.every((container) => container.ready) ?? false;
  return {
    name,
    uid,
    owner: ownerReferences?.find(({ controller }) => controller)?.name,
    hash: labels[hashLabel] ?? "",
    canary: labels[TRACK_LABEL] === "canary",
    ready,
    terminating,
    graceSeconds: spec.terminationGracePeriodSeconds,
    restarts: containers.reduce((sum, { restartCount = 0 }) => sum + restartCount, 0),
    ip: status.podIP,
    node: spec.nodeName,
    problem: unscheduled
      ? `it is Unschedulable (${unscheduled.message ?? "no node fits"})`
      : containers.map(containerProblem).find(Boolean),
    notReadyReason: ready ? undefined : notReadyReasonOf(status),
    unschedulable: unscheduled !== undefined,
    createdMs: creationTimestamp === undefined ? undefined : Date.parse(creationTimestamp),
    started: containers.some(({ state, lastState }) => state?.running ?? state?.terminated ?? lastState?.terminated),
    seemsNodeLost: containersReady && !markedReady && !spec.readinessGates,
  };
}

export function countReady(pods: readonly PodSummary[]): number {
  return pods.filter(({ ready }) => ready).length;
}

/** The template hash that most ready pods have or, if none is ready, that most pods have. */
export function servingHash(pods: readonly PodSummary[]): string | undefined {
  const scores = new Map<string, number>();
  for (const { hash, ready } of pods) scores.set(hash, (scores.get(hash) ?? 0) + (ready ? pods.length + 1 : 1));
  return [...scores].sort(([hashA, scoreA], [hashB, scoreB]) => scoreB - scoreA || hashA.localeCompare(hashB))[0]?.[0];
}

/** A sentence about the one pod that best explains why these pods are unhealthy. */
export function describePodProblem(pods: readonly PodSummary[]): string | undefined {
  const pod = pods.find(({ problem, ready }) => problem && !ready) ?? pods.find(({ problem }) => problem);
  if (pod) return `Pod ${pod.name}: ${pod.problem}.`;
  const unready = pods.find(({ ready }) => !ready);
  return unready && `Pod ${unready.name}: ${unready.notReadyReason ?? "it is not ready"}.`;
}
