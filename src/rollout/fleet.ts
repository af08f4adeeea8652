import { same } from "../base/digest.ts";
import { explain } from "../base/problem.ts";
import { workloadId } from "../base/workload-id.ts";
import type { Settings } from "../policy/schema/settings.ts";
import { closedBecause } from "../policy/windows.ts";
import { peerOf } from "../release/group.ts";
import type { WorkloadRecord } from "../release/record.ts";
import type { WorkloadStatus } from "../release/report.ts";
import { acting } from "../release/shape.ts";
import { statusOf } from "../release/status.ts";
import { announce } from "./answers.ts";
import type { Context } from "./context.ts";
import type { Ledger } from "./ledger.ts";
import type { ReleasesListener } from "./port.ts";
import { type Neighbourhood, Runner } from "./runner.ts";

/** All the runners: what each knows of the others, and what listeners are told of them. */
export class Fleet implements Neighbourhood {
  readonly runners = new Map<string, Runner>();
  settings: Settings;
  /** Whether the admitted commit has been applied. */
  synced = false;
  dismantling = false;
  readonly #context: Context;
  readonly #ledger: Ledger;
  readonly #listeners: ReadonlySet<ReleasesListener>;
  readonly #statuses = new WeakMap<WorkloadRecord, WorkloadStatus>();

  constructor(context: Context, ledger: Ledger, listeners: ReadonlySet<ReleasesListener>, settings: Settings) {
    this.#context = context;
    this.#ledger = ledger;
    this.#listeners = listeners;
    this.settings = settings;
  }

  /** Takes on a saved record. Its runner waits for a poke. */
  enlist(record: WorkloadRecord): Runner {
    const runner = new Runner(this.#context, this, record);
    this.runners.set(runner.key, runner);
    this.#ledger.set(runner.key, record);
    if (this.#context.signal.aborted) runner.stop();
    this.#tell((listener) => listener.status?.(workloadId(record.declared.workload), this.statusOf(record)));
    return runner;
  }

  statusOf(record: WorkloadRecord): WorkloadStatus {
    const status = this.#statuses.get(record) ?? statusOf(record);
    this.#statuses.set(record, status);
    return status;
  }

  circumstances(record: WorkloadRecord): ReturnType<Neighbourhood["circumstances"]> {
    const { declared, release } = record;
    const { suspend, freezes } = this.settings;
    const peers = declared.peers.flatMap((key) => this.#ledger.records.get(key) ?? []);
    return {
      synced: this.synced && !this.dismantling,
      dismantling: this.dismantling,
      suspended: suspend ? "Settings says suspend: true" : undefined,
      closed: release && closedBecause(declared.policy.windows, freezes, this.#context.clock.now()),
      crowded: release?.phase === "queued" ? this.#crowded(record) : undefined,
      peers: peers.map((peer) => peerOf(record, peer)),
    };
  }

  changed(runner: Runner, record: WorkloadRecord | undefined, foreign = false): void {
    const before = this.#ledger.records.get(runner.key);
    this.#ledger.set(runner.key, record);
    if (!record) this.runners.delete(runner.key);
    const status = record && this.statusOf(record);
    if (!before || !same(status, this.statusOf(before))) {
      this.#tell((listener) => listener.status?.(workloadId(runner.record.declared.workload), status));
    }
    if (record && !foreign) this.#tellEntries(record, before);
    for (const key of runner.record.declared.peers)
      if (this.#movedForPeers(before, record)) this.runners.get(key)?.poke();
    const ended =
      before?.release !== undefined &&
      (record?.release?.id !== before.release.id || (acting(before) && !(record && acting(record))));
    const dismissed = before?.farewell !== undefined && before.farewell.release !== record?.farewell?.release;
    if (ended || dismissed) this.#tell((listener) => listener.parted?.());
    if (!ended) return;
    this.#tell((listener) => listener.due?.("sync"));
    if (record?.debt || runner.record.declared.peers.length > 0) this.#tell((listener) => listener.due?.("revert"));
    if (this.settings.maxReleases) this.pokeAll(({ release }) => release?.phase === "queued");
  }

  pokeAll(wanted: (record: WorkloadRecord) => boolean): void {
    for (const runner of this.runners.values()) if (wanted(runner.record)) runner.poke();
  }

  /** Peers poke each other only for what they can see, or two would keep each other busy for ever. */
  #movedForPeers(before: WorkloadRecord | undefined, after: WorkloadRecord | undefined): boolean {
    const visible = (record: WorkloadRecord | undefined): unknown[] => {
      const { release, declared, rejected } = record ?? {};
      return [release?.id, release?.milestone, release?.phase, release?.ending, release?.undoing, declared, rejected];
    };
    const was = visible(before);
    return visible(after).some((value, index) => value !== was[index]);
  }

  #crowded({ declared }: WorkloadRecord): string | undefined {
    const { maxReleases } = this.settings;
    if (!maxReleases) return undefined;
    const running = [...this.runners.values()].filter(({ record, intended }) => acting(intended ?? record));
    if (running.some(({ key }) => declared.peers.includes(key))) return undefined;
    const groups = new Set(running.map(({ key, record }) => [key, ...record.declared.peers].sort()[0]));
    return groups.size >= maxReleases ? `Settings allows ${maxReleases} at once` : undefined;
  }

  #tellEntries(record: WorkloadRecord, before: WorkloadRecord | undefined): void {
    const { log, signal } = this.#context;
    for (const entry of record.outbox.filter(({ sequence }) => sequence > (before?.sequence ?? 0))) {
      this.#tell((listener) => listener.entry?.(entry));
      announce(this.#context, record, entry).catch((error: unknown) => signal.aborted || log.warn(explain(error)));
    }
  }

  /** A listener's fault must not look like a failed save. */
  #tell(tell: (listener: ReleasesListener) => void): void {
    for (const listener of this.#listeners) {
      try {
        tell(listener);
      } catch (error) {
        this.#context.log.error(`a listener failed: ${explain(error)}`);
      }
    }
  }
}
