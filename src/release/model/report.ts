// What releases tell the rest of Belay. All of it is plain JSON that is safe to publish: no secret value or digest.
import type { MetricResult } from "../../analysis/port.ts";
import type { Stage } from "../../policy/schema/rollout.ts";

/** A version as git and people name it. */
export interface VersionName {
  /** The commit that brought it. Absent for what Belay found running. */
  revision?: string;
  images: string[];
}

export interface ReleaseOutcome extends VersionName {
  release: string;
  result: "promoted" | "rolled-back" | "failed" | "superseded";
  reason?: string;
  endedAt: string;
  checks: MetricResult[];
}

export interface ReleaseStatus extends VersionName {
  id: string;
  strategy: string;
  router: string;
  startedAt: string;
  stages: Stage[];
  /** The index in `stages`; absent before the first. */
  stage?: number;
  /** When that stage's split went live. */
  stageStartedAt?: string;
  /** The share of traffic achieved on the new version, in percent. */
  weight: number;
  pods: Record<"stable" | "canary", { ready: number; total: number }>;
  waitingFor?: {
    gate: "approval" | "window" | "hook" | "group" | "upstream" | "turn" | "data" | "cluster";
    reason: string;
  };
  failedChecks: number;
  checkedAt?: string;
  checks: MetricResult[];
  verifiedPods?: { pod: string; hook: string; result: "pending" | "passed" | "refused"; message?: string }[];
}

export type RevertOutcome =
  | { result: "reverted"; revision: string }
  /** It waits on a side branch. */
  | { result: "proposed"; branch: string; reason: string; url?: string }
  /** The branch no longer holds the failed version. */
  | { result: "overtaken"; reason: string }
  /** Nothing was committed, and the branch still holds the failed version. */
  | { result: "impossible"; reason: string };

export interface WorkloadStatus {
  /** `namespace/Kind/name`. */
  workload: string;
  policy?: string;
  phase:
    | "stable"
    /** The branch holds a new version whose release has not begun. */
    | "pending"
    | "progressing"
    | "waiting"
    | "paused"
    | "suspended"
    | "promoting"
    | "probation"
    | "rolling-back"
    /** The branch holds a version that failed, so the cluster runs another. */
    | "quarantined";
  /** One sentence on what is happening, or on why the cluster differs from the branch. */
  message: string;
  stable: VersionName & { promotedAt: string };
  /** What the branch holds, when that is not stable. */
  wanted?: VersionName;
  release?: ReleaseStatus;
  /** The last release that ended. */
  last?: ReleaseOutcome;
  revert?: RevertOutcome | { result: "pending" };
  /** Versions that failed, so that the quarantine outlives the cluster. */
  rejected: (VersionName & { failures: number; reason: string })[];
}

export type ReleaseEvent =
  | "started"
  | "stage"
  | "waiting"
  | "paused"
  | "resumed"
  | "approved"
  | "suspended"
  | "superseded"
  | "promoted"
  | "rolled-back"
  /** The release could not begin, or stable did not come up on the new version. */
  | "failed"
  | "probation-passed"
  /** A command did nothing. */
  | "ignored"
  /** The revert is not on the watched branch. */
  | "revert-blocked";

/** One commit of the release log. */
export interface ReleaseEntry {
  /** Entries of one stream count up by one, so the journal can tell which it already has. */
  stream: string;
  sequence: number;
  event: ReleaseEvent;
  at: string;
  subject: string;
  body: string;
  revision?: string;
  release?: string;
  /** The person whose command this follows from. */
  by?: string;
  /** Set where no alert should be sent. */
  quiet?: boolean;
  /** The workload just after the event. */
  status: WorkloadStatus;
}

export const COMMAND_VERBS = ["approve", "pause", "resume", "promote", "abort", "retry", "rollback"] as const;

export interface ReleaseCommand {
  /** The commit's id, or a random one. A command is carried out once, however often it is handed over. */
  id: string;
  verb: (typeof COMMAND_VERBS)[number];
  /** `namespace/Kind/name`. */
  workload: string;
  /** The release it is meant for: the running one, or for `retry` and `rollback` at rest, `last.release`. */
  release?: string;
  /** For `approve`: the index of the stage that the person saw. */
  stage?: number;
  /** For `rollback`: the commit of an earlier promoted version, or a prefix of it. */
  to?: string;
  by: string;
}

export interface CommandOutcome {
  done: boolean;
  message: string;
}
