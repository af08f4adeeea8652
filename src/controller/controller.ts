import { backoffMs, sleep } from "../base/clock.ts";
import { formatDuration } from "../base/duration.ts";
import { describeError, Problem } from "../base/problem.ts";
import { shortRevision } from "../base/text.ts";
import { ClusterError } from "../cluster/port.ts";
import type { StoreConfig } from "../cluster/records.ts";
import type { BranchHead } from "../journal/port.ts";
import type { ReleaseEntry } from "../release/model/report.ts";
import type { SourceReader } from "../source/port.ts";
import { LeaderElector } from "./leader/elector.ts";
import { fenceRepository } from "./leader/fence.ts";
import type { LeaseHolder } from "./leader/lease.ts";
import { createListeners } from "./listeners.ts";
import { rejectionLines, summarise, waitUntilSettled } from "./once.ts";
import type { CommitRejection } from "./outbox/sync-status.ts";
import { parseSchedule } from "./poll-schedule.ts";
import type {
  Controller,
  ControllerListener,
  ControllerPorts,
  ControllerSettings,
  LeaderApi,
  OnceOptions,
  ProbeResult,
  RunSummary,
} from "./port.ts";
import { LeaderSession } from "./session.ts";
import { resolveSettings } from "./settings.ts";
import { asSetupProblem, ensureNamespace, hasRecords } from "./setup.ts";
import { WatchedBranch } from "./source/watched-branch.ts";
import { createSourceReader } from "./source-reader.ts";

/** Every outside call has a time limit, so a pass that takes this long is stuck. */
const STUCK_MS = 30 * 60_000;

/** Throws a Problem for settings that could never work. Nothing starts until `run` or `once`. */
export function createController(ports: ControllerPorts, settings: Partial<ControllerSettings> = {}): Controller {
  return new LeaderElectedController(ports, resolveSettings(settings));
}

function waitForAbort(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => (signal.aborted ? resolve() : signal.addEventListener("abort", () => resolve())));
}

class LeaderElectedController implements Controller {
  readonly settings: ControllerSettings;
  readonly #ports: ControllerPorts;
  readonly #home: StoreConfig;
  readonly #reader: SourceReader;
  readonly #listeners: ReturnType<typeof createListeners>;
  #seat: LeaderElector | undefined;
  #term: LeaderSession | undefined;
  #standing: ProbeResult = { ok: false, reason: "starting" };
  /** Set once the setup has proved sound. From then on a failure is an outage, to be waited out. */
  #proven = false;
  /** Ends the wait for a first good commit. */
  #woken: AbortController | undefined;

  constructor(ports: ControllerPorts, settings: ControllerSettings) {
    const { namespace, instance, path, defaultNamespace } = settings;
    this.settings = settings;
    this.#ports = ports;
    this.#home = { cluster: ports.cluster, namespace, instance };
    this.#reader = ports.reader ?? createSourceReader({ path, defaultNamespace });
    this.#listeners = createListeners(ports.log);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { clock, log } = this.#ports;
    const schedule = await parseSchedule(this.settings.interval, clock, log);
    const polling = new AbortController();
    const stop = (): void => {
      polling.abort();
      this.#woken?.abort();
    };
    signal.addEventListener("abort", stop);
    schedule(() => this.pollNow(), polling.signal);
    try {
      await this.#campaign(signal);
    } catch (error) {
      if (!signal.aborted) throw asSetupProblem(error, this.#home);
    } finally {
      signal.removeEventListener("abort", stop);
      stop();
      this.#standing = { ok: false, reason: "stopped" };
    }
  }

  async once(signal: AbortSignal, options: OnceOptions = {}): Promise<RunSummary> {
    const { clock, log } = this.#ports;
    const schedule = await parseSchedule(this.settings.interval, clock, log);
    const { seat, branch } = this.#newSeat(signal);
    const entries: ReleaseEntry[] = [];
    const unsubscribe = this.subscribe({ entry: (entry) => entries.push(entry) });
    try {
      const { fetched, refusal } = await this.#prepare(branch, signal);
      if (refusal) return { ok: false, lines: rejectionLines(refusal.revision, refusal.errors) };
      await seat.waitUntilFreeOrFail("It syncs by itself: follow it with belay wait, or stop it first.");
      return await this.#lead(seat, { branch, fetched, followsHealth: options.waitHealthy === true }, async (term) => {
        schedule(() => term.pollNow(), seat.signal);
        const inTime = await waitUntilSettled(term, clock, options, seat.signal);
        if (term.firstFetchError && entries.length === 0) throw term.firstFetchError;
        await term.flush();
        const summary = summarise(term, entries, options);
        const late = `Stopped after ${formatDuration(options.timeoutMs ?? 0)}. The next run carries on.`;
        return inTime ? summary : { ok: false, lines: [...summary.lines, late] };
      });
    } catch (error) {
      if (signal.aborted) return { ok: false, lines: ["Interrupted. The next run carries on."] };
      throw asSetupProblem(error, this.#home);
    } finally {
      unsubscribe();
    }
  }

  pollNow(): void {
    this.#woken?.abort();
    this.#term?.pollNow();
  }

  leading(): LeaderApi | undefined {
    return this.#term?.api;
  }

  leader(): LeaseHolder | undefined {
    return this.#seat?.holder;
  }

  health(): ProbeResult {
    const nowMs = this.#ports.clock.now();
    const stuck = this.#term?.tasks.find(
      ({ runningSinceMs }) => runningSinceMs !== undefined && nowMs - runningSinceMs > STUCK_MS,
    );
    if (!stuck) return { ok: true, reason: "running" };
    return { ok: false, reason: `it has been trying to ${stuck.task} for over ${formatDuration(STUCK_MS)}` };
  }

  readiness(): ProbeResult {
    if (!this.#term) return this.#standing;
    return this.#seat?.valid ? { ok: true, reason: "leading" } : { ok: false, reason: "cannot renew the Lease" };
  }

  subscribe(listener: ControllerListener): () => void {
    return this.#listeners.subscribe(listener);
  }

  async #campaign(signal: AbortSignal): Promise<void> {
    const { clock, log } = this.#ports;
    let failures = 0;
    while (!signal.aborted) {
      try {
        await this.#attempt(signal);
        failures = 0;
      } catch (error) {
        const passing = error instanceof ClusterError && (error.transient || error.status === 409);
        if (signal.aborted || !(passing || this.#proven)) throw error;
        if (failures === 0) log.warn(`cannot lead or stand by: ${describeError(error)}`);
        this.#standing = { ok: false, reason: describeError(error) };
        await sleep(clock, backoffMs(failures++, 250, 4000), signal);
      }
    }
  }

  /** One term, and whatever waiting comes before it. */
  async #attempt(signal: AbortSignal): Promise<void> {
    const { log } = this.#ports;
    const { seat, branch } = this.#newSeat(signal);
    let fetched = await this.#firstGoodCommit(branch, signal);
    let known: string | undefined;
    await seat.waitUntilFree(({ identity }) => {
      if (identity !== known) log.info(`standing by: ${identity} holds the Lease`);
      known = identity;
      fetched = undefined;
      this.#proven = true;
      this.#standing = { ok: true, reason: "standing by" };
    });
    try {
      await this.#lead(seat, { branch, fetched, followsHealth: true, claim: true }, async () => {
        this.#proven = true;
        log.info(`leading as ${this.settings.identity}`);
        await waitForAbort(seat.signal);
        seat.signal.throwIfAborted();
      });
    } catch (error) {
      if (signal.aborted || !(seat.signal.reason instanceof Problem)) throw error;
      log.warn(describeError(seat.signal.reason));
    }
  }

  /** A new instance changes nothing until it has a commit to apply, and the next push may bring one. */
  async #firstGoodCommit(branch: WatchedBranch, signal: AbortSignal): Promise<BranchHead | undefined> {
    let told: string | undefined;
    for (;;) {
      signal.throwIfAborted();
      this.#woken = new AbortController();
      const { fetched, refusal } = await this.#prepare(branch, signal);
      if (!refusal) return fetched;
      const { revision, errors } = refusal;
      const reason = `refused ${shortRevision(revision)}: ${errors[0]}`;
      if (revision !== told) this.#ports.log.error({ revision, errors }, reason);
      told = revision;
      this.#proven = true;
      this.#standing = { ok: false, reason: `refused ${shortRevision(revision)}, and there is no earlier good commit` };
      await waitForAbort(this.#woken.signal);
    }
  }

  /** An instance with records must go on whatever git does. One without proves the repository before it writes. */
  async #prepare(
    branch: WatchedBranch,
    signal: AbortSignal,
  ): Promise<{ fetched?: BranchHead; refusal?: CommitRejection }> {
    if (await hasRecords(this.#home, signal)) return {};
    const fetched = await branch.head(signal);
    const examined = await branch.validate(fetched, signal);
    if ("errors" in examined && !(await branch.lastPublishedRevision(fetched.revision, signal)))
      return { refusal: examined };
    await ensureNamespace(this.#home, signal);
    return { fetched };
  }

  #newSeat(signal: AbortSignal): { seat: LeaderElector; branch: WatchedBranch } {
    const { clock, log } = this.#ports;
    const seat = new LeaderElector(this.#ports, this.settings, signal);
    const branch = new WatchedBranch({
      repository: fenceRepository(this.#ports.repository, seat.confirm),
      reader: this.#reader,
      settings: this.settings,
      propose: async (proposal) => this.#term?.notifier?.propose(proposal),
      clock,
      log,
    });
    this.#seat = seat;
    return { seat, branch };
  }

  #lead<T>(
    seat: LeaderElector,
    { claim, ...options }: { branch: WatchedBranch; fetched?: BranchHead; followsHealth: boolean; claim?: boolean },
    work: (term: LeaderSession) => Promise<T>,
  ): Promise<T> {
    const { tell } = this.#listeners;
    return seat.runAsLeader(async () => {
      if (claim) await seat.confirm();
      const { home, signal } = seat;
      this.#term = await LeaderSession.start(
        { ...options, ports: this.#ports, settings: this.settings, home, tell },
        signal,
      );
      tell.role(true);
      try {
        return await work(this.#term);
      } finally {
        this.#term = undefined;
        this.#standing = { ok: false, reason: "no longer leading" };
        tell.role(false);
      }
    });
  }
}
