import type { KubeObject } from "../../base/object.ts";
import type { Policy, Stage } from "../../policy/schema/rollout.ts";
import type { PodSummary } from "../model/pods.ts";

/** How far a release that replaces pods in place has got. */
export interface RollingBatch {
  /** The workload's full size. */
  size: number;
  /** Pods that should run the new version. */
  count: number;
  /** How many of them have been seen ready. */
  ready: number;
  /** The hash of the pods that served before. */
  stableHash?: string;
}

export interface PlanError {
  refusal: string;
  remedy: string;
}

/** For a kind that keeps a revision of each template, and splits requests between them by itself. */
interface RevisionSupport {
  /** The router that stands for it in a policy. */
  router: string;
  /** What is counted in place of pods: one for each percent of traffic, with its revision as owner and hash. */
  trafficShares(live: KubeObject): PodSummary[];
  /** The workload, given with its old template, set so that stable's revision has all traffic. */
  withTrafficOn(workload: KubeObject, stableHash: string): KubeObject;
  validate(workload: KubeObject, stages: Stage[], policy: Pick<Policy, "hooks">): PlanError | undefined;
}

interface EvictionInput {
  live: KubeObject;
  /** Every pod, those that are leaving too. */
  pods: PodSummary[];
  /** The pods of the new version. */
  updated: PodSummary[];
  /** Absent while the workload rolls by itself, forwards or back. */
  batch?: RollingBatch;
}

/** What differs between kinds of workload. All of it is pure. */
export interface WorkloadDriver {
  group: string;
  kind: string;
  /** Whether a copy may run beside it. Otherwise its pods are replaced in place. */
  supportsCanary: boolean;
  /** The pod label that tells templates apart. */
  hashLabel: string;
  /** How many pods it wants. */
  size(live: KubeObject): number;
  /** Whether its controller has seen the spec, and every pod has that template and is available. */
  isRolledOut(live: KubeObject): boolean;
  /** Whether a pod that fits the selector is this object's own. */
  owns(name: string, pod: PodSummary): boolean;
  /** A regular expression for the names of pods like this one, where their template decides a part of them. */
  podNamePattern?(pod: PodSummary): string | undefined;
  /** The workload, given with the new template, set so that `count` pods get it and no more. */
  withBatch(workload: KubeObject, staging: RollingBatch): KubeObject;
  /** The workload set so that its controller brings every pod to its template. */
  withFullRollout(workload: KubeObject): KubeObject;
  /** The fewest new pods that its controller is able to start, where broken old ones stand in the way. */
  minNewPods?(live: KubeObject, old: PodSummary[]): number;
  /** Pods that Belay must delete now, because the controller will not. */
  podsToEvict?(replacement: EvictionInput): PodSummary[];
  revisions?: RevisionSupport;
}

export function statusCountsOf(live: KubeObject): Record<string, number | undefined> {
  return (live.status ?? {}) as Record<string, number | undefined>;
}

/** Until then, the status describes an earlier spec. */
export function isGenerationObserved(live: KubeObject): boolean {
  return (statusCountsOf(live).observedGeneration ?? 0) >= (live.metadata.generation ?? 0);
}
