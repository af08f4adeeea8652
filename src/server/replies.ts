// The bodies of the HTTP API's replies. This file holds only types, so that the dashboard can import it.
import type { OtherWorkload, SyncStatus } from "../journal/port.ts";
import type { ReleaseStatus, WorkloadStatus } from "../release/model/report.ts";

export type { MetricResult } from "../analysis/port.ts";
export type { ObjectNote, OtherWorkload, PolicyCheckNote, SyncStatus } from "../journal/port.ts";
export type {
  CommandOutcome,
  ReleaseOutcome,
  ReleaseStatus,
  VersionName,
  WorkloadStatus,
} from "../release/model/report.ts";

export type * from "./object-replies.ts";

export type Ability = "read" | "logs" | "command" | "deploy";

/** Abilities, and the scopes in which they apply. */
export interface Grant {
  can: Ability[];
  workloads: string[];
}

export interface SignInMethods {
  token: boolean;
  /** `url` starts a sign-in, and `provider` is the issuer's host. */
  oidc?: { url: string; provider: string };
}

export type SignInFailure = "unreachable" | "expired" | "rejected" | "no-rights";

/** The body of every reply with a status of 400 or more. */
export interface ErrorReply {
  error: string;
  remedy?: string;
}

export interface StatusReply {
  instance: string;
  /** The repository's URL, without credentials. */
  repository?: string;
  /** Append a commit SHA to get the URL of that commit on the forge. */
  commitUrl?: string;
  branch?: string;
  path: string;
  statusBranch: string;
  sync?: SyncStatus;
  polledAt?: string;
  /** The number of log entries and reverts that have not been pushed to git yet. */
  unpushed: { entries: number; reverts: number };
  /** Errors that Belay is currently retrying. */
  troubles: string[];
  /** `can` lists the abilities that the caller has in any scope. `signedIn` is true for a person's session. */
  caller: { name: string; can: Ability[]; grants: Grant[]; signedIn: boolean };
  /** The server's time, so that a client with a wrong clock can still show a stage's progress. */
  now: string;
}

export interface WorkloadView {
  /** `namespace/Kind/name`. */
  workload: string;
  /** The images that the accepted commit declares. */
  images: string[];
  /** `refused`: the API server rejects the object. `unknown`: no commit has been accepted yet. */
  health: "healthy" | "progressing" | "failed" | "refused" | "unknown";
  reason?: string;
  /** Its id under `/api/objects`. Absent once it has left git. */
  objectId?: string;
  /** True if git has a change to the workload that Belay has not applied, and that no release is bringing. */
  pending?: boolean;
  /** True if someone has changed the workload in the cluster, and Belay has not undone that. */
  drifted?: boolean;
  /** Absent for a workload that has no policy. */
  status?: WorkloadStatus;
}

export interface WorkloadsReply {
  workloads: WorkloadView[];
}

export interface ReleasesReply {
  releases: (ReleaseStatus & { workload: string; phase: WorkloadStatus["phase"] })[];
}

export interface CheckPoint {
  at: string;
  verdict: "pass" | "fail" | "unknown";
  /** The percentage of traffic on the new version at the time of the check. */
  weight: number;
  canary?: number;
  stable?: number;
  /** For a comparison of latency, whose readings are shares of slow requests: the latency itself. */
  canaryMs?: number;
  stableMs?: number;
}

export interface CheckSeries {
  name: string;
  unit?: string;
  min?: number;
  max?: number;
  /** Oldest first. */
  points: CheckPoint[];
}

/** A release's planned stages, and how far it got. */
export interface ReleaseProgress extends Pick<ReleaseStatus, "strategy" | "router" | "startedAt" | "stages" | "stage"> {
  /** True once the release has finished its stages, so that a later failure is shown against the promotion. */
  cleared: boolean;
  /** True once the release has ended in a promotion that still stands. */
  promoted?: boolean;
  /** True if the version was promoted, and then taken back by a person or by its probation. */
  undone?: boolean;
}

/** The checks of the running release, or else of the last one. */
export interface ChecksReply {
  release?: string;
  course?: ReleaseProgress;
  series: CheckSeries[];
}

export interface ObjectChange {
  object: string;
  /** A unified diff of its YAML: each line starts with a space, `+`, `-` or `@@`. Secret values are masked. */
  lines: string[];
}

interface CommitView {
  revision: string;
  url?: string;
  author: string;
  at: string;
  subject: string;
}

/** The diff of the running release, or else of the version waiting to be released, or else of the last release. */
export interface ChangeReply {
  commit?: CommitView;
  /** The commit that `commit` is compared with. */
  base?: string;
  objects: ObjectChange[];
}

export interface HistoryEntry {
  at: string;
  subject: string;
  body: string;
  event?: string;
  command?: string;
  workload?: string;
  release?: string;
  by?: string;
  /** The commit on the watched branch that the entry is about. */
  revision?: string;
  revisionUrl?: string;
  /** The status branch commit that holds this entry. Absent until the entry has been pushed. */
  commit?: string;
  commitUrl?: string;
}

export interface HistoryReply {
  /** Newest first. */
  entries: HistoryEntry[];
  /** Set when git could not be read. Only unpushed entries are listed then. */
  warning?: string;
}

export interface InstanceView {
  name: string;
  /** When its sync status last changed, and the branch and path that it follows. */
  sync?: Pick<SyncStatus, "revision" | "state" | "applied"> & { at: string; branch: string; path: string };
  /** Each without its checks. */
  workloads: WorkloadStatus[];
  /** Those that have no policy, as git declares them. */
  otherWorkloads: OtherWorkload[];
  /** Why some of its status files could not be read. */
  warnings: string[];
}

export interface InstancesReply {
  instances: InstanceView[];
}

export interface SyncReply {
  /** False if the sync was still running when the reply was due. */
  finished: boolean;
  message: string;
  sync?: SyncStatus;
}

export interface CommitReply {
  revision: string;
  url?: string;
  state: "pending" | "live" | "failed";
  message: string;
}

export interface DeployReply {
  workload: string;
  image: string;
  commit: string;
  /** False for a repeated request, which makes no commit. */
  created: boolean;
  /** A URL to poll for the commit's state. It returns a CommitReply. */
  url: string;
  commitUrl?: string;
  notice?: string;
}

/** The data of each server-sent event, by the event's name. A stream opens with `status` and `workloads`. */
export interface StreamEvents {
  status: StatusReply;
  /** Replaces the whole list of workloads. */
  workloads: WorkloadsReply;
  workload: WorkloadView;
  entry: HistoryEntry;
}
