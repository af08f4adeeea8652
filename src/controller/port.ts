import type { Analyzer } from "../analysis/port.ts";
import type { Clock } from "../base/clock.ts";
import type { SendHttpRequest } from "../base/http.ts";
import type { Log } from "../base/log.ts";
import type { ObjectRef } from "../base/object.ts";
import type { Cluster } from "../cluster/port.ts";
import type { Repository } from "../git/port.ts";
import type { Hooks } from "../hooks/port.ts";
import type { Journal, SyncEntry, SyncStatus } from "../journal/port.ts";
import type { Notifier } from "../notify/port.ts";
import type { ReleaseEntry, WorkloadStatus } from "../release/model/report.ts";
import type { Releases } from "../release/reconciler/port.ts";
import type { Source, SourceReader } from "../source/port.ts";
import type { SyncReport } from "../sync/report.ts";
import type { LeaseHolder, LeaseTimings } from "./leader/lease.ts";

export interface ControllerPorts {
  cluster: Cluster;
  repository: Repository;
  clock: Clock;
  log: Log;
  judge(providers: Source["providers"]): Analyzer;
  /** The real ones by default. */
  hooks?: Hooks;
  /** How the real hooks reach their services: over HTTP by default. */
  exchange?: SendHttpRequest;
  /** By default one for `path` that has no key to decrypt with. */
  reader?: SourceReader;
  /** Called each time this process comes to lead. */
  notifier?(context: { branch: string; source(): Source | undefined }): Notifier;
  /** Whether the process behind a Lease's holder is known to have ended. */
  hasEnded?(identity: string): boolean;
}

export interface ControllerSettings {
  instance: string;
  /** Belay's own. */
  namespace: string;
  /** The remote's default when absent. */
  branch?: string;
  path: string;
  statusBranch: string;
  defaultNamespace: string;
  /** A duration or a cron expression. Only a duration follows the Clock. */
  interval: string;
  /** The only namespaces that Belay may touch, under namespaced RBAC. */
  namespaces?: string[];
  skipMarker?: string;
  requireSigned?: { commits: boolean; commands: boolean };
  /** Where outside services reach this instance's HTTP server. */
  callbackUrl?: string;
  /** Names this process as the Lease's holder. */
  identity: string;
  /** Where a standby reaches this process's HTTP server. */
  address?: string;
  /** False leads with no Lease. */
  lease: LeaseTimings | false;
}

export interface ControllerListener {
  status?(workload: string, status: WorkloadStatus | undefined): void;
  entry?(entry: ReleaseEntry): void;
  sync?(entry: SyncEntry): void;
  /** One round of work against git or the cluster has ended. */
  timed?(work: "poll" | "sync" | "push", durationMs: number, ok: boolean): void;
  /** This process began or ceased to lead. */
  role?(leading: boolean): void;
}

/** The watched branch, once its name is known. */
export interface GitAccess {
  repository: Repository;
  journal: Journal;
  reader: SourceReader;
  branch: string;
}

/** What only the leader knows and can do. */
export interface LeaderApi extends Pick<Releases, "statuses" | "command" | "submitVerdicts"> {
  /** Undefined until a commit has been synced or refused. */
  sync(): SyncStatus | undefined;
  /** Every object of the commit in force that needs a word, where `sync` lists only so many. */
  report(): SyncReport | undefined;
  /** The commit in force. */
  source(): Source | undefined;
  /** Undefined unless the commit is in the watched branch's history and has no errors. */
  sourceAt(revision: string, signal: AbortSignal): Promise<Source | undefined>;
  /** Whether the cluster has the object, whoever made it. */
  exists(ref: ObjectRef, signal: AbortSignal): Promise<boolean>;
  /** The watched branch, unless the remote has yet to name it. */
  branch(): string | undefined;
  /** What git does not have yet. */
  unpushed(): { releases: ReleaseEntry[]; syncs: SyncEntry[]; reverts: number };
  /** What is failing and being retried, a sentence each. */
  troubles(): string[];
  /** When the watched branch was last fetched. */
  polledMs(): number | undefined;
  /** Pushes through it stop when this process ceases to lead. */
  git(signal: AbortSignal): Promise<GitAccess>;
  /** Whether nothing is being fetched, synced, released or pushed, and nothing waits for a retry. */
  idle(): boolean;
}

export interface ProbeResult {
  ok: boolean;
  reason: string;
}

export interface OnceOptions {
  /** For the whole run. */
  timeoutMs?: number;
  /** Also waits for every object to be healthy, and fails if one is not. */
  waitHealthy?: boolean;
}

export interface RunSummary {
  ok: boolean;
  lines: string[];
}

/** One process's part in an instance. Call `run` or `once`, one time. */
export interface Controller {
  readonly settings: ControllerSettings;
  /** Stands by and leads until the signal aborts. Rejects with a Problem when it is set up wrongly. */
  run(signal: AbortSignal): Promise<void>;
  /** Syncs, sees releases to their end and pushes. It takes the Lease only when it has something to write. */
  once(signal: AbortSignal, options?: OnceOptions): Promise<RunSummary>;
  /** Polls git now. */
  pollNow(): void;
  leading(): LeaderApi | undefined;
  /** Who leads, as a standby last saw it. */
  leader(): LeaseHolder | undefined;
  /** Fails only when a restart would help. */
  health(): ProbeResult;
  /** Whether this process leads, or could take over. */
  readiness(): ProbeResult;
  subscribe(listener: ControllerListener): () => void;
}
