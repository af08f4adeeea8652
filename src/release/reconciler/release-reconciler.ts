import { backoffMs } from "../../base/clock.ts";
import { deepEqual } from "../../base/digest.ts";
import { keyOf } from "../../base/object.ts";
import { describeError } from "../../base/problem.ts";
import { workloadId } from "../../base/workload-id.ts";
import { ClusterError } from "../../cluster/port.ts";
import { type Decision, decide } from "../machine/decide.ts";
import type { Observed } from "../model/observed.ts";
import { isBehindBranch } from "../model/quarantine.ts";
import type { PhaseName, WorkloadRecord } from "../model/record.ts";
import { evictPods } from "./apply/eviction.ts";
import { type ApplyOutcome, StateApplier } from "./apply/state-applier.ts";
import { AsyncCalls } from "./calls/async-calls.ts";
import { performCall } from "./calls/call-handlers.ts";
import type { ReconcilerContext } from "./context.ts";
import { WorkloadInformer } from "./observe/workload-informer.ts";

/** What lies beyond one workload. */
export interface SharedState {
  snapshotFor(
    record: WorkloadRecord,
  ): Pick<Observed, "synced" | "uninstalling" | "suspended" | "windowClosed" | "atMaxReleases" | "peers">;
  /** The record in force has changed, or is gone. With `foreign` another process wrote it, and has told of its entries. */
  recordChanged(runner: ReleaseReconciler, record: WorkloadRecord | undefined, foreign?: boolean): void;
}

const PROMOTION_PHASES: readonly PhaseName[] = ["switching", "updating", "returning"];
/** What is nearer its end goes first, since it frees pods. */
const PACED_PHASES: readonly PhaseName[] = ["queued", "clearing", "switching", "updating", "returning"];
const MINUTE_MS = 60_000;
/** Routers and refusals are not watched, so they are asked again. */
const ROUTER_POLL_MS = 250;
const REFUSAL_POLL_MS = 2000;

interface ReleaseWatch {
  release: string;
  informer: WorkloadInformer;
  applier: StateApplier;
  opened: Promise<void>;
}

/** Whether the decision is one that a watch which has silently died must not make. */
function needsFreshRead({ release: before }: WorkloadRecord, { release }: WorkloadRecord, { pods }: Observed): boolean {
  if (!release) return false;
  const { pin, paused } = release.posture;
  const pinsNoPod = pin?.to === "stable" && !pods.some(({ hash, terminating }) => hash === pin.hash && !terminating);
  if (pinsNoPod && (!deepEqual(pin, before?.posture.pin) || paused !== before?.posture.paused)) return true;
  return !release.ending && release.phase !== before?.phase && PROMOTION_PHASES.includes(release.phase);
}

/** Tells one process's newest entry from another's. */
const lastEntryId = ({ sequence, outbox }: WorkloadRecord): string => `${sequence} ${outbox.at(-1)?.at}`;

function isFinalized({ declared, release, outbox, farewell, debt }: WorkloadRecord): boolean {
  return (
    declared.leaving === true && !release && !farewell && outbox.length === 0 && (!debt || debt.outcome !== undefined)
  );
}

/** The shell around one workload's state machine: converge, observe, decide, save, and only then act. */
export class ReleaseReconciler {
  readonly key: string;
  /** As saved, but for its pod counts. */
  record: WorkloadRecord;
  /** What is being saved, so that two workloads cannot both take the last free turn. */
  saving: WorkloadRecord | undefined;
  readonly #context: ReconcilerContext;
  readonly #shared: SharedState;
  readonly #calls = new AsyncCalls((error) => (error ? this.#requeueWithBackoff(error) : this.enqueue()));
  #lock: Promise<unknown> = Promise.resolve();
  #watch: ReleaseWatch | undefined;
  #cancelTimer: (() => void) | undefined;
  #watchingSinceMs: number;
  #stumbles = 0;
  /** After a failed write, the stored record may be either version. */
  #mustReload = false;
  /** The `logMark` of the last write that was tried. */
  #lastAttemptedEntry: string | undefined;
  #poked = false;
  #working = false;
  #stopped = false;

  constructor(context: ReconcilerContext, world: SharedState, record: WorkloadRecord) {
    this.key = keyOf(record.declared.workload);
    this.record = record;
    this.#context = context;
    this.#shared = world;
    this.#watchingSinceMs = context.clock.now();
  }

  /** Whether it is deciding, waiting for an answer, or about to try again. */
  get working(): boolean {
    return this.#working || this.#stumbles > 0 || (this.#calls.busy && this.record.release?.waiting === undefined);
  }

  /** Changes the record in turn with the state machine, and resolves once that is saved. */
  async update(edit: (record: WorkloadRecord) => WorkloadRecord): Promise<void> {
    await this.#withLock(async () => {
      const next = edit(this.record);
      if (next === this.record) return;
      this.enqueue();
      await this.#save(next);
    });
  }

  /** Something may have changed: decide again. */
  enqueue(): void {
    this.#poked = true;
    if (!this.#working && !this.#stopped) void this.#work();
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelTimer?.();
    this.#calls.stop();
    this.#stopWatch();
    this.#context.limiter.forget(this);
  }

  #withLock(work: () => Promise<void>): Promise<void> {
    const done = this.#lock.then(async () => {
      if (this.#stopped) throw new ClusterError(0, "Stopped", `the releases of ${this.key} have stopped`);
      if (this.#mustReload) await this.#reload();
      await work();
    });
    this.#lock = done.catch(() => undefined);
    return done;
  }

  async #work(): Promise<void> {
    this.#working = true;
    while (this.#poked && !this.#stopped) {
      this.#poked = false;
      try {
        await this.#withLock(() => this.#reconcile());
        if (!this.#poked && !this.#calls.busy) this.#stumbles = 0;
      } catch (error) {
        this.#poked = false;
        this.#requeueWithBackoff(error);
      }
    }
    this.#working = false;
    if (!this.#calls.busy) this.#context.limiter.release(this);
  }

  #requeueWithBackoff(error: unknown): void {
    if (this.#stopped) return;
    const { clock, log } = this.#context;
    const conflict = error instanceof ClusterError && error.status === 409;
    this.#mustReload ||= conflict;
    if (!conflict) this.#watchingSinceMs = clock.now();
    log[conflict ? "debug" : "warn"](
      { workload: workloadId(this.record.declared.workload) },
      `will try again: ${describeError(error)}`,
    );
    this.#wakeIn(backoffMs(this.#stumbles++, 50, 5000));
  }

  #wakeIn(delayMs: number): void {
    this.#cancelTimer?.();
    const wanted = Number.isFinite(delayMs) && !this.#stopped;
    this.#cancelTimer = wanted ? this.#context.clock.after(delayMs, () => this.enqueue()) : undefined;
  }

  async #reconcile(): Promise<void> {
    if (isFinalized(this.record)) return this.#deleteRecord();
    const converged = await this.#applyDesiredState();
    let seen = this.#observe(converged);
    let decision = decide(this.record, seen);
    if (decision.throttledPhase) this.#context.limiter.acquire(this, PACED_PHASES.indexOf(decision.throttledPhase));
    if (needsFreshRead(this.record, decision.record, seen)) {
      await this.#watch?.informer.readAll();
      seen = this.#observe(converged);
      decision = decide(this.record, seen);
    }
    if (decision.save) {
      this.#poked = true;
      return this.#save(decision.record);
    }
    if (decision.record !== this.record) this.#setRecord(decision.record);
    const informer = async (): Promise<WorkloadInformer> => (await this.#startWatch()).informer;
    const { record } = this;
    this.#calls.reconcile(decision.calls, seen.results.keys(), (call, signal) =>
      performCall(this.#context, { call, record, informer, signal }),
    );
    if (!record.release && !record.farewell) this.#calls.stop();
    const eyes = this.#watch;
    if (eyes && converged.applied && (await evictPods(this.#context, record, eyes.informer))) this.#poked = true;
    // Last, so that no rollback or stage change waits behind it.
    if (eyes?.applier.expireCache()) this.#poked = true;
    this.#wakeIn(this.#requeueAfterMs(decision, seen));
  }

  #requeueAfterMs(
    { requeueAtMs = Number.POSITIVE_INFINITY, record }: Decision,
    { routerNotReady, writeError, windowClosed }: Observed,
  ): number {
    const nowMs = this.#context.clock.now();
    const never = Number.POSITIVE_INFINITY;
    // Windows open on the minute. Other releases, which look only to put back what was deleted, must not all wake then.
    const tickMs = windowClosed === undefined ? MINUTE_MS : MINUTE_MS - (nowMs % MINUTE_MS);
    const ticks = record.release !== undefined && (windowClosed !== undefined || record.release.phase !== "queued");
    const pollMs = writeError ? REFUSAL_POLL_MS : routerNotReady ? ROUTER_POLL_MS : never;
    return Math.min(requeueAtMs - nowMs, pollMs, ticks ? tickMs : never);
  }

  async #applyDesiredState(): Promise<ApplyOutcome> {
    const { record } = this;
    const { release } = record;
    if (this.#watch && this.#watch.release !== `${release?.id}/${release?.version.id}`) this.#stopWatch();
    if (!release) await this.#restoreStable();
    // A release that has not begun costs no watch, and one that ends before it began has nothing to undo.
    if (!release || release.phase === "queued" || release.ending?.unbegun) return { applied: true };
    const { applier } = await this.#startWatch();
    return release.phase === "probation" ? { applied: true } : applier.apply(record, release);
  }

  /** While the branch holds another version, what only stable uses is in no commit that a sync would apply. */
  async #restoreStable(): Promise<void> {
    if (!isBehindBranch(this.record) || !this.#shared.snapshotFor(this.record).synced) return;
    const { writer, signal } = this.#context;
    const { config, companions } = this.record.stable;
    for (const object of [...config, ...companions]) {
      await writer.ensure(object, { signal }).catch((error: unknown) => {
        // A refusal is in the sync's report, and must not keep the next version from being queued.
        if (!(error instanceof ClusterError) || error.transient) throw error;
      });
    }
  }

  #observe(converged: ApplyOutcome): Observed {
    return {
      nowMs: this.#context.clock.now(),
      watchingSinceMs: this.#watchingSinceMs,
      ...converged,
      ...(this.#watch?.informer.observed ?? { pods: [] }),
      ...this.#shared.snapshotFor(this.record),
      throttled: !this.#context.limiter.hasSlotFor(this),
      results: new Map(this.#calls.answers),
    };
  }

  async #startWatch(): Promise<ReleaseWatch> {
    const { release, stable, declared } = this.record;
    if (!this.#watch) {
      const informer = new WorkloadInformer(
        this.#context.cluster,
        declared.workload,
        stable.selector ?? release?.version.selector,
        () => this.enqueue(),
      );
      const applier = new StateApplier(this.#context, informer);
      this.#watch = { release: `${release?.id}/${release?.version.id}`, informer, applier, opened: informer.start() };
      if (this.#stopped) informer.stop();
    }
    const eyes = this.#watch;
    try {
      await eyes.opened;
    } catch (error) {
      if (this.#watch === eyes) this.#stopWatch();
      throw error;
    }
    return eyes;
  }

  #stopWatch(): void {
    this.#watch?.informer.stop();
    this.#watch = undefined;
  }

  async #save(next: WorkloadRecord): Promise<void> {
    this.saving = next;
    this.#lastAttemptedEntry = lastEntryId(next);
    try {
      await this.#context.records.save(this.key, next, this.#context.signal);
      this.#setRecord(next);
    } catch (error) {
      this.#mustReload = true;
      throw error;
    } finally {
      this.saving = undefined;
    }
  }

  /** A record that was deleted under a running Belay is put back from memory. */
  async #reload(): Promise<void> {
    const { records, signal } = this.#context;
    const stored = await records.reload(this.key, signal);
    this.#mustReload = false;
    if (stored) this.#setRecord(stored, lastEntryId(stored) !== this.#lastAttemptedEntry);
    else await this.#save(this.record);
  }

  #setRecord(record: WorkloadRecord, foreign = false): void {
    // Load outlives its release only for the post-rollout hooks, which may measure under it.
    const over = this.record.release?.id;
    if (over !== record.release?.id && over !== record.farewell?.release) this.#calls.cancelBackground();
    this.record = record;
    this.#shared.recordChanged(this, record, foreign);
  }

  async #deleteRecord(): Promise<void> {
    await this.#context.records.remove(this.key, this.#context.signal);
    this.stop();
    this.#shared.recordChanged(this, undefined);
  }
}
