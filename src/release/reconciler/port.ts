import type { KubeObject } from "../../base/object.ts";
import type { PodVerdict } from "../../hooks/port.ts";
import type { UpstreamInstance } from "../../policy/schema/rollout.ts";
import type { Source } from "../../source/port.ts";
import type { DesiredStateOverlay, ObjectWriter } from "../../sync/port.ts";
import type { CommandOutcome, ReleaseCommand, ReleaseEntry, RevertOutcome, WorkloadStatus } from "../model/report.ts";

/** A commit that has no errors, about to be synced. */
export interface RevisionToAccept {
  revision: string;
  source: Source;
  /** The commit that was in force before, if known. */
  previous?: string;
  /** Some commits after `previous` and before this one, newest first, to find the one that brought a version. */
  between?: string[];
  /** What the commits since then ask by the trailer `Belay-Strategy`, for this workload or for all, and the last to ask it. */
  requested(workload: string): { strategy: "canary" | "rollout"; revision: string } | undefined;
}

/** What git remembers. Calls throw while git cannot be reached. */
export interface GitHistory {
  /** This instance's status file for the workload. */
  status(workload: string, signal: AbortSignal): Promise<WorkloadStatus | undefined>;
  /** Undefined unless the commit is in the watched branch's history and has no errors. */
  sourceAt(revision: string, signal: AbortSignal): Promise<Source | undefined>;
  /** Every status file of another instance, fetched now. */
  upstream(upstream: UpstreamInstance, signal: AbortSignal): Promise<WorkloadStatus[]>;
}

/** One commit that the watched branch owes, for one workload or a group. */
export interface RevertRequest {
  /** The failed release's id, or the first of the group's. */
  release: string;
  /** `pull-request` never pushes to the watched branch. */
  mode: "revert" | "pull-request";
  subject: string;
  /** The evidence. */
  body: string;
  workloads: {
    workload: string;
    /** Its `keyOf`. */
    key: string;
    /** The commit that brought the failed version. */
    revision: string;
    /** A commit that holds the version to go back to, if one is known. */
    base?: string;
  }[];
  /** Which version a source holds of these workloads. Only `failed` may be reverted, and it must become `stable`. */
  versionIn(source: Source): "failed" | "stable" | "other";
  /**
   * What the branch should hold after the revert, given what it holds: only the objects that
   * must differ, by `keyOf`, with null for one that may go. Every other object must stay as it is.
   */
  expectedObjects(tip: Source): Map<string, KubeObject | null>;
}

export interface ReleasesListener {
  /** A workload's status changed, or with no status it is gone. Also fires for checks, which make no entry. */
  status?(workload: string, status: WorkloadStatus | undefined): void;
  /** An entry was saved. It fires once, in the process that saved it, whether or not git has it yet. */
  entry?(entry: ReleaseEntry): void;
  /** `reverts()` has something new, or `holds` lets go of something, so a sync may have work. */
  workDue?(work: "revert" | "sync"): void;
  /** A release, or its last hooks, have ended, so what it made has no more use. */
  releaseEnded?(): void;
}

/** Runs the releases of all workloads that have a policy. */
export interface Releases {
  readonly overlay: Required<DesiredStateOverlay>;
  /** Loads the records and carries on with what was running, until the signal aborts. Needs only the API server. */
  start(writer: ObjectWriter, signal: AbortSignal): Promise<void>;
  /** Takes note of new versions, so that `holds` protects stable. The commit must not be synced before it resolves. */
  acceptRevision(admission: RevisionToAccept): Promise<void>;
  /** The admitted commit has been applied, so its releases may begin. */
  markSynced(): void;
  /** Resolves once the command's effect is saved. */
  command(command: ReleaseCommand): Promise<CommandOutcome>;
  /** Verdicts that came to a callback URL. False for a token that is unknown or used up. */
  submitVerdicts(token: string, verdicts: (pods: string[]) => PodVerdict[]): Promise<boolean>;
  statuses(): WorkloadStatus[];
  /** Entries that git does not have yet, oldest first. */
  outbox(): ReleaseEntry[];
  markLogged(entries: readonly ReleaseEntry[]): Promise<void>;
  pendingReverts(): RevertRequest[];
  recordRevertOutcome(request: RevertRequest, outcome: RevertOutcome): Promise<void>;
  /** Whether any release can still move without a person: what `--once` waits for. */
  busy(): boolean;
  /** Ends every release on stable, waits until canaries, pins and pauses are gone, and starts no more. */
  endAll(): Promise<void>;
  subscribe(listener: ReleasesListener): () => void;
}
