import { timingSafeEqual } from "node:crypto";
import type { Analyzer } from "../../analysis/port.ts";
import { type Clock, sleep } from "../../base/clock.ts";
import { deepEqual } from "../../base/digest.ts";
import type { Log } from "../../base/log.ts";
import { keyOf } from "../../base/object.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { describeError, Problem } from "../../base/problem.ts";
import { workloadId } from "../../base/workload-id.ts";
import { ClusterError } from "../../cluster/port.ts";
import { RecordStore, STALE_RECORD, type StoreConfig } from "../../cluster/records.ts";
import type { Hooks, PodVerdict } from "../../hooks/port.ts";
import type { MetricProviderSpec } from "../../policy/schema/analysis.ts";
import { type Settings, settings } from "../../policy/schema/settings.ts";
import type { NamedSpec } from "../../source/port.ts";
import type { ObjectWriter } from "../../sync/port.ts";
import { applySpec } from "../machine/apply-spec.ts";
import { applyCommand } from "../machine/commands.ts";
import { endForUninstall } from "../machine/failure.ts";
import { describeHeldBackConfig } from "../machine/group.ts";
import { withVerdicts } from "../machine/verification.ts";
import { isBehindBranch, isReleaseDue } from "../model/quarantine.ts";
import type { WorkloadRecord } from "../model/record.ts";
import type { CommandOutcome, ReleaseCommand, ReleaseEntry, RevertOutcome, WorkloadStatus } from "../model/report.ts";
import { versionNameOf } from "../model/version.ts";
import { activeRelease } from "../objects/overlay.ts";
import { type AcceptCache, planRecordUpdates, type RecordUpdate } from "./accept/accept-revision.ts";
import { OrphanCollector } from "./apply/orphan-collector.ts";
import { callbackToken } from "./calls/call-handlers.ts";
import { ConcurrencyLimiter } from "./concurrency-limiter.ts";
import type { ReconcilerContext } from "./context.ts";
import { SharedLists } from "./observe/shared-lists.ts";
import type { GitHistory, Releases, ReleasesListener, RevertRequest, RevisionToAccept } from "./port.ts";
import { ReconcilerSet } from "./reconciler-set.ts";
import { RecordIndex } from "./records/record-index.ts";
import type { ReleaseReconciler } from "./release-reconciler.ts";
import { revertRequests, withRevertOutcome } from "./revert-requests.ts";

type Providers = ReadonlyMap<string, NamedSpec<MetricProviderSpec>>;

export interface ReleasesOptions {
  store: StoreConfig;
  key: Buffer;
  clock: Clock;
  log: Log;
  createAnalyzer: (providers: Providers) => Analyzer;
  hooks: Hooks;
  history: GitHistory;
  namespaces?: string[];
}

/** What releases need of the commit in force, saved so that checks and freezes go on with git down. */
interface ReleaseRules {
  settings: Settings;
  providers: [string, NamedSpec<MetricProviderSpec>][];
}

const RULES = "rules";
const NO_RULES: ReleaseRules = { settings: settings.parse({}), providers: [] };
const END_ALL_POLL_MS = 100;

/** Whether the release can move with no person, no other instance and no other hour. */
function canProgressUnattended(record: WorkloadRecord): boolean {
  const { release, farewell } = record;
  if (!release) return farewell !== undefined || isReleaseDue(record);
  return !release.hold && (!release.waiting || release.waiting.gate === "data" || release.waiting.gate === "hook");
}

function sameToken(a: string, b: string): boolean {
  return Buffer.byteLength(a) === Buffer.byteLength(b) && timingSafeEqual(Buffer.from(a), Buffer.from(b));
}

class RunningReleases implements Releases {
  readonly overlay = new RecordIndex();
  readonly #options: ReleasesOptions;
  readonly #listeners = new Set<ReleasesListener>();
  readonly #rulesStore: RecordStore<ReleaseRules>;
  #rules = NO_RULES;
  #analyzer: Analyzer | undefined;
  #started: { context: ReconcilerContext; fleet: ReconcilerSet } | undefined;
  #orphans: OrphanCollector | undefined;
  /** The workloads whose record could not be saved, by `namespace/Kind/name`. */
  #stuck = new Map<string, WorkloadStatus>();
  readonly #acceptCache: AcceptCache = {};

  constructor(options: ReleasesOptions) {
    this.#options = options;
    this.#rulesStore = new RecordStore(options.store, RULES);
  }

  get #running(): { context: ReconcilerContext; fleet: ReconcilerSet } {
    if (!this.#started) throw new Error("releases have not been started");
    return this.#started;
  }

  async start(writer: ObjectWriter, signal: AbortSignal): Promise<void> {
    const { store, key, clock, log, hooks, history } = this.#options;
    const records = new RecordStore<WorkloadRecord>(store, "workload");
    const [saved, rules] = await Promise.all([records.loadAll(signal), this.#rulesStore.reload(RULES, signal)]);
    this.#rules = rules ?? NO_RULES;
    const judge = (): Analyzer => (this.#analyzer ??= this.#options.createAnalyzer(new Map(this.#rules.providers)));
    const { cluster, instance } = store;
    const context = {
      cluster,
      lists: new SharedLists(cluster, signal),
      limiter: new ConcurrencyLimiter(clock),
      records,
      instance,
      key,
      clock,
      log,
      overlay: this.overlay,
      writer,
      hooks,
      history,
      analyzer: judge,
      signal,
    };
    const fleet = new ReconcilerSet(context, this.overlay, this.#listeners, this.#rules.settings);
    this.#started = { context, fleet };
    for (const record of saved.values()) fleet.add(record);
    signal.addEventListener("abort", () => fleet.reconcilers.forEach((runner) => void runner.stop()), { once: true });
    fleet.enqueueWhere(
      (record) => record.release !== undefined || record.declared.leaving === true || canProgressUnattended(record),
    );
  }

  async acceptRevision(admission: RevisionToAccept): Promise<void> {
    const { context, fleet } = this.#running;
    const { settings, providers } = admission.source;
    await this.#updateRules({ settings, providers: [...providers] });
    if (settings.suspend) return;
    this.overlay.beginAccept();
    const admitted = await planRecordUpdates(context, admission, new Map(this.overlay.records), this.#acceptCache);
    if (admitted.length > 0) fleet.synced = false;
    const untouchable = new Set<string>();
    const stuck = new Map<string, WorkloadStatus>();
    await mapConcurrently(admitted, async (item) => {
      try {
        await this.#saveUpdate(item);
      } catch (error) {
        if (!(error instanceof Problem)) throw error;
        const { workload, version } = "record" in item ? item.record.declared : item.change.spec;
        const record = "record" in item ? item.record : this.overlay.records.get(item.key);
        const why = {
          phase: "quarantined",
          message: `It is left as it is: ${describeError(error)}`,
          wanted: versionNameOf(version),
        } as const;
        if (record) stuck.set(workloadId(workload), { ...fleet.statusOf(record), ...why });
        for (const object of [workload, ...version.config]) untouchable.add(keyOf(object));
        context.log.error({ workload: workloadId(workload) }, `it is left as it is: ${describeError(error)}`);
      }
    });
    this.overlay.endAccept(untouchable);
    this.#stuck = stuck;
  }

  async #updateRules(rules: ReleaseRules): Promise<void> {
    const { context, fleet } = this.#running;
    if (deepEqual(rules, this.#rules)) return;
    await this.#rulesStore.reload(RULES, context.signal);
    await this.#rulesStore.save(RULES, rules, context.signal);
    this.#rules = rules;
    this.#analyzer = undefined;
    fleet.settings = rules.settings;
    fleet.enqueueWhere(({ release }) => release !== undefined);
  }

  async #saveUpdate(item: RecordUpdate): Promise<void> {
    const { context, fleet } = this.#running;
    const runner = fleet.reconcilers.get(item.key);
    if ("change" in item) {
      if (runner || item.change.spec.leaving) return runner?.update((record) => applySpec(record, item.change));
      // With no record its new version would be applied at once. The next try adopts it anew.
      throw new ClusterError(409, STALE_RECORD, `the record of ${item.key} ended while the commit was being admitted`);
    }
    // The log of a record that was leaving goes on in the same stream.
    if (runner)
      return runner.update(({ stream, sequence, releases, outbox }) => ({
        ...item.record,
        stream,
        sequence,
        releases,
        outbox,
      }));
    try {
      await context.records.save(item.key, item.record, context.signal);
    } catch (error) {
      // The save may have happened. If so the record is in force, and the admission is tried again on top of it.
      const stored = await context.records.reload(item.key, context.signal);
      if (stored) fleet.add(stored).enqueue();
      throw error;
    }
    const enlisted = fleet.add(item.record);
    if (item.record.release || isReleaseDue(item.record)) enlisted.enqueue();
  }

  markSynced(): void {
    const { context, fleet } = this.#running;
    if (fleet.synced) return;
    fleet.synced = true;
    fleet.enqueueWhere((record) => record.release !== undefined || isBehindBranch(record));
    if (!this.#orphans) {
      const orphans = new OrphanCollector(context, this.overlay.records, this.#options.namespaces);
      this.#orphans = orphans;
      this.subscribe({ releaseEnded: () => orphans.collect() });
    }
    void this.#orphans.watch();
  }

  #find(workload: string): ReleaseReconciler | undefined {
    return [...this.#running.fleet.reconcilers.values()].find(
      ({ record }) => workloadId(record.declared.workload) === workload,
    );
  }

  async command(command: ReleaseCommand): Promise<CommandOutcome> {
    let outcome: CommandOutcome = { done: false, message: `${command.workload} is not under a policy.` };
    await this.#find(command.workload)?.update((record) => {
      const obeyed = applyCommand(record, command, this.#options.clock.now());
      outcome = obeyed.outcome;
      return obeyed.record;
    });
    return outcome;
  }

  async submitVerdicts(token: string, verdicts: (pods: string[]) => PodVerdict[]): Promise<boolean> {
    const awaits = ({ release }: WorkloadRecord): boolean =>
      release?.verification.open !== undefined && sameToken(token, callbackToken(this.#options.key, release));
    let taken = false;
    await [...this.#running.fleet.reconcilers.values()]
      .find(({ record }) => awaits(record))
      ?.update((record) => {
        const { release } = record;
        if (!release?.verification.open || !awaits(record)) return record;
        const verification = withVerdicts(release.verification, verdicts(release.verification.open.pods));
        taken = true;
        return { ...record, release: { ...release, verification } };
      });
    return taken;
  }

  statuses(): WorkloadStatus[] {
    const records = [...this.overlay.records.values()].filter(({ declared, release }) => !declared.leaving || release);
    const notes = describeHeldBackConfig(records);
    const statuses = records.map((record) => {
      const status = this.#running.fleet.statusOf(record);
      return notes.has(record) ? { ...status, message: `${status.message} ${notes.get(record)}` } : status;
    });
    return [...statuses.filter(({ workload }) => !this.#stuck.has(workload)), ...this.#stuck.values()];
  }

  outbox(): ReleaseEntry[] {
    const entries = [...this.overlay.records.values()].flatMap(({ outbox }) => {
      // Where the clock has stepped back, a stream's entries must still keep their order.
      let at = "";
      return outbox.map((entry) => {
        at = entry.at > at ? entry.at : at;
        return { at, entry };
      });
    });
    return entries.sort((a, b) => a.at.localeCompare(b.at)).map(({ entry }) => entry);
  }

  async markLogged(entries: readonly ReleaseEntry[]): Promise<void> {
    const last = new Map(entries.map(({ stream, sequence }) => [stream, sequence]));
    const runners = [...this.#running.fleet.reconcilers.values()].filter(({ record }) => last.has(record.stream));
    await mapConcurrently(runners, (runner) =>
      runner.update((record) => {
        const outbox = record.outbox.filter(({ sequence }) => sequence > (last.get(record.stream) ?? 0));
        return outbox.length === record.outbox.length ? record : { ...record, outbox };
      }),
    );
  }

  pendingReverts(): RevertRequest[] {
    return revertRequests(this.overlay.records, this.#options.key);
  }

  async recordRevertOutcome(request: RevertRequest, outcome: RevertOutcome): Promise<void> {
    // The first is saved last: while it still owes, a retry makes the same request, which git recognises.
    for (const { key, revision } of request.workloads.toReversed()) {
      await this.#running.fleet.reconcilers
        .get(key)
        ?.update((record) => withRevertOutcome(record, revision, outcome, this.#options.clock.now()));
    }
  }

  busy(): boolean {
    if (this.#orphans?.busy) return true;
    return [...(this.#started?.fleet.reconcilers.values() ?? [])].some(
      ({ working, record }) => working || canProgressUnattended(record),
    );
  }

  async endAll(): Promise<void> {
    const { context, fleet } = this.#running;
    fleet.dismantling = true;
    await mapConcurrently([...fleet.reconcilers.values()], (runner) =>
      runner.update((record) => endForUninstall(record, context.clock.now())),
    );
    while ([...this.overlay.records.values()].some(activeRelease))
      await sleep(context.clock, END_ALL_POLL_MS, context.signal);
  }

  subscribe(listener: ReleasesListener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }
}

export function createReleases(options: ReleasesOptions): Releases {
  return new RunningReleases(options);
}
