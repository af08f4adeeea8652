import { backoffMs } from "../../base/clock.ts";
import type { KubeObject } from "../../base/object.ts";
import { ClusterError } from "../../cluster/port.ts";
import { Agenda } from "../agenda.ts";
import { DriftBackoff } from "../drift/backoff.ts";
import { UnservedKindError } from "../kinds.ts";
import type { Drift, SyncListener } from "../report.ts";
import type { RevisionSyncState } from "../revision-state.ts";
import type { Applier, ApplyOutcome, SyncDeps, WriteNeed } from "./applier.ts";
import { describeApplyError } from "./errors.ts";
import { type DeclaredEntry, nameOf } from "./object-index.ts";

export interface ObjectReconcilerHost {
  signal: AbortSignal;
  /** Undefined while there is nothing to keep the cluster equal to. */
  state(): RevisionSyncState | undefined;
  emit(call: (listener: SyncListener) => void): void;
  /** An object was written, or its refusal has come or gone, outside any pass. */
  progressed(): void;
}

/** Long enough for the reply to Belay's own write, or a new autoscaler, to explain what a watch has shown. */
const REPAIR_DELAY_MS = 200;
const FIRST_RETRY_MS = 1000;
/** For what others may put right at any time: an outage, a missing kind or namespace. */
const LONGEST_RETRY_MS = 30_000;
/** For what most likely needs another commit. */
const LONGEST_REFUSED_RETRY_MS = 600_000;

/** Looks after single objects: applies them for a pass, retries them, and repairs their drift. */
export class ObjectReconciler {
  readonly #known: SyncDeps;
  readonly #applier: Applier;
  readonly #host: ObjectReconcilerHost;
  /** Apart, so that retries which each wait for a dead webhook never hold up a repair. */
  readonly #retries: Agenda;
  readonly #repairs: Agenda;
  readonly #fights = new DriftBackoff();

  constructor(known: SyncDeps, applier: Applier, host: ObjectReconcilerHost) {
    this.#known = known;
    this.#applier = applier;
    this.#host = host;
    this.#retries = new Agenda(known.clock, known.log);
    this.#repairs = new Agenda(known.clock, known.log);
  }

  /** A new commit may have brought what a refused object lacked, but it does not end an outage. */
  isBackingOff(standing: RevisionSyncState, [key, { object }]: DeclaredEntry, newRevision: boolean): boolean {
    const refusal = standing.failures.get(key);
    if (refusal) return this.#retries.has(key) && (refusal.transient || !newRevision);
    const fighting = this.#fights.pauseMs(key, this.#known.clock.now()) > 0;
    return fighting && this.#applier.isPrepared(object) && this.#applier.writeNeeded(object) === "repair";
  }

  async reconcile(standing: RevisionSyncState, [key, declared]: DeclaredEntry, only?: WriteNeed): Promise<void> {
    const { signal } = this.#host;
    const latest = (): KubeObject => this.#host.state()?.source.objects.get(key)?.object ?? declared.object;
    try {
      const outcome = await this.#applier.apply(latest, { signal, only, bulk: true });
      this.#retries.drop(key);
      standing.failures.delete(key);
      if (outcome?.need === "repair") this.#repaired(key, outcome.drift);
      else if (outcome) standing.written[outcome.created ? "created" : "changed"].add(nameOf(declared));
    } catch (error) {
      signal.throwIfAborted();
      this.#refuse(standing, [key, declared], error);
    }
  }

  /** A release has written the object, and may have repaired it on the way. */
  recordEnsured(key: string, { drift }: ApplyOutcome): void {
    this.#host.state()?.failures.delete(key);
    if (drift) this.#repaired(key, drift);
    this.#host.progressed();
  }

  /** The object has changed in the cluster, by its key there. */
  checkForDrift(keyInCluster: string): void {
    const [key] = this.#drifted(keyInCluster) ?? [];
    if (key === undefined) return;
    const pauseMs = this.#fights.pauseMs(key, this.#known.clock.now());
    this.#repairs.plan(key, Math.max(REPAIR_DELAY_MS, pauseMs), async () => {
      const [standing, item] = [this.#host.state(), this.#drifted(keyInCluster)];
      if (!standing || !item) return;
      await this.reconcile(standing, item, "repair");
      this.#host.progressed();
    });
  }

  close(): void {
    this.#retries.close();
    this.#repairs.close();
  }

  #drifted(keyInCluster: string): DeclaredEntry | undefined {
    const standing = this.#host.state();
    const applied = this.#known.inventory.entries.get(keyInCluster)?.digest !== undefined;
    const item = applied ? standing?.find(keyInCluster) : undefined;
    if (!item || standing?.failures.has(item[0])) return undefined;
    const { object } = item[1];
    return this.#applier.isPrepared(object) && this.#applier.writeNeeded(object) === "repair" ? item : undefined;
  }

  #repaired(key: string, drift: Drift | undefined): void {
    if (!drift) return;
    const round = this.#fights.recordRepair(key, this.#known.clock.now());
    if (round === "calm") this.#host.emit((listener) => listener.drift?.(drift));
    if (round === "begun") this.#host.emit((listener) => listener.fight?.(drift));
  }

  #refuse(standing: RevisionSyncState, [key, declared]: DeclaredEntry, error: unknown): void {
    const before = standing.failures.get(key);
    const why = describeApplyError(error, declared);
    const attempts = (before?.attempts ?? 0) + 1;
    const transient = error instanceof ClusterError && error.transient;
    standing.failures.set(key, { ...why, declared, attempts, transient });
    if (why.reason !== before?.reason) this.#known.log.warn({ object: nameOf(declared) }, `not applied: ${why.reason}`);

    const missing = error instanceof UnservedKindError || (error instanceof ClusterError && error.status === 404);
    const mostMs = transient || missing ? LONGEST_RETRY_MS : LONGEST_REFUSED_RETRY_MS;
    this.#retries.drop(key);
    this.#retries.plan(key, backoffMs(attempts - 1, FIRST_RETRY_MS, mostMs), () => this.#retry(key));
  }

  async #retry(key: string): Promise<void> {
    const standing = this.#host.state();
    const refusal = standing?.failures.get(key);
    if (!standing || !refusal) return;
    await this.reconcile(standing, [key, refusal.declared]);
    if (standing.failures.get(key)?.reason !== refusal.reason) this.#host.progressed();
  }
}
