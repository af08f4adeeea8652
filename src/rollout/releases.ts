import { timingSafeEqual } from "node:crypto";
import type { Judge } from "../analysis/port.ts";
import { type Clock, sleep } from "../base/clock.ts";
import { same } from "../base/digest.ts";
import type { Log } from "../base/log.ts";
import { keyOf } from "../base/object.ts";
import { inParallel } from "../base/parallel.ts";
import { explain, Problem } from "../base/problem.ts";
import { workloadId } from "../base/workload-id.ts";
import { ClusterError } from "../cluster/port.ts";
import { Records, type RecordsHome, STALE_RECORD } from "../cluster/records.ts";
import type { Hooks, PodVerdict } from "../hooks/port.ts";
import type { MetricProviderSpec } from "../policy/schema/analysis.ts";
import { type Settings, settings } from "../policy/schema/settings.ts";
import { obey } from "../release/commands.ts";
import { redeclare } from "../release/declare.ts";
import { dismantled } from "../release/failure.ts";
import { heldBackConfig } from "../release/group.ts";
import { isBehind, isDue } from "../release/quarantine.ts";
import type { WorkloadRecord } from "../release/record.ts";
import type { Command, CommandOutcome, ReleaseEntry, RevertOutcome, WorkloadStatus } from "../release/report.ts";
import { acting } from "../release/shape.ts";
import { withVerdicts } from "../release/verification.ts";
import { nameOf } from "../release/version.ts";
import type { Document } from "../source/port.ts";
import type { Writer } from "../sync/port.ts";
import { type Admitted, admit, type LastAdmission } from "./admit.ts";
import { callbackToken } from "./answers.ts";
import type { Context } from "./context.ts";
import { Fleet } from "./fleet.ts";
import { Ledger } from "./ledger.ts";
import { SharedLists } from "./lists.ts";
import { Orphans } from "./orphans.ts";
import type { Admission, Memory, Releases, ReleasesListener, RevertRequest } from "./port.ts";
import { revertRequests, settled } from "./reverts.ts";
import type { Runner } from "./runner.ts";
import { Turnstile } from "./turnstile.ts";

type Providers = ReadonlyMap<string, Document<MetricProviderSpec>>;

export interface ReleasesOptions {
  home: RecordsHome;
  key: Buffer;
  clock: Clock;
  log: Log;
  judge: (providers: Providers) => Judge;
  hooks: Hooks;
  memory: Memory;
  namespaces?: string[];
}

/** What releases need of the commit in force, saved so that checks and freezes go on with git down. */
interface Rules {
  settings: Settings;
  providers: [string, Document<MetricProviderSpec>][];
}

const RULES = "rules";
const NO_RULES: Rules = { settings: settings.parse({}), providers: [] };
const DISMANTLE_POLL_MS = 100;

/** Whether the release can move with no person, no other instance and no other hour. */
function canMove(record: WorkloadRecord): boolean {
  const { release, farewell } = record;
  if (!release) return farewell !== undefined || isDue(record);
  return !release.hold && (!release.waiting || release.waiting.gate === "data" || release.waiting.gate === "hook");
}

function sameToken(a: string, b: string): boolean {
  return Buffer.byteLength(a) === Buffer.byteLength(b) && timingSafeEqual(Buffer.from(a), Buffer.from(b));
}

class RunningReleases implements Releases {
  readonly holds = new Ledger();
  readonly #options: ReleasesOptions;
  readonly #listeners = new Set<ReleasesListener>();
  readonly #savedRules: Records<Rules>;
  #rules = NO_RULES;
  #judge: Judge | undefined;
  #started: { context: Context; fleet: Fleet } | undefined;
  #orphans: Orphans | undefined;
  /** The workloads whose record could not be saved, by `namespace/Kind/name`. */
  #stuck = new Map<string, WorkloadStatus>();
  readonly #lastAdmission: LastAdmission = {};

  constructor(options: ReleasesOptions) {
    this.#options = options;
    this.#savedRules = new Records(options.home, RULES);
  }

  get #running(): { context: Context; fleet: Fleet } {
    if (!this.#started) throw new Error("releases have not been started");
    return this.#started;
  }

  async start(writer: Writer, signal: AbortSignal): Promise<void> {
    const { home, key, clock, log, hooks, memory } = this.#options;
    const records = new Records<WorkloadRecord>(home, "workload");
    const [saved, rules] = await Promise.all([records.loadAll(signal), this.#savedRules.reload(RULES, signal)]);
    this.#rules = rules ?? NO_RULES;
    const judge = (): Judge => (this.#judge ??= this.#options.judge(new Map(this.#rules.providers)));
    const { cluster, instance } = home;
    const context = {
      cluster,
      lists: new SharedLists(cluster, signal),
      turnstile: new Turnstile(clock),
      records,
      instance,
      key,
      clock,
      log,
      holds: this.holds,
      writer,
      hooks,
      memory,
      judge,
      signal,
    };
    const fleet = new Fleet(context, this.holds, this.#listeners, this.#rules.settings);
    this.#started = { context, fleet };
    for (const record of saved.values()) fleet.enlist(record);
    signal.addEventListener("abort", () => fleet.runners.forEach((runner) => void runner.stop()), { once: true });
    fleet.pokeAll((record) => record.release !== undefined || record.declared.leaving === true || canMove(record));
  }

  async admit(admission: Admission): Promise<void> {
    const { context, fleet } = this.#running;
    const { settings, providers } = admission.source;
    await this.#follow({ settings, providers: [...providers] });
    if (settings.suspend) return;
    this.holds.admitting();
    const admitted = await admit(context, admission, new Map(this.holds.records), this.#lastAdmission);
    if (admitted.length > 0) fleet.synced = false;
    const untouchable = new Set<string>();
    const stuck = new Map<string, WorkloadStatus>();
    await inParallel(admitted, async (item) => {
      try {
        await this.#take(item);
      } catch (error) {
        if (!(error instanceof Problem)) throw error;
        const { workload, version } = "record" in item ? item.record.declared : item.change.declared;
        const record = "record" in item ? item.record : this.holds.records.get(item.key);
        const why = {
          phase: "quarantined",
          message: `It is left as it is: ${explain(error)}`,
          wanted: nameOf(version),
        } as const;
        if (record) stuck.set(workloadId(workload), { ...fleet.statusOf(record), ...why });
        for (const object of [workload, ...version.config]) untouchable.add(keyOf(object));
        context.log.error({ workload: workloadId(workload) }, `it is left as it is: ${explain(error)}`);
      }
    });
    this.holds.admitted(untouchable);
    this.#stuck = stuck;
  }

  async #follow(rules: Rules): Promise<void> {
    const { context, fleet } = this.#running;
    if (same(rules, this.#rules)) return;
    await this.#savedRules.reload(RULES, context.signal);
    await this.#savedRules.save(RULES, rules, context.signal);
    this.#rules = rules;
    this.#judge = undefined;
    fleet.settings = rules.settings;
    fleet.pokeAll(({ release }) => release !== undefined);
  }

  async #take(item: Admitted): Promise<void> {
    const { context, fleet } = this.#running;
    const runner = fleet.runners.get(item.key);
    if ("change" in item) {
      if (runner || item.change.declared.leaving) return runner?.change((record) => redeclare(record, item.change));
      // With no record its new version would be applied at once. The next try adopts it anew.
      throw new ClusterError(409, STALE_RECORD, `the record of ${item.key} ended while the commit was being admitted`);
    }
    // The log of a record that was leaving goes on in the same stream.
    if (runner)
      return runner.change(({ stream, sequence, releases, outbox }) => ({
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
      if (stored) fleet.enlist(stored).poke();
      throw error;
    }
    const enlisted = fleet.enlist(item.record);
    if (item.record.release || isDue(item.record)) enlisted.poke();
  }

  begin(): void {
    const { context, fleet } = this.#running;
    if (fleet.synced) return;
    fleet.synced = true;
    fleet.pokeAll((record) => record.release !== undefined || isBehind(record));
    if (!this.#orphans) {
      const orphans = new Orphans(context, this.holds.records, this.#options.namespaces);
      this.#orphans = orphans;
      this.subscribe({ parted: () => orphans.review() });
    }
    void this.#orphans.follow();
  }

  #find(workload: string): Runner | undefined {
    return [...this.#running.fleet.runners.values()].find(
      ({ record }) => workloadId(record.declared.workload) === workload,
    );
  }

  async command(command: Command): Promise<CommandOutcome> {
    let outcome: CommandOutcome = { done: false, message: `${command.workload} is not under a policy.` };
    await this.#find(command.workload)?.change((record) => {
      const obeyed = obey(record, command, this.#options.clock.now());
      outcome = obeyed.outcome;
      return obeyed.record;
    });
    return outcome;
  }

  async answer(token: string, verdicts: (pods: string[]) => PodVerdict[]): Promise<boolean> {
    const awaits = ({ release }: WorkloadRecord): boolean =>
      release?.verification.open !== undefined && sameToken(token, callbackToken(this.#options.key, release));
    let taken = false;
    await [...this.#running.fleet.runners.values()]
      .find(({ record }) => awaits(record))
      ?.change((record) => {
        const { release } = record;
        if (!release?.verification.open || !awaits(record)) return record;
        const verification = withVerdicts(release.verification, verdicts(release.verification.open.pods));
        taken = true;
        return { ...record, release: { ...release, verification } };
      });
    return taken;
  }

  statuses(): WorkloadStatus[] {
    const records = [...this.holds.records.values()].filter(({ declared, release }) => !declared.leaving || release);
    const notes = heldBackConfig(records);
    const statuses = records.map((record) => {
      const status = this.#running.fleet.statusOf(record);
      return notes.has(record) ? { ...status, message: `${status.message} ${notes.get(record)}` } : status;
    });
    return [...statuses.filter(({ workload }) => !this.#stuck.has(workload)), ...this.#stuck.values()];
  }

  outbox(): ReleaseEntry[] {
    const entries = [...this.holds.records.values()].flatMap(({ outbox }) => {
      // Where the clock has stepped back, a stream's entries must still keep their order.
      let at = "";
      return outbox.map((entry) => {
        at = entry.at > at ? entry.at : at;
        return { at, entry };
      });
    });
    return entries.sort((a, b) => a.at.localeCompare(b.at)).map(({ entry }) => entry);
  }

  async logged(entries: readonly ReleaseEntry[]): Promise<void> {
    const last = new Map(entries.map(({ stream, sequence }) => [stream, sequence]));
    const runners = [...this.#running.fleet.runners.values()].filter(({ record }) => last.has(record.stream));
    await inParallel(runners, (runner) =>
      runner.change((record) => {
        const outbox = record.outbox.filter(({ sequence }) => sequence > (last.get(record.stream) ?? 0));
        return outbox.length === record.outbox.length ? record : { ...record, outbox };
      }),
    );
  }

  reverts(): RevertRequest[] {
    return revertRequests(this.holds.records, this.#options.key);
  }

  async reverted(request: RevertRequest, outcome: RevertOutcome): Promise<void> {
    // The first is saved last: while it still owes, a retry makes the same request, which git recognises.
    for (const { key, revision } of request.workloads.toReversed()) {
      await this.#running.fleet.runners
        .get(key)
        ?.change((record) => settled(record, revision, outcome, this.#options.clock.now()));
    }
  }

  busy(): boolean {
    if (this.#orphans?.busy) return true;
    return [...(this.#started?.fleet.runners.values() ?? [])].some(({ working, record }) => working || canMove(record));
  }

  async dismantle(): Promise<void> {
    const { context, fleet } = this.#running;
    fleet.dismantling = true;
    await inParallel([...fleet.runners.values()], (runner) =>
      runner.change((record) => dismantled(record, context.clock.now())),
    );
    while ([...this.holds.records.values()].some(acting)) await sleep(context.clock, DISMANTLE_POLL_MS, context.signal);
  }

  subscribe(listener: ReleasesListener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }
}

export function createReleases(options: ReleasesOptions): Releases {
  return new RunningReleases(options);
}
