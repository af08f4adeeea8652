import type { ReleaseCommand, ReleaseEntry, RevertOutcome, WorkloadStatus } from "../release/model/report.ts";
import type { RevertRequest } from "../release/reconciler/port.ts";

/** One object that needs a word, named `namespace/Kind/name`. */
export interface ObjectNote {
  object: string;
  reason: string;
}

/** What the cluster has of the watched branch. It is published, so it holds no secret value. */
export interface SyncStatus {
  /** The newest commit that was looked at. */
  revision: string;
  /** `refused`: nothing of `revision` is applied, for the `errors`. `suspended`: Settings stop syncing. */
  state: "synced" | "refused" | "suspended";
  /** The commit in force: `revision`, unless that is refused or suspended. */
  applied?: string;
  /** Why the commit is refused whole, each as `file:line: cause. Remedy.` */
  errors: string[];
  /** How many objects `applied` declares. */
  objects: number;
  /** Rejected by the API server, or of a kind that it does not serve. */
  failed: ObjectNote[];
  /** Applied, and on the way to being ready. */
  progressing: ObjectNote[];
  /** Applied, and not expected to become ready. */
  unhealthy: ObjectNote[];
  /** Changes and deletions that wait, with how to let them go on. */
  held: ObjectNote[];
}

/** One commit of the log about the branch as a whole. The journal words it. */
export interface SyncEntry {
  /** Entries of one stream count up, so the journal can tell which it already has. */
  stream: string;
  sequence: number;
  at: string;
  status: SyncStatus;
  /** What the sync wrote, for the commit's message alone. */
  written?: Record<"created" | "changed" | "pruned", string[]>;
  /** Makes the event `drift-repaired`. Fields are named by path, never with a value. */
  repaired?: {
    object: string;
    /** Empty when the object had been deleted. */
    fields: string[];
    /** The field managers that had changed it. */
    by?: string[];
    /** Something keeps changing it back. */
    fight?: boolean;
  }[];
}

export type SyncEvent = "synced" | "refused" | "drift-repaired";

/** Take all three at one moment: `statuses` must be no older than any entry. */
export interface LogBatch {
  releases: readonly ReleaseEntry[];
  syncs: readonly SyncEntry[];
  /** Every workload with a policy. With a sync entry, the files of all others are removed. */
  statuses: readonly WorkloadStatus[];
}

export interface CommandsRead {
  /** Oldest first. */
  commands: ReleaseCommand[];
  /** Commits that ask for something and must not be carried out. */
  rejected: { revision: string; reason: string }[];
  /** Where to go on from. Save it once the commands are carried out. */
  cursor: string | undefined;
}

/** An instance's files on a status branch. A file that cannot be understood counts as absent. */
export interface PublishedStatus {
  sync?: SyncStatus & { at: string; branch: string; path: string };
  workloads: WorkloadStatus[];
  /** Why each such file was passed over. */
  warnings: string[];
}

/** A revert that waits on a side branch. */
export interface RevertProposal {
  branch: string;
  /** The watched branch. */
  base: string;
  title: string;
  body: string;
}

export interface BranchHead {
  /** The watched branch's newest commit that is more than a status or a command. */
  revision: string;
  /** Set when signatures are required and the commit must be refused for lack of one. */
  untrusted?: string;
}

/** Everything that an instance reads from git and writes to it. Calls throw while git cannot be reached. */
export interface Journal {
  /** Polls the watched branch. Throws a Problem when it does not exist. */
  head(signal?: AbortSignal): Promise<BranchHead>;
  /**
   * One commit for each entry that git does not have, in one push. Once it resolves, git has them all.
   * A sync entry that would change no file makes no commit. Throws a Problem when the status branch refuses.
   */
  write(batch: LogBatch, signal?: AbortSignal): Promise<void>;
  /** Polls the status branch. With no cursor, it gives the commands that nothing was logged after. */
  commands(cursor: string | undefined, signal?: AbortSignal): Promise<CommandsRead>;
  /** Fetches the files of this instance, or of another. */
  published(of?: { instance: string; branch?: string }, signal?: AbortSignal): Promise<PublishedStatus>;
  /** Safe to repeat: it recognises its own earlier push. */
  pushRevert(request: RevertRequest, signal?: AbortSignal): Promise<RevertOutcome>;
}
