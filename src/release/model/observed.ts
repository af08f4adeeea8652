// What the state machine is told, and what it may ask for.
import type { AnalysisResult } from "../../analysis/port.ts";
import type { KubeObject } from "../../base/object.ts";
import type { HookResult, PodVerdict } from "../../hooks/port.ts";
import type { Hook } from "../../policy/schema/hooks.ts";
import type { PodSummary } from "./pods.ts";

export interface PeerState {
  /** `namespace/Kind/name`. */
  workload: string;
  /** Infinity when it has nothing left to pass. */
  milestone: number;
  /** Why it failed, if it did so after this workload's version was admitted. */
  failure?: string;
  /** Whether it failed before that, and is still quarantined. */
  quarantined?: boolean;
  /** Since when it has had a version to release. */
  dueSinceMs?: number;
}

/** What the live cluster says about a release that is about to begin. */
export interface PreflightResult {
  /** Why the API server would refuse the new version. */
  versionError?: string;
  /** Why it refuses one of the Services or routes that a canary would have to change. */
  trafficError?: string;
  /** Why it cannot say for now. */
  transientError?: string;
  sameTemplate?: boolean;
  /** Services whose pods include those of a workload from outside the repository. */
  sharedServices?: Record<string, string>;
  /** The workload asks to be replaced for a change to an immutable field, so there is nothing to stage. */
  replace?: boolean;
  /** Services that select its pods and are not in the repository. */
  foreignServices: string[];
  claims: KubeObject[];
  autoscaled: boolean;
}

export interface CallResults {
  preflight: PreflightResult;
  /** Why the other instances are not ready. */
  upstream: HookResult;
  /** Every hook of one type, in order, until one fails. */
  hooks: HookResult;
  /** The metrics, with the `rollout` and `rollback` hooks. */
  check: { askedMs: number; judgement: AnalysisResult; rollout: HookResult; rollback?: string };
  verify: PodVerdict[];
  /** The `post-rollout` hooks, and the end of the release's load and Jobs. */
  postRollout: HookResult;
}

/** Slow outside work. It runs for as long as each decision asks for it, and may run twice after a restart. */
export interface AsyncCall {
  id: string;
  kind: keyof CallResults;
  hookType?: Hook["type"];
}

/** The writes of a posture, which are made and refused apart. `cleanup` deletes the release's own objects. */
export type WriteGroup = "workload" | "routes" | "services" | "cleanup";

export interface Observed {
  nowMs: number;
  /** When this process began to see the cluster without a break. Time before it counts against no release. */
  watchingSinceMs: number;
  /** Whether every write of the record's posture has been made. */
  applied: boolean;
  /** Why the API server refuses one of them. */
  writeError?: string;
  rejectedWrites?: WriteGroup[];
  /** Why the data plane has not yet taken the split. */
  routerNotReady?: string;
  /** Whether the canary's Service reaches a pod. It is looked at only while the routes spare the canary. */
  endpoints?: "ready" | "none" | "unknown";
  /** The user's workload and the canary, as they are in the cluster. */
  workload?: KubeObject;
  canary?: KubeObject;
  /** The pods of both. */
  pods: PodSummary[];
  /** The template hash that the workload's pods would get, for when it has none. */
  idleHash?: string;
  /** Whether the commit in force has been applied. */
  synced: boolean;
  /** Whether Belay is being removed, and so must queue no release. */
  uninstalling?: boolean;
  /** Why no release may move forward: Belay is suspended. */
  suspended?: string;
  /** Why no release may move forward now: a window or a freeze. */
  windowClosed?: string;
  /** Why this release must wait for others to end. */
  atMaxReleases?: string;
  /** Whether so many releases are making costly moves that another must wait a moment. */
  throttled?: boolean;
  peers: PeerState[];
  /** By the call's id. */
  results: ReadonlyMap<string, CallResults[keyof CallResults]>;
}
