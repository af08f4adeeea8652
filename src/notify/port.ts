import type { RevertProposal, SyncEntry } from "../journal/port.ts";
import type { ReleaseEntry, WorkloadStatus } from "../release/model/report.ts";

/**
 * Reports releases and syncs to the forge and to alert channels. No method throws, and only `propose` and `flush` make
 * the caller wait.
 */
export interface Notifier {
  /** Starts sending, until the signal aborts. Call it on the leader, after the statuses have been loaded. */
  start(statuses: readonly WorkloadStatus[], signal: AbortSignal): void;
  /** Call it when a workload's status changes, with undefined when the workload no longer has one. */
  status(workload: string, status: WorkloadStatus | undefined): void;
  /** Call it once for each new release log entry. */
  entry(entry: ReleaseEntry): void;
  /** Call it once for each new sync log entry, whether or not the entry has been pushed. */
  sync(entry: SyncEntry): void;
  /**
   * Opens a pull request for a revert, and returns its URL. If that takes more than a few seconds, it returns undefined
   * and keeps trying.
   */
  propose(proposal: RevertProposal): Promise<string | undefined>;
  /** Waits a few seconds at most for queued deliveries. Call it before the process exits. */
  flush(): Promise<void>;
}
