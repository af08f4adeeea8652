import type { KubeObject } from "../../base/object.ts";
import type { Policy, Stage } from "../../policy/schema/rollout.ts";
import type { Pod } from "../pods.ts";

/** How far a release that replaces pods in place has got. */
export interface Staging {
  /** The workload's full size. */
  size: number;
  /** Pods that should run the new version. */
  count: number;
  /** How many of them have been seen ready. */
  ready: number;
  /** The hash of the pods that served before. */
  stableHash?: string;
}

export interface Refusal {
  refusal: string;
  remedy: string;
}

/** For a kind that keeps a revision of each template, and splits requests between them by itself. */
interface Revisions {
  /** The router that stands for it in a policy. */
  router: string;
  /** What is counted in place of pods: one for each percent of traffic, with its revision as owner and hash. */
  shares(live: KubeObject): Pod[];
  /** The workload, given with its old template, set so that stable's revision has all traffic. */
  reverting(workload: KubeObject, stableHash: string): KubeObject;
  refusal(workload: KubeObject, stages: Stage[], policy: Pick<Policy, "hooks">): Refusal | undefined;
}

interface Replacement {
  live: KubeObject;
  /** Every pod, those that are leaving too. */
  pods: Pod[];
  /** The pods of the new version. */
  fresh: Pod[];
  /** Absent while the workload rolls by itself, forwards or back. */
  staging?: Staging;
}

/** What differs between kinds of workload. All of it is pure. */
export interface Driver {
  group: string;
  kind: string;
  /** Whether a copy may run beside it. Otherwise its pods are replaced in place. */
  clones: boolean;
  /** The pod label that tells templates apart. */
  hashLabel: string;
  /** How many pods it wants. */
  size(live: KubeObject): number;
  /** Whether its controller has seen the spec, and every pod has that template and is available. */
  settled(live: KubeObject): boolean;
  /** Whether a pod that fits the selector is this object's own. */
  owns(name: string, pod: Pod): boolean;
  /** A regular expression for the names of pods like this one, where their template decides a part of them. */
  namesLike?(pod: Pod): string | undefined;
  /** The workload, given with the new template, set so that `count` pods get it and no more. */
  staged(workload: KubeObject, staging: Staging): KubeObject;
  /** The workload set so that its controller brings every pod to its template. */
  rolling(workload: KubeObject): KubeObject;
  /** The fewest new pods that its controller is able to start, where broken old ones stand in the way. */
  leastCount?(live: KubeObject, old: Pod[]): number;
  /** Pods that Belay must delete now, because the controller will not. */
  evict?(replacement: Replacement): Pod[];
  revisions?: Revisions;
}

export function statusOf(live: KubeObject): Record<string, number | undefined> {
  return (live.status ?? {}) as Record<string, number | undefined>;
}

/** Until then, the status describes an earlier spec. */
export function observed(live: KubeObject): boolean {
  return (statusOf(live).observedGeneration ?? 0) >= (live.metadata.generation ?? 0);
}
