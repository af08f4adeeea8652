import { deepEqual } from "../../base/digest.ts";
import { toMs } from "../../base/duration.ts";
import { keyOf, refOf } from "../../base/object.ts";
import { describeError } from "../../base/problem.ts";
import type { WorkQueue } from "../../base/work-queue.ts";
import { workloadId } from "../../base/workload-id.ts";
import { ClusterError } from "../../cluster/port.ts";
import { type Decision, decide } from "../machine/decide.ts";
import { withClusterWait } from "../machine/long-waits.ts";
import type { Observed } from "../model/observed.ts";
import type { PhaseName } from "../model/phase.ts";
import { isBehindBranch, isReleaseDue } from "../model/quarantine.ts";
import type { WorkloadRecord } from "../model/record.ts";
import { endingOf, hasEndedInQueue, isInPhase } from "../model/release.ts";
import { evictPods } from "./apply/eviction.ts";
import type { ApplyOutcome } from "./apply/state-applier.ts";
import { AsyncCalls } from "./calls/async-calls.ts";
import { performCall } from "./calls/call-handlers.ts";
import type { ReconcilerContext } from "./context.ts";
import { reportFailedPods } from "./failed-pods.ts";
import { WaitTimer } from "./observe/wait-timer.ts";
import type { WorkloadInformer } from "./observe/workload-informer.ts";
import { ReleaseWatch } from "./release-watch.ts";
import { obstaclePollMs, requeueAfterMs } from "./requeue.ts";
import { assertWritable, describeWriteError, isWriteRejected } from "./write-errors.ts";

/** What a reconciler needs from beyond its own workload. */
export interface SharedState {
  readonly queue: WorkQueue<ReleaseReconciler>;
  snapshotFor(
    record: WorkloadRecord,
  ): Pick<
    Observed,
    "synced" | "uninstalling" | "suspended" | "windowClosed" | "atMaxReleases" | "lowerWave" | "blocker" | "peers"
  >;
  /** The record has changed, or is gone. If another process wrote it, that process has emitted its log entries. */
  recordChanged(reconciler: ReleaseReconciler, record: WorkloadRecord | undefined, byOtherProcess?: boolean): void;
}

const PROMOTION_PHASES: readonly PhaseName[] = ["shiftingToCanary", "updating", "shiftingToStable"];
/** The phases that need a slot from the limiter, lowest priority first. A release near its end frees pods. */
const THROTTLED_PHASES: readonly PhaseName[] = ["queued", "awaitingPromotion", ...PROMOTION_PHASES];

/** Whether the decision would be unsafe if it rested on a watch that has silently died. */
function needsFreshRead({ release: before }: WorkloadRecord, { release }: WorkloadRecord, { pods }: Observed): boolean {
  if (!release) return false;
  const { pin, paused } = release.desired;
  const pinsNoPod = pin?.to === "stable" && !pods.some(({ hash, terminating }) => hash === pin.hash && !terminating);
  if (pinsNoPod && (!deepEqual(pin, before?.desired.pin) || paused !== before?.desired.paused)) return true;
  // Pods that the watch has not seen turn ready may have been ready all along.
  if (endingOf(release)) return before !== undefined && !endingOf(before) && "podsReady" in before.phase.timers;
  return release.phase.name !== before?.phase.name && isInPhase(release, ...PROMOTION_PHASES);
}

/** Distinguishes this process's newest log entry from another process's entry with the same number. */
const lastEntryId = ({ sequence, outbox }: WorkloadRecord): string => `${sequence} ${outbox.at(-1)?.at}`;

/** Whether the workload is no longer managed and nothing is left to do for it, so that its record can be deleted. */
function isFinalized({ spec, release, outbox, pendingPostHooks, pendingRevert }: WorkloadRecord): boolean {
  return (
    spec.unmanaged === true &&
    !release &&
    !pendingPostHooks &&
    outbox.length === 0 &&
    (!pendingRevert || pendingRevert.outcome !== undefined)
  );
}

/**
 * The reconcile loop of one workload. Each pass applies the saved desired state, observes the cluster and asks the
 * state machine for a decision. A changed record is saved before anything acts on it.
 */
export class ReleaseReconciler {
  readonly key: string;
  /** The saved record, except that its pod counts may be newer. */
  record: WorkloadRecord;
  /** The record that is being saved. `maxReleases` counts it, or two workloads could both take the last place. */
  saving: WorkloadRecord | undefined;
  readonly #context: ReconcilerContext;
  readonly #shared: SharedState;
  readonly #calls = new AsyncCalls((error) => this.#callEnded(error));
  readonly #watch: ReleaseWatch;
  readonly #waitTimer = new WaitTimer();
  /** Runs for as long as every pass fails. */
  readonly #failureTimer = new WaitTimer();
  #callError: string | undefined;
  #lock: Promise<unknown> = Promise.resolve();
  #watchingSinceMs: number;
  /** Set after a failed write, which may or may not have happened. */
  #mustReload = false;
  /** The `lastEntryId` of the last record that this process tried to save. */
  #lastAttemptedEntry: string | undefined;
  #stopped = false;

  constructor(context: ReconcilerContext, shared: SharedState, record: WorkloadRecord) {
    this.key = keyOf(record.spec.workload);
    this.record = record;
    this.#context = context;
    this.#shared = shared;
    this.#watch = new ReleaseWatch(context, () => this.enqueue());
    this.#watchingSinceMs = context.clock.now();
  }

  /** Whether a pass is running or is due after a failure, or the release waits for something that ends by itself. */
  get working(): boolean {
    const { queue } = this.#shared;
    const waiting = this.record.release?.waiting;
    if (queue.isActive(this) || queue.failures(this) > 0 || (this.awaitsCalls && !waiting)) return true;
    return waiting?.gate === "wave" && this.#shared.snapshotFor(this.record).lowerWave?.state === "progressing";
  }

  get awaitsCalls(): boolean {
    return this.#calls.busy;
  }

  /** Edits the record between two passes, and resolves once the edit is saved. */
  async update(edit: (record: WorkloadRecord) => WorkloadRecord): Promise<void> {
    await this.#withLock(async () => {
      const next = edit(this.record);
      if (next === this.record) return;
      this.enqueue();
      await this.#save(next);
    });
  }

  enqueue(): void {
    if (!this.#stopped) this.#shared.queue.enqueue(this);
  }

  /** Runs one pass. Only the work queue calls this. */
  async reconcile(): Promise<void> {
    try {
      await this.#withLock(() => this.#reconcile());
      this.#failureTimer.note(undefined, this.#context.clock.now());
    } catch (error) {
      await this.#reportLastingFailure(error);
      // A pass enqueues itself before it saves, so a failing save would otherwise be retried with no back-off.
      this.#shared.queue.cancel(this);
      if (!this.#stopped) throw error;
    }
  }

  /** Logs a failed pass or call, which the work queue retries. */
  noteFailure(error: unknown): void {
    const { clock, log } = this.#context;
    const conflict = error instanceof ClusterError && error.status === 409;
    this.#mustReload ||= conflict;
    if (!conflict) this.#watchingSinceMs = clock.now();
    log[conflict ? "debug" : "warn"](
      { workload: workloadId(this.record.spec.workload) },
      `will try again: ${describeError(error)}`,
    );
  }

  stop(): void {
    this.#stopped = true;
    this.#shared.queue.cancel(this);
    this.#shared.queue.resetBackoff(this);
    this.#calls.stop();
    this.#watch.stop();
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

  get #deadlineMs(): number {
    return toMs(this.record.spec.policy.progressDeadline);
  }

  async #reportLastingFailure(error: unknown): Promise<void> {
    const nowMs = this.#context.clock.now();
    this.#failureTimer.note(this.record.release?.id, nowMs);
    if (!this.#failureTimer.overdue(this.#deadlineMs, nowMs)) return;
    const reason = describeWriteError(error, this.record.spec);
    // If the record cannot be saved either, the next failed pass tries again.
    await this.update((record) => withClusterWait(record, reason, nowMs)).catch(() => undefined);
  }

  #callEnded(error: unknown): void {
    this.#callError = error ? describeWriteError(error, this.record.spec) : undefined;
    if (!error) this.enqueue();
    else if (!this.#stopped) {
      this.noteFailure(error);
      this.#shared.queue.retry(this);
    }
  }

  async #reconcile(): Promise<void> {
    if (isFinalized(this.record)) return this.#deleteRecord();
    const outcome = await this.#applyDesiredState();
    let observed = this.#observe(outcome);
    let decision = decide(this.record, observed);
    if (decision.throttledPhase) this.#context.limiter.acquire(this, THROTTLED_PHASES.indexOf(decision.throttledPhase));
    if (needsFreshRead(this.record, decision.record, observed)) {
      await this.#watch.current?.informer.readAll();
      observed = this.#observe(outcome);
      decision = decide(this.record, observed);
    }
    this.#waitTimer.note(decision.unloggedWait, observed.nowMs);
    if (decision.save) {
      this.enqueue();
      return this.#save(decision.record);
    }
    if (decision.record !== this.record) this.#setRecord(decision.record);
    const informer = async (): Promise<WorkloadInformer> => (await this.#watch.open(this.record)).informer;
    const { record } = this;
    this.#calls.reconcile(decision.calls, observed.results.keys(), (call, signal) =>
      performCall(this.#context, { call, record, informer, signal }),
    );
    if (!record.release && !record.pendingPostHooks) this.#calls.stop();
    const watch = this.#watch.current;
    if (watch && outcome.applied && (await evictPods(this.#context, record, watch.informer))) this.enqueue();
    if (watch && (await this.#pollObstacles(watch.informer))) this.enqueue();
    // The cache expires last, so that no rollback or stage change waits behind the repeated writes.
    if (watch?.applier.expireCache()) this.enqueue();
    if (!this.#stopped) this.#requeue(decision, observed);
  }

  #requeue(decision: Decision, observed: Observed): void {
    const times = {
      nowMs: this.#context.clock.now(),
      waitOverdueAtMs: this.#waitTimer.dueMs(this.#deadlineMs),
      obstaclesDueAtMs: this.#watch.current?.informer.obstacles.dueMs,
    };
    this.#shared.queue.enqueueAfter(this, requeueAfterMs(decision, observed, times));
  }

  #pollObstacles({ obstacles, observed }: WorkloadInformer): Promise<boolean> {
    return obstacles.poll(observed, this.#context.clock.now(), obstaclePollMs(this.#deadlineMs));
  }

  async #applyDesiredState(): Promise<ApplyOutcome> {
    const { record } = this;
    const { release } = record;
    this.#watch.closeIfOutdated(record);
    if (!release) await this.#restoreStable();
    // A queued release needs no watch, and one that ended in the queue has nothing to undo.
    if (!release || isInPhase(release, "queued") || hasEndedInQueue(release)) return { applied: true };
    const { applier, informer } = await this.#watch.open(this.record);
    await reportFailedPods(this.#context, record, informer.observed.pods);
    return isInPhase(release, "probation") ? { applied: true } : applier.apply(record, release);
  }

  /** While the branch holds another version, no sync applies the objects that only stable uses, so this does. */
  async #restoreStable(): Promise<void> {
    if (!isBehindBranch(this.record) || !this.#shared.snapshotFor(this.record).synced) return;
    const { cluster, writer, signal } = this.#context;
    const { config, referencedObjects } = this.record.stable;
    for (const object of [...config, ...referencedObjects]) {
      const fence = async (): Promise<undefined> => void assertWritable(await cluster.get(refOf(object), { signal }));
      await writer.ensure(object, { fence, signal }).catch((error: unknown) => {
        // The sync reports a rejected object, which must not keep the next version from being queued. Nor must any other
        // error: a release writes the same objects, and can say in its status that it cannot.
        if (!isWriteRejected(error) && !isReleaseDue(this.record)) throw error;
      });
    }
  }

  #observe(outcome: ApplyOutcome): Observed {
    return {
      nowMs: this.#context.clock.now(),
      watchingSinceMs: this.#watchingSinceMs,
      ...outcome,
      ...(this.#watch.current?.informer.observed ?? { pods: [] }),
      ...this.#shared.snapshotFor(this.record),
      throttled: !this.#context.limiter.hasSlotFor(this),
      overdueWait: this.#waitTimer.overdue(this.#deadlineMs, this.#context.clock.now()),
      callError: this.#callError,
      results: new Map(this.#calls.answers),
    };
  }

  async #save(next: WorkloadRecord): Promise<void> {
    this.saving = next;
    this.#lastAttemptedEntry = lastEntryId(next);
    try {
      await this.#context.records.save(this.key, next);
      this.#setRecord(next);
    } catch (error) {
      this.#mustReload = true;
      throw error;
    } finally {
      this.saving = undefined;
    }
  }

  /** If someone deleted the record while Belay was running, it is saved again from memory. */
  async #reload(): Promise<void> {
    const stored = await this.#context.records.reload(this.key);
    this.#mustReload = false;
    if (stored) this.#setRecord(stored, lastEntryId(stored) !== this.#lastAttemptedEntry);
    else await this.#save(this.record);
  }

  #setRecord(record: WorkloadRecord, byOtherProcess = false): void {
    // Generated load outlives its release only until the post-rollout hooks have run, since they may need it.
    const previousId = this.record.release?.id;
    if (previousId !== record.release?.id && previousId !== record.pendingPostHooks?.release)
      this.#calls.cancelBackground();
    this.record = record;
    this.#shared.recordChanged(this, record, byOtherProcess);
  }

  async #deleteRecord(): Promise<void> {
    await this.#context.records.remove(this.key);
    this.stop();
    this.#shared.recordChanged(this, undefined);
  }
}
