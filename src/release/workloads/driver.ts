// To support a new kind of workload, implement `WorkloadDriver` in a file beside this one and add it to registry.ts.
import type { KubeObject } from "../../base/object.ts";
import type { Policy, Stage } from "../../policy/schema/rollout.ts";
import type { PodSummary } from "../model/pods.ts";

/** How far a release that replaces pods in place has got. */
export interface RollingBatch {
  /** The workload's full size. */
  size: number;
  /** How many pods should run the new version. */
  count: number;
  /** How many of them have been seen ready. */
  ready: number;
  /** The template hash of the pods that served before the release. */
  stableRevision?: string;
}

/** Why a policy does not fit a workload, and what to do about it. */
export interface PlanError {
  reason: string;
  remedy: string;
}

/** For Knative Services, which keep a revision of each template and split requests between revisions by themselves. */
interface RevisionSupport {
  /** The name by which a policy selects this built-in router. */
  router: string;
  /** A label selector for the pods of all revisions of the workload with this name. */
  podLabels(name: string): string;
  /**
   * The traffic as made-up pods, so that the release can count it as it counts pods: one for each percent, and one that
   * is not ready for a revision that has not come up. Each has its revision as owner and hash.
   */
  trafficAsPods(live: KubeObject): PodSummary[];
  /** Sends all traffic to stable's revision. `workload` already has the old template. */
  withTrafficOn(workload: KubeObject, stableRevision: string): KubeObject;
  validate(workload: KubeObject, stages: Stage[], policy: Pick<Policy, "hooks">): PlanError | undefined;
}

/** For DaemonSets, whose pod on an unreachable node can be neither updated nor moved. A release passes over such nodes. */
interface LostNodeSupport {
  /** How many pods the workload should have on the other nodes. */
  size(live: KubeObject, lost: number): number;
  /** Like `WorkloadDriver.isRolledOut`, for that many pods. */
  isRolledOut(live: KubeObject, size: number): boolean;
  /** Keeps the lost nodes from using up the number of pods that a rolling update may replace at once. */
  withAllowance(workload: KubeObject, lost: { count: number; size: number }): KubeObject;
}

interface EvictionInput {
  live: KubeObject;
  /** Every pod, including those that are terminating. */
  pods: PodSummary[];
  /** The pods of the new version. */
  updated: PodSummary[];
  /** Absent while the workload's own controller rolls all pods, forwards or back. */
  batch?: RollingBatch;
}

/** What differs between kinds of workload. Every method is pure. */
export interface WorkloadDriver {
  group: string;
  kind: string;
  /** Whether a canary may run beside the workload. Otherwise its pods are replaced in place. */
  supportsCanary: boolean;
  /** The pod label that tells templates apart. */
  hashLabel: string;
  /** How many pods the workload should have. */
  size(live: KubeObject): number;
  /** Whether the workload's controller has seen the spec, and every pod has that template and is available. */
  isRolledOut(live: KubeObject): boolean;
  /** Whether a pod that matches the selector belongs to the workload of this name. */
  owns(name: string, pod: PodSummary): boolean;
  /** Whether a new pod takes the name of the pod that it replaces. */
  reusesPodNames?: boolean;
  /** A regular expression for the names of all pods of this pod's template, if their names have a common part. */
  podNamePattern?(pod: PodSummary): string | undefined;
  /** Lets exactly `batch.count` pods get the new template. `workload` already has that template. */
  withBatch(workload: KubeObject, batch: RollingBatch): KubeObject;
  /** Lets the workload's controller bring every pod to the template. */
  withFullRollout(workload: KubeObject): KubeObject;
  /** How many pods must be updated to reach the lowest broken ordinal, which would otherwise block a StatefulSet. */
  minNewPods?(live: KubeObject, old: PodSummary[]): number;
  /** The pods that Belay must delete now, because the workload's controller will not. */
  podsToEvict?(input: EvictionInput): PodSummary[];
  lostNodes?: LostNodeSupport;
  revisions?: RevisionSupport;
}

/** Resolves a count or a percentage, such as a `maxSurge`. */
export function toPodCount(value: number | string, size: number, round: (pods: number) => number): number {
  return typeof value === "number" ? value : round((Number.parseFloat(value) * size) / 100);
}

export function statusCountsOf(live: KubeObject): Record<string, number | undefined> {
  return (live.status ?? {}) as Record<string, number | undefined>;
}

/** Whether the workload's controller has seen the latest spec. Until then, the status describes an earlier one. */
export function isGenerationObserved(live: KubeObject): boolean {
  return (statusCountsOf(live).observedGeneration ?? 0) >= (live.metadata.generation ?? 0);
}
