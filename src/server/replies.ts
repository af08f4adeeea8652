// What the HTTP API answers. Types only, so that a browser can import them.
import type { SyncStatus } from "../journal/port.ts";
import type { ReleaseStatus, WorkloadStatus } from "../release/model/report.ts";

export type { MetricResult } from "../analysis/port.ts";
export type { ObjectNote, SyncStatus } from "../journal/port.ts";
export type {
  CommandOutcome,
  ReleaseOutcome,
  ReleaseStatus,
  VersionName,
  WorkloadStatus,
} from "../release/model/report.ts";

export type Ability = "read" | "command" | "deploy";

/** The body of every reply with a status of 400 or more. */
export interface ErrorReply {
  error: string;
  remedy?: string;
}

export interface StatusReply {
  instance: string;
  /** Without any credentials. */
  repository?: string;
  /** With a commit's id appended, its page on the forge. */
  commitUrl?: string;
  branch?: string;
  path: string;
  statusBranch: string;
  sync?: SyncStatus;
  polledAt?: string;
  /** What git does not have yet. */
  unpushed: { entries: number; reverts: number };
  /** What is failing and being retried. */
  troubles: string[];
  caller: { name: string; can: Ability[] };
  /** The server's time, against which to measure a stage's progress. */
  now: string;
}

export interface WorkloadView {
  /** `namespace/Kind/name`. */
  workload: string;
  /** What the commit in force declares. */
  images: string[];
  /** `refused`: the API server rejects it. `unknown`: no commit is in force yet. */
  health: "healthy" | "progressing" | "failed" | "refused" | "unknown";
  reason?: string;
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
  /** The share of traffic on the new version then. */
  weight: number;
  canary?: number;
  stable?: number;
}

export interface CheckSeries {
  name: string;
  unit?: string;
  min?: number;
  max?: number;
  /** Oldest first. */
  points: CheckPoint[];
}

/** What a release set out to do, and how far it got. */
export interface ReleaseProgress extends Pick<ReleaseStatus, "strategy" | "router" | "startedAt" | "stages" | "stage"> {
  /** It got past its stages, so a failure was the promotion's. */
  cleared: boolean;
}

/** Of the running release, or the last one. They are kept in memory, so they begin again when the leader changes. */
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

/** What the running release changes, or the waiting version, or the last release. */
export interface ChangeReply {
  commit?: CommitView;
  /** The commit that it is compared with. */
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
  /** The entry's own commit. Absent while git does not have it yet. */
  commit?: string;
  commitUrl?: string;
}

export interface HistoryReply {
  /** Newest first. */
  entries: HistoryEntry[];
  /** Set when git could not be read, so that only what waits for git is listed. */
  warning?: string;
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
  /** False for a repeat, which makes no commit. */
  created: boolean;
  /** Answers with a CommitReply. */
  url: string;
  commitUrl?: string;
  notice?: string;
}

/** The data of each server-sent event, by the event's name. A stream opens with `status` and `workloads`. */
export interface StreamEvents {
  status: StatusReply;
  /** Replaces all. */
  workloads: WorkloadsReply;
  workload: WorkloadView;
  entry: HistoryEntry;
}
