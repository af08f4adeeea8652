// Turns log entries into commits for the status branch. Each status file records the last entry that git has
// (`logged`), so an entry is never written twice after a retry or a failover.
import { deepEqual } from "../base/digest.ts";
import type { FileChanges } from "../git/port.ts";
import type { ReleaseEntry, WorkloadStatus } from "../release/model/report.ts";
import { formatMessage, TRAILER } from "./message.ts";
import { syncPath, workloadPath } from "./paths.ts";
import type { LogBatch, SyncEntry } from "./port.ts";
import { encodeStatusFile, type InstanceFiles, type StatusFile } from "./status-files.ts";
import type { LogPosition } from "./status-schema.ts";
import { syncMessageOf } from "./sync-message.ts";

export interface CommitDraft {
  files: FileChanges;
  message: string;
}

export interface LogWriterConfig {
  instance: string;
  branch: string;
  path: string;
  skipMarker?: string;
}

/**
 * A stream is the random id of the record that numbered some entries. A new one starts only when records are lost, so
 * this many cover every process that could still be running.
 */
const MAX_STREAMS = 4;
/** How many log positions are kept for workloads that have been deleted. */
const MAX_RETIRED = 200;

const isLogged = (positions: readonly LogPosition[] | undefined, entry: LogPosition): boolean =>
  positions?.some(({ stream, sequence }) => stream === entry.stream && sequence >= entry.sequence) ?? false;

function withPosition(positions: readonly LogPosition[] | undefined, { stream, sequence }: LogPosition): LogPosition[] {
  return [...(positions ?? []).filter((position) => position.stream !== stream), { stream, sequence }].slice(
    -MAX_STREAMS,
  );
}

/** Merges both lists by time, with a release entry first on a tie. Each list keeps its order even if clocks jumped. */
function mergeByTime({ releases, syncs }: LogBatch): (ReleaseEntry | SyncEntry)[] {
  const waiting = [...syncs];
  const merged = releases.flatMap((entry) => {
    const later = waiting.findIndex(({ at }) => at >= entry.at);
    return [...waiting.splice(0, later < 0 ? waiting.length : later), entry];
  });
  return [...merged, ...waiting];
}

/**
 * A release logs each wait once, and may leave it for a moment, such as while a pod restarts. If a sync's commit wrote
 * that moment, git would never show the wait again. So only the release's own next entry ends a wait in git.
 */
function hidesWait({ release }: WorkloadStatus, published: WorkloadStatus | undefined): boolean {
  return published?.release?.waitingFor !== undefined && published.release.id === release?.id && !release.waitingFor;
}

/** Drafts one commit for each entry, and tracks the status files as they will be after the drafts so far. */
class CommitDrafter {
  readonly #config: LogWriterConfig;
  readonly #files: InstanceFiles;

  constructor(config: LogWriterConfig, { sync, workloads }: InstanceFiles) {
    this.#config = config;
    this.#files = { sync, workloads: new Map(workloads) };
  }

  /**
   * Returns undefined if git already has the entry. The batch's last entry is given `allStatuses`, because its
   * event may have changed the message of a workload that is not being released.
   */
  draftReleaseCommit(entry: ReleaseEntry, allStatuses: readonly WorkloadStatus[] = []): CommitDraft | undefined {
    const { instance, skipMarker } = this.#config;
    const { subject, body, status } = entry;
    const path = workloadPath(instance, status.workload);
    const logged = this.#files.workloads.get(path)?.logged;
    if (isLogged(logged, entry) || isLogged(this.#files.sync?.retired, entry)) return undefined;
    const trailers = [
      [TRAILER.event, entry.event],
      [TRAILER.workload, status.workload],
      [TRAILER.revision, entry.revision],
      [TRAILER.release, entry.release],
      [TRAILER.by, entry.by],
      [TRAILER.instance, instance],
    ] as const;
    const files = new Map([[path, this.#put(path, { status, logged: withPosition(logged, entry) })]]);
    this.#refresh(this.#withNewMessageOnly(allStatuses), files);
    return { files, message: formatMessage({ subject, body, skipMarker, trailers }) };
  }

  /**
   * Returns undefined if git already has the entry or nothing would change. The batch's last sync entry is given
   * `current`: every workload's status by path, or undefined where a later entry will write that file.
   */
  draftSyncCommit(
    entry: SyncEntry,
    current?: ReadonlyMap<string, WorkloadStatus | undefined>,
  ): CommitDraft | undefined {
    const { instance, branch, path, skipMarker } = this.#config;
    const before = this.#files.sync;
    if (isLogged(before?.logged, entry)) return undefined;
    const files = new Map<string, Buffer | null>();
    const retired = [...(before?.retired ?? [])];
    if (current) this.#refresh(current, files);
    // Files are deleted only after a successful sync. An instance that has lost its records knows no workloads until it
    // accepts a commit, and needs these files to recover.
    if (current && entry.status.state === "synced") retired.push(...this.#retire(current, files));
    const others = entry.otherWorkloads ?? before?.status?.otherWorkloads;
    const status = { ...entry.status, at: entry.at, branch, path, otherWorkloads: others?.length ? others : undefined };
    if (
      files.size === 0 &&
      !entry.repaired?.length &&
      !entry.answer &&
      deepEqual({ ...before?.status, at: entry.at }, status)
    )
      return undefined;

    this.#files.sync = { status, logged: withPosition(before?.logged, entry), retired: retired.slice(-MAX_RETIRED) };
    files.set(syncPath(instance), encodeStatusFile(this.#files.sync));
    const { event, subject, body } = syncMessageOf(entry);
    const trailers = [
      [TRAILER.event, event],
      [TRAILER.revision, status.revision],
      [TRAILER.by, entry.answer?.by],
      [TRAILER.answers, entry.answer?.command],
      [TRAILER.instance, instance],
    ] as const;
    return { files, message: formatMessage({ subject, body, skipMarker, trailers }) };
  }

  /** Returns, by path, the statuses in phase `stable` that differ from their files only in `message`. */
  #withNewMessageOnly(statuses: readonly WorkloadStatus[]): Map<string, WorkloadStatus> {
    const resting = statuses.filter(({ phase }) => phase === "stable");
    const paths = resting.map((status) => [workloadPath(this.#config.instance, status.workload), status] as const);
    return new Map(
      paths.filter(([path, status]) => {
        const before = this.#files.workloads.get(path)?.status;
        return before?.message !== status.message && deepEqual({ ...before, message: status.message }, status);
      }),
    );
  }

  #refresh(current: ReadonlyMap<string, WorkloadStatus | undefined>, files: Map<string, Buffer | null>): void {
    for (const [path, status] of current) {
      const before = this.#files.workloads.get(path);
      if (status && !deepEqual(status, before?.status) && !hidesWait(status, before?.status))
        files.set(path, this.#put(path, { status, logged: before?.logged ?? [] }));
    }
  }

  /** Deletes the files of workloads that are gone. Returns their log positions, which sync.yaml keeps as `retired`. */
  #retire(current: ReadonlyMap<string, unknown>, files: Map<string, Buffer | null>): LogPosition[] {
    return [...this.#files.workloads].flatMap(([path, { logged }]) => {
      if (current.has(path)) return [];
      this.#files.workloads.delete(path);
      files.set(path, null);
      return logged;
    });
  }

  #put(path: string, file: StatusFile<WorkloadStatus>): Buffer {
    this.#files.workloads.set(path, file);
    return encodeStatusFile(file);
  }
}

/** Yields, in order, the commits for the entries that a branch with these files does not have yet. */
export function* draftCommits(config: LogWriterConfig, files: InstanceFiles, batch: LogBatch): Generator<CommitDraft> {
  const drafter = new CommitDrafter(config, files);
  const entries = mergeByTime(batch);
  const pathOf = ({ workload }: WorkloadStatus): string => workloadPath(config.instance, workload);
  // Only called for the last sync entry, so every later entry is a release's.
  const statusesNotWrittenLater = (index: number): Map<string, WorkloadStatus | undefined> =>
    new Map([
      ...batch.statuses.map((status) => [pathOf(status), status] as const),
      ...(entries.slice(index + 1) as ReleaseEntry[]).map(({ status }) => [pathOf(status), undefined] as const),
    ]);
  for (const [index, entry] of entries.entries()) {
    const isLastSync = entry === batch.syncs.at(-1);
    const allStatuses = index === entries.length - 1 ? batch.statuses : undefined;
    const draft =
      "event" in entry
        ? drafter.draftReleaseCommit(entry, allStatuses)
        : drafter.draftSyncCommit(entry, isLastSync ? statusesNotWrittenLater(index) : undefined);
    if (draft) yield draft;
  }
}
