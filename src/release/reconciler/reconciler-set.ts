import { deepEqual } from "../../base/digest.ts";
import { describeError } from "../../base/problem.ts";
import { workloadId } from "../../base/workload-id.ts";
import type { Settings } from "../../policy/schema/settings.ts";
import { windowClosedReason } from "../../policy/windows.ts";
import { peerStateOf } from "../machine/group.ts";
import { workloadStatusOf } from "../machine/status.ts";
import type { WorkloadRecord } from "../model/record.ts";
import type { WorkloadStatus } from "../model/report.ts";
import { activeRelease } from "../objects/overlay.ts";
import { callEventHooks } from "./calls/call-handlers.ts";
import type { ReconcilerContext } from "./context.ts";
import type { ReleasesListener } from "./port.ts";
import type { RecordIndex } from "./records/record-index.ts";
import { ReleaseReconciler, type SharedState } from "./release-reconciler.ts";

/** All the runners: what each knows of the others, and what listeners are told of them. */
export class ReconcilerSet implements SharedState {
  readonly reconcilers = new Map<string, ReleaseReconciler>();
  settings: Settings;
  /** Whether the admitted commit has been applied. */
  synced = false;
  dismantling = false;
  readonly #context: ReconcilerContext;
  readonly #index: RecordIndex;
  readonly #listeners: ReadonlySet<ReleasesListener>;
  readonly #statuses = new WeakMap<WorkloadRecord, WorkloadStatus>();

  constructor(
    context: ReconcilerContext,
    ledger: RecordIndex,
    listeners: ReadonlySet<ReleasesListener>,
    settings: Settings,
  ) {
    this.#context = context;
    this.#index = ledger;
    this.#listeners = listeners;
    this.settings = settings;
  }

  /** Takes on a saved record. Its runner waits for a poke. */
  add(record: WorkloadRecord): ReleaseReconciler {
    const runner = new ReleaseReconciler(this.#context, this, record);
    this.reconcilers.set(runner.key, runner);
    this.#index.set(runner.key, record);
    if (this.#context.signal.aborted) runner.stop();
    this.#emit((listener) => listener.status?.(workloadId(record.declared.workload), this.statusOf(record)));
    return runner;
  }

  statusOf(record: WorkloadRecord): WorkloadStatus {
    const status = this.#statuses.get(record) ?? workloadStatusOf(record);
    this.#statuses.set(record, status);
    return status;
  }

  snapshotFor(record: WorkloadRecord): ReturnType<SharedState["snapshotFor"]> {
    const { declared, release } = record;
    const { suspend, freezes } = this.settings;
    const peers = declared.peers.flatMap((key) => this.#index.records.get(key) ?? []);
    return {
      synced: this.synced && !this.dismantling,
      uninstalling: this.dismantling,
      suspended: suspend ? "Settings says suspend: true" : undefined,
      windowClosed: release && windowClosedReason(declared.policy.windows, freezes, this.#context.clock.now()),
      atMaxReleases: release?.phase === "queued" ? this.#maxReleasesReason(record) : undefined,
      peers: peers.map((peer) => peerStateOf(record, peer)),
    };
  }

  recordChanged(runner: ReleaseReconciler, record: WorkloadRecord | undefined, foreign = false): void {
    const before = this.#index.records.get(runner.key);
    this.#index.set(runner.key, record);
    if (!record) this.reconcilers.delete(runner.key);
    const status = record && this.statusOf(record);
    if (!before || !deepEqual(status, this.statusOf(before))) {
      this.#emit((listener) => listener.status?.(workloadId(runner.record.declared.workload), status));
    }
    if (record && !foreign) this.#emitEntries(record, before);
    for (const key of runner.record.declared.peers)
      if (this.#changedForPeers(before, record)) this.reconcilers.get(key)?.enqueue();
    const ended =
      before?.release !== undefined &&
      (record?.release?.id !== before.release.id || (activeRelease(before) && !(record && activeRelease(record))));
    const dismissed = before?.farewell !== undefined && before.farewell.release !== record?.farewell?.release;
    if (ended || dismissed) this.#emit((listener) => listener.releaseEnded?.());
    if (!ended) return;
    this.#emit((listener) => listener.workDue?.("sync"));
    if (record?.debt || runner.record.declared.peers.length > 0) this.#emit((listener) => listener.workDue?.("revert"));
    if (this.settings.maxReleases) this.enqueueWhere(({ release }) => release?.phase === "queued");
  }

  enqueueWhere(wanted: (record: WorkloadRecord) => boolean): void {
    for (const runner of this.reconcilers.values()) if (wanted(runner.record)) runner.enqueue();
  }

  /** Peers poke each other only for what they can see, or two would keep each other busy for ever. */
  #changedForPeers(before: WorkloadRecord | undefined, after: WorkloadRecord | undefined): boolean {
    const visible = (record: WorkloadRecord | undefined): unknown[] => {
      const { release, declared, rejected } = record ?? {};
      return [release?.id, release?.milestone, release?.phase, release?.ending, release?.undoing, declared, rejected];
    };
    const was = visible(before);
    return visible(after).some((value, index) => value !== was[index]);
  }

  #maxReleasesReason({ declared }: WorkloadRecord): string | undefined {
    const { maxReleases } = this.settings;
    if (!maxReleases) return undefined;
    const running = [...this.reconcilers.values()].filter(({ record, saving }) => activeRelease(saving ?? record));
    if (running.some(({ key }) => declared.peers.includes(key))) return undefined;
    const groups = new Set(running.map(({ key, record }) => [key, ...record.declared.peers].sort()[0]));
    return groups.size >= maxReleases ? `Settings allows ${maxReleases} at once` : undefined;
  }

  #emitEntries(record: WorkloadRecord, before: WorkloadRecord | undefined): void {
    const { log, signal } = this.#context;
    for (const entry of record.outbox.filter(({ sequence }) => sequence > (before?.sequence ?? 0))) {
      this.#emit((listener) => listener.entry?.(entry));
      callEventHooks(this.#context, record, entry).catch(
        (error: unknown) => signal.aborted || log.warn(describeError(error)),
      );
    }
  }

  /** A listener's fault must not look like a failed save. */
  #emit(tell: (listener: ReleasesListener) => void): void {
    for (const listener of this.#listeners) {
      try {
        tell(listener);
      } catch (error) {
        this.#context.log.error(`a listener failed: ${describeError(error)}`);
      }
    }
  }
}
