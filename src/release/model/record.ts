// A workload's working state. It is stored, so a field's meaning never changes within one record format.
import type { MetricResult } from "../../analysis/port.ts";
import type { KubeObject } from "../../base/object.ts";
import type { Plan } from "../../policy/release-plan.ts";
import type { Policy } from "../../policy/schema/rollout.ts";
import type { Split } from "../../traffic/port.ts";
import type { ReleaseEntry, ReleaseOutcome, ReleaseStatus, RevertOutcome } from "./report.ts";
import type { Pin } from "./services.ts";
import type { Version } from "./version.ts";

/** The user's objects that a release writes to, as git declares them. */
export interface ManagedObjects {
  workload: KubeObject;
  /** The Services that select its pods, of any version. */
  services: KubeObject[];
  routes: KubeObject[];
}

/** What the branch says of a workload. */
export interface WorkloadSpec extends ManagedObjects {
  version: Version;
  /** When this version was admitted, or last retried. */
  sinceMs: number;
  policy: Policy;
  /** Services that also select another workload, and so are never pinned: that workload, by the Service's name. */
  shared: Record<string, string>;
  /** Why the policy's router finds no route. */
  unroutable?: string;
  /** Whether an autoscaler in the repository owns the count. */
  autoscaled: boolean;
  /** Whether any of its objects, but for Secrets, has ever held a decrypted value, which a refusal could quote. */
  decrypted?: boolean;
  /** Whether this change asks to skip the stages, or to keep them. */
  requested?: "rollout" | "canary";
  /** The workloads that pass and fail with it, by `keyOf`. */
  peers: string[];
  /** It has left git or lost its policy. The rest is what git last said. */
  leaving?: boolean;
  /** It has left git altogether. */
  gone?: boolean;
}

/** What the cluster must look like. The shell makes it so, whatever happened before. */
export interface DesiredState {
  /** The user's workload: on stable's template, giving `count` pods the new one, or wholly on the new one. */
  workload: "old" | "staged" | "new";
  /** Which version's content the user's own ConfigMaps and Secrets have. */
  config: "old" | "new";
  /** Pods of the new version, in the canary or staged. */
  count: number;
  /** Whether the release's own objects exist: the canary's Services and the copies of config. */
  extras: boolean;
  paused: boolean;
  /** While staged: the workload's full size, and how many new pods have been ready. */
  batch?: { size: number; ready: number };
  /** Stable's size, while a stage shrinks it. */
  replicas?: number;
  /** There is no room for stable to surge, so it gives up a pod first, which the canary makes up for. */
  cramped?: { size: number };
  pin?: Pin;
  /**
   * Absent while the routes are as git says. So they are too while what the router makes is `laid` ready, and while
   * it is `lifted`, not yet deleted.
   */
  split?: Split | "laid" | "lifted";
}

export const AT_REST: DesiredState = { workload: "old", config: "old", count: 0, extras: false, paused: false };

export type PhaseName =
  /** Waiting for leave to begin. Nothing in the cluster has changed. */
  | "queued"
  /** Stable finishes any roll, and is paused and pinned. */
  | "preparing"
  | "staging"
  /** Every stage has passed; the gates of promotion are asked. */
  | "clearing"
  /** The canary grows to full size. */
  | "growing"
  /** The canary has all traffic, and stable drains. */
  | "switching"
  /** The user's workload gets the new config and template. */
  | "updating"
  /** After a failure, the user's workload gets back its old config, template and size. */
  | "restoring"
  /** Traffic goes back to the user's workload, and the canary drains. */
  | "returning"
  /** The release's own objects go, and then the pin and the pause. */
  | "removing"
  /** Promoted, and still checked. */
  | "probation";

/** Why a release is not going to be promoted. */
export interface ReleaseEnding {
  result: "rolled-back" | "failed" | "superseded";
  reason: string;
  atMs: number;
  /** The share of traffic that the new version had. */
  weight: number;
  by?: string;
  /** The version was never tried, so it is tried as soon as the declaration changes. */
  refused?: boolean;
  /** The fault was a peer's, so the version is tried again when a peer is. */
  sympathy?: boolean;
  /** It ended in the queue, so the cluster holds nothing of it. */
  unbegun?: boolean;
  /** When the old version had all traffic again. */
  restoredMs?: number;
  /** How much of stable was ready, where the rollback gave up waiting for the rest. */
  degraded?: { ready: number; size: number };
}

export interface CheckState {
  count: number;
  failed: number;
  /** The last check: when it was asked and answered, and why it does not let a stage end. */
  last?: { askedMs: number; answeredMs: number; objection?: "failed" | "no-data" };
  results: MetricResult[];
  /** Since when each metric has had no data. */
  silentMs: Record<string, number>;
  memory?: unknown;
}

export interface PodVerification {
  pods: NonNullable<ReleaseStatus["verifiedPods"]>;
  batches: number;
  /** The batch whose verdicts are awaited. It is the last one counted. */
  open?: { hook: string; pods: string[]; sent: boolean };
}

export interface Release extends ManagedObjects {
  id: string;
  version: Version;
  plan: Plan;
  /** Why it has no stages. */
  shortcut?: "going-back" | "skipped" | "idle" | "replaced" | "equal";
  /** Whether the API server stores its template just as it stores stable's, however differently git spells it. */
  sameTemplate?: boolean;
  /** As `Declaration.shared`, for workloads that only the cluster knows. */
  shared?: Record<string, string>;
  /** It undoes the stable version, which failed on probation or by a person's word. */
  undoing?: ReleaseEnding & { release: string; checks: MetricResult[] };
  /** It only removes what a release whose record was lost left behind. */
  salvage?: boolean;
  startedMs: number;
  phase: PhaseName;
  posture: DesiredState;
  /** When each wait of this phase or stage began. */
  timers: Record<string, number>;
  /** The most pods that were ready in this step. Each new best restarts the progress deadline. */
  progress: number;
  /** The index of the current stage; -1 before the first. */
  stage: number;
  /** When its split went live. */
  stageLiveMs?: number;
  /** The last stage that has its entry in the log. */
  announced: number;
  /** How many pods the current step needs. Those that follow an autoscaler beyond it are not waited for. */
  needed: number;
  /** How far it has got, for its peers. */
  milestone: number;
  autoscaled: boolean;
  /** Whether changed config reaches the new pods through copies, which leaves the user's own objects to stable. */
  copies: boolean;
  /** The templates of the pods that ran before it. */
  oldHashes: string[];
  /** A regular expression for their names. */
  oldPods: string;
  /** The value of the config mark before it. */
  oldMark?: string;
  /** When checks began. */
  checkedSinceMs?: number;
  /** Whether a canary pod was ever seen ready, so that requests may have reached it. */
  exposed: boolean;
  /** Whether the user's workload has been given the new template. */
  touched: boolean;
  checks: CheckState;
  /** Restarts that a person has excused by resuming. */
  excusedRestarts: number;
  /** Gates that have opened, by their key. */
  opened: string[];
  /** The gate that last stayed shut. */
  shut?: { key: string; tries: number; atMs: number; message: string };
  verification: PodVerification;
  waiting?: ReleaseStatus["waitingFor"];
  /** The waits that have their entry in the log. */
  told: string[];
  /** Whether the log has any entry of it, and so must also say how it ended. */
  logged?: boolean;
  hold?: { kind: "paused" | "suspended"; reason: string };
  /** Who told it to skip what is left. */
  forcedBy?: string;
  ending?: ReleaseEnding;
  /** For the status. */
  weight: number;
  pods: ReleaseStatus["pods"];
}

export interface FailedVersion {
  id: string;
  name: { revision?: string; images: string[] };
  reason: string;
  failures: number;
  atMs: number;
  /** Whether the branch has held it ever since it failed. */
  held: boolean;
  refused?: boolean;
  sympathy?: boolean;
  /** It had been promoted. */
  undone?: boolean;
}

/** A revert that the branch owes, or what became of it. */
export interface PendingRevert {
  release: string;
  /** The failed version. */
  id: string;
  revision: string;
  /** Its objects that stable does not use, which may go with it. */
  brought: string[];
  mode: "revert" | "pull-request";
  subject: string;
  body: string;
  outcome?: RevertOutcome;
}

export interface PromotedVersion extends Version {
  promotedMs: number;
  /** The last commit known to hold it. */
  heldAt?: string;
}

export interface WorkloadRecord {
  /** Random for each new record, so that its entries and release ids are never taken for an earlier record's. */
  stream: string;
  sequence: number;
  releases: number;
  declared: WorkloadSpec;
  stable: PromotedVersion;
  /** Versions promoted before stable, newest first. */
  earlier: PromotedVersion[];
  /** The revision that keeps all traffic, because "the latest that is ready" may be one that failed. */
  heldOn?: string;
  rejected: FailedVersion[];
  release?: Release;
  last?: ReleaseOutcome;
  debt?: PendingRevert;
  /** An ended release whose post-rollout hooks are still to be called. */
  farewell?: { release: string; version: string; promoted: boolean };
  /** The ids of the latest commands. */
  commands: string[];
  outbox: ReleaseEntry[];
}
