import { backoffMs } from "../base/clock.ts";
import { same } from "../base/digest.ts";
import { keyOf } from "../base/object.ts";
import { explain } from "../base/problem.ts";
import { workloadId } from "../base/workload-id.ts";
import { ClusterError } from "../cluster/port.ts";
import { type Decision, decide } from "../release/decide.ts";
import { isBehind } from "../release/quarantine.ts";
import type { Phase, WorkloadRecord } from "../release/record.ts";
import type { Seen } from "../release/seen.ts";
import { answer } from "./answers.ts";
import type { Context } from "./context.ts";
import { type Converged, Converger } from "./converge.ts";
import { Errands } from "./errands.ts";
import { evict } from "./eviction.ts";
import { Sight } from "./sight.ts";

/** What lies beyond one workload. */
export interface Neighbourhood {
  circumstances(
    record: WorkloadRecord,
  ): Pick<Seen, "synced" | "dismantling" | "suspended" | "closed" | "crowded" | "peers">;
  /** The record in force has changed, or is gone. With `foreign` another process wrote it, and has told of its entries. */
  changed(runner: Runner, record: WorkloadRecord | undefined, foreign?: boolean): void;
}

const FORWARD_STEPS: readonly Phase[] = ["switching", "updating", "returning"];
/** What is nearer its end goes first, since it frees pods. */
const PACED: readonly Phase[] = ["queued", "clearing", "switching", "updating", "returning"];
const MINUTE_MS = 60_000;
/** Routers and refusals are not watched, so they are asked again. */
const ROUTER_POLL_MS = 250;
const REFUSAL_POLL_MS = 2000;

interface Eyes {
  release: string;
  sight: Sight;
  converger: Converger;
  opened: Promise<void>;
}

/** Whether the decision is one that a watch which has silently died must not make. */
function needsFreshSight({ release: before }: WorkloadRecord, { release }: WorkloadRecord, { pods }: Seen): boolean {
  if (!release) return false;
  const { pin, paused } = release.posture;
  const pinsNoPod = pin?.to === "stable" && !pods.some(({ hash, leaving }) => hash === pin.hash && !leaving);
  if (pinsNoPod && (!same(pin, before?.posture.pin) || paused !== before?.posture.paused)) return true;
  return !release.ending && release.phase !== before?.phase && FORWARD_STEPS.includes(release.phase);
}

/** Tells one process's newest entry from another's. */
const logMark = ({ sequence, outbox }: WorkloadRecord): string => `${sequence} ${outbox.at(-1)?.at}`;

function isSpent({ declared, release, outbox, farewell, debt }: WorkloadRecord): boolean {
  return (
    declared.leaving === true && !release && !farewell && outbox.length === 0 && (!debt || debt.outcome !== undefined)
  );
}

/** The shell around one workload's state machine: converge, observe, decide, save, and only then act. */
export class Runner {
  readonly key: string;
  /** As saved, but for its pod counts. */
  record: WorkloadRecord;
  /** What is being saved, so that two workloads cannot both take the last free turn. */
  intended: WorkloadRecord | undefined;
  readonly #context: Context;
  readonly #world: Neighbourhood;
  readonly #errands = new Errands((error) => (error ? this.#stumble(error) : this.poke()));
  #lock: Promise<unknown> = Promise.resolve();
  #eyes: Eyes | undefined;
  #cancelTimer: (() => void) | undefined;
  #watchingSinceMs: number;
  #stumbles = 0;
  /** After a failed write, the stored record may be either version. */
  #unsure = false;
  /** The `logMark` of the last write that was tried. */
  #lastTried: string | undefined;
  #poked = false;
  #working = false;
  #stopped = false;

  constructor(context: Context, world: Neighbourhood, record: WorkloadRecord) {
    this.key = keyOf(record.declared.workload);
    this.record = record;
    this.#context = context;
    this.#world = world;
    this.#watchingSinceMs = context.clock.now();
  }

  /** Whether it is deciding, waiting for an answer, or about to try again. */
  get working(): boolean {
    return this.#working || this.#stumbles > 0 || (this.#errands.busy && this.record.release?.waiting === undefined);
  }

  /** Changes the record in turn with the state machine, and resolves once that is saved. */
  async change(edit: (record: WorkloadRecord) => WorkloadRecord): Promise<void> {
    await this.#inTurn(async () => {
      const next = edit(this.record);
      if (next === this.record) return;
      this.poke();
      await this.#save(next);
    });
  }

  /** Something may have changed: decide again. */
  poke(): void {
    this.#poked = true;
    if (!this.#working && !this.#stopped) void this.#work();
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelTimer?.();
    this.#errands.stop();
    this.#closeEyes();
    this.#context.turnstile.forget(this);
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    const done = this.#lock.then(async () => {
      if (this.#stopped) throw new ClusterError(0, "Stopped", `the releases of ${this.key} have stopped`);
      if (this.#unsure) await this.#reload();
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
        await this.#inTurn(() => this.#step());
        if (!this.#poked && !this.#errands.busy) this.#stumbles = 0;
      } catch (error) {
        this.#poked = false;
        this.#stumble(error);
      }
    }
    this.#working = false;
    if (!this.#errands.busy) this.#context.turnstile.leave(this);
  }

  #stumble(error: unknown): void {
    if (this.#stopped) return;
    const { clock, log } = this.#context;
    const conflict = error instanceof ClusterError && error.status === 409;
    this.#unsure ||= conflict;
    if (!conflict) this.#watchingSinceMs = clock.now();
    log[conflict ? "debug" : "warn"](
      { workload: workloadId(this.record.declared.workload) },
      `will try again: ${explain(error)}`,
    );
    this.#wakeIn(backoffMs(this.#stumbles++, 50, 5000));
  }

  #wakeIn(delayMs: number): void {
    this.#cancelTimer?.();
    const wanted = Number.isFinite(delayMs) && !this.#stopped;
    this.#cancelTimer = wanted ? this.#context.clock.after(delayMs, () => this.poke()) : undefined;
  }

  async #step(): Promise<void> {
    if (isSpent(this.record)) return this.#retire();
    const converged = await this.#converge();
    let seen = this.#see(converged);
    let decision = decide(this.record, seen);
    if (decision.paced) this.#context.turnstile.ask(this, PACED.indexOf(decision.paced));
    if (needsFreshSight(this.record, decision.record, seen)) {
      await this.#eyes?.sight.readAll();
      seen = this.#see(converged);
      decision = decide(this.record, seen);
    }
    if (decision.save) {
      this.#poked = true;
      return this.#save(decision.record);
    }
    if (decision.record !== this.record) this.#adopt(decision.record);
    const sight = async (): Promise<Sight> => (await this.#open()).sight;
    const { record } = this;
    this.#errands.keep(decision.calls, seen.answers.keys(), (call, signal) =>
      answer(this.#context, { call, record, sight, signal }),
    );
    if (!record.release && !record.farewell) this.#errands.stop();
    const eyes = this.#eyes;
    if (eyes && converged.applied && (await evict(this.#context, record, eyes.sight))) this.#poked = true;
    // Last, so that no rollback or stage change waits behind it.
    if (eyes?.converger.distrust()) this.#poked = true;
    this.#wakeIn(this.#nextLookMs(decision, seen));
  }

  #nextLookMs({ wakeMs = Number.POSITIVE_INFINITY, record }: Decision, { unaccepted, refusal, closed }: Seen): number {
    const nowMs = this.#context.clock.now();
    const never = Number.POSITIVE_INFINITY;
    // Windows open on the minute. Other releases, which look only to put back what was deleted, must not all wake then.
    const tickMs = closed === undefined ? MINUTE_MS : MINUTE_MS - (nowMs % MINUTE_MS);
    const ticks = record.release !== undefined && (closed !== undefined || record.release.phase !== "queued");
    const pollMs = refusal ? REFUSAL_POLL_MS : unaccepted ? ROUTER_POLL_MS : never;
    return Math.min(wakeMs - nowMs, pollMs, ticks ? tickMs : never);
  }

  async #converge(): Promise<Converged> {
    const { record } = this;
    const { release } = record;
    if (this.#eyes && this.#eyes.release !== `${release?.id}/${release?.version.id}`) this.#closeEyes();
    if (!release) await this.#restoreStable();
    // A release that has not begun costs no watch, and one that ends before it began has nothing to undo.
    if (!release || release.phase === "queued" || release.ending?.unbegun) return { applied: true };
    const { converger } = await this.#open();
    return release.phase === "probation" ? { applied: true } : converger.converge(record, release);
  }

  /** While the branch holds another version, what only stable uses is in no commit that a sync would apply. */
  async #restoreStable(): Promise<void> {
    if (!isBehind(this.record) || !this.#world.circumstances(this.record).synced) return;
    const { writer, signal } = this.#context;
    const { config, companions } = this.record.stable;
    for (const object of [...config, ...companions]) {
      await writer.ensure(object, { signal }).catch((error: unknown) => {
        // A refusal is in the sync's report, and must not keep the next version from being queued.
        if (!(error instanceof ClusterError) || error.transient) throw error;
      });
    }
  }

  #see(converged: Converged): Seen {
    return {
      nowMs: this.#context.clock.now(),
      watchingSinceMs: this.#watchingSinceMs,
      ...converged,
      ...(this.#eyes?.sight.seen ?? { pods: [] }),
      ...this.#world.circumstances(this.record),
      congested: !this.#context.turnstile.admits(this),
      answers: new Map(this.#errands.answers),
    };
  }

  async #open(): Promise<Eyes> {
    const { release, stable, declared } = this.record;
    if (!this.#eyes) {
      const sight = new Sight(
        this.#context.cluster,
        declared.workload,
        stable.selector ?? release?.version.selector,
        () => this.poke(),
      );
      const converger = new Converger(this.#context, sight);
      this.#eyes = { release: `${release?.id}/${release?.version.id}`, sight, converger, opened: sight.open() };
      if (this.#stopped) sight.close();
    }
    const eyes = this.#eyes;
    try {
      await eyes.opened;
    } catch (error) {
      if (this.#eyes === eyes) this.#closeEyes();
      throw error;
    }
    return eyes;
  }

  #closeEyes(): void {
    this.#eyes?.sight.close();
    this.#eyes = undefined;
  }

  async #save(next: WorkloadRecord): Promise<void> {
    this.intended = next;
    this.#lastTried = logMark(next);
    try {
      await this.#context.records.save(this.key, next, this.#context.signal);
      this.#adopt(next);
    } catch (error) {
      this.#unsure = true;
      throw error;
    } finally {
      this.intended = undefined;
    }
  }

  /** A record that was deleted under a running Belay is put back from memory. */
  async #reload(): Promise<void> {
    const { records, signal } = this.#context;
    const stored = await records.reload(this.key, signal);
    this.#unsure = false;
    if (stored) this.#adopt(stored, logMark(stored) !== this.#lastTried);
    else await this.#save(this.record);
  }

  #adopt(record: WorkloadRecord, foreign = false): void {
    // Load outlives its release only for the post-rollout hooks, which may measure under it.
    const over = this.record.release?.id;
    if (over !== record.release?.id && over !== record.farewell?.release) this.#errands.dismiss();
    this.record = record;
    this.#world.changed(this, record, foreign);
  }

  async #retire(): Promise<void> {
    await this.#context.records.remove(this.key, this.#context.signal);
    this.stop();
    this.#world.changed(this, undefined);
  }
}
