import type { RevertProposal, SyncEntry } from "../journal/port.ts";
import type { ReleaseEntry, WorkloadStatus } from "../release/model/report.ts";

/** Tells forges and chat what happens. Nothing here throws, and only `propose` and `flush` make a caller wait. */
export interface Notifier {
  /** Sends until the signal aborts. Call it on the leader, once the statuses are loaded. */
  start(statuses: readonly WorkloadStatus[], signal: AbortSignal): void;
  /** As `ReleasesListener.status`. */
  status(workload: string, status: WorkloadStatus | undefined): void;
  /** As `ReleasesListener.entry`. */
  entry(entry: ReleaseEntry): void;
  /** Once for each new sync entry, whether or not git has it yet. */
  sync(entry: SyncEntry): void;
  /** The pull request's address, if it can be opened within seconds. Otherwise it is opened later. */
  propose(proposal: RevertProposal): Promise<string | undefined>;
  /** Waits a few seconds at most for what is still to be sent, before a process ends. */
  flush(): Promise<void>;
}
