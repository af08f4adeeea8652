import { setMaxListeners } from "node:events";
import { backoffMs } from "../base/clock.ts";
import { describeRef, type KubeObject, keyOf, type ObjectRef } from "../base/object.ts";
import { describeError } from "../base/problem.ts";
import { ClusterError } from "../cluster/port.ts";
import { Agenda } from "./agenda.ts";
import { Applier, type SyncDeps } from "./apply/applier.ts";
import { Autoscalers } from "./apply/autoscalers.ts";
import { ObjectIndex } from "./apply/object-index.ts";
import { ObjectReconciler } from "./apply/object-reconciler.ts";
import { applyDue } from "./apply/pass.ts";
import type { SyncOptions } from "./context.ts";
import { LiveObjects, type LiveSummary } from "./drift/live-objects.ts";
import { Inventory, refFrom } from "./inventory/inventory.ts";
import { KeyedMutex } from "./keyed-mutex.ts";
import { kindId, ServedKinds } from "./kinds.ts";
import type { EnsureOptions, SyncEngine, SyncRequest } from "./port.ts";
import { Pruner } from "./prune/pruner.ts";
import type { SyncListener, SyncReport } from "./report.ts";
import { RevisionSyncState } from "./revision-state.ts";

const PASS = "pass";
const SAVE = "save";
/** Lets the events of one change arrive together. */
const DEBOUNCE_MS = 50;
const SAVE_AFTER_MS = 1000;

export function createSyncEngine(setup: SyncOptions): SyncEngine {
  return new Engine(setup);
}

class Engine implements SyncEngine {
  readonly #known: SyncDeps;
  readonly #applier: Applier;
  readonly #survey: ObjectIndex;
  readonly #pruner: Pruner;
  readonly #tender: ObjectReconciler;
  readonly #agenda: Agenda;
  readonly #passes = new KeyedMutex();
  readonly #listeners = new Set<SyncListener>();
  readonly #stop = new AbortController();
  /** What `ensure` was given while no commit is loaded, so that a deletion which the watch shows late is mended. */
  readonly #fallbacks = new Map<string, KubeObject>();
  #standing: RevisionSyncState | undefined;
  /** The last standing whose first pass has ended: until then it would count old objects as applied. */
  #reported: RevisionSyncState | undefined;
  #suspendedAt: string | undefined;
  /** A wave waits for something that is still progressing. */
  #hopeful = false;
  #pruneBlocked = false;
  #failedPasses = 0;
  #departures = 0;

  constructor(setup: SyncOptions) {
    const { home, clock, log, namespaces } = setup;
    const inventory = new Inventory(home, (key) => this.#survey.invalidate(key));
    const passSoon = (): void => this.#passAfter(DEBOUNCE_MS);
    this.#known = {
      ...setup,
      inventory,
      kinds: new ServedKinds(home.cluster),
      locks: new KeyedMutex(),
      autoscalers: new Autoscalers(home.cluster, { log, perNamespace: namespaces !== undefined, released: passSoon }),
      live: new LiveObjects(setup, {
        apiVersionOf: (key) => inventory.entries.get(key)?.apiVersion,
        changed: (key, before, after) => this.#sighted(key, before, after),
      }),
    };
    this.#agenda = new Agenda(clock, log);
    this.#applier = new Applier(this.#known);
    this.#survey = new ObjectIndex(this.#known, this.#applier);
    setup.overlay.onChange?.((key) => this.#survey.invalidate(key));
    this.#pruner = new Pruner(this.#known, passSoon);
    this.#tender = new ObjectReconciler(this.#known, this.#applier, {
      signal: this.#stop.signal,
      state: () => (this.#suspendedAt ? undefined : this.#standing),
      emit: (call) => this.#tell(call),
      progressed: () => {
        this.#saveSoon();
        this.#progressed();
      },
    });
    setMaxListeners(0, this.#stop.signal);
  }

  async start(signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    signal.addEventListener("abort", () => this.#close(signal.reason), { once: true });
    await this.#known.inventory.load(this.#stop.signal);
    this.#followEarly();
  }

  async sync(request: SyncRequest): Promise<SyncReport> {
    this.#fallbacks.clear();
    this.#suspendedAt = request.source.settings.suspend ? request.revision : undefined;
    if (this.#suspendedAt) return this.#suspendedReport(request.revision);
    const before = this.#standing;
    const standing = new RevisionSyncState(request, this.#known, this.#applier, this.#survey, before);
    this.#standing = standing;
    if (before?.source !== request.source)
      this.#known.autoscalers.setDeclared(this.#survey.autoscalers(request.source));
    await this.#pass(standing, before?.request.revision !== request.revision);
    return standing.report();
  }

  async ensure(fallback: KubeObject, options: EnsureOptions = {}): Promise<KubeObject | undefined> {
    const key = keyOf(fallback);
    if (!this.#standing && !this.#suspendedAt) this.#fallbacks.set(key, fallback);
    const latest = (): KubeObject => this.#standing?.source.objects.get(key)?.object ?? fallback;
    this.#stop.signal.throwIfAborted();
    const outcome = await this.#applier.apply(latest, { ...options, signal: options.signal ?? this.#stop.signal });
    if (outcome) this.#tender.recordEnsured(key, outcome);
    return outcome?.object;
  }

  report(): SyncReport | undefined {
    return this.#suspendedAt ? this.#suspendedReport(this.#suspendedAt) : this.#reported?.report();
  }

  busy(): boolean {
    const waits = this.#hopeful && !this.#suspendedAt;
    const passDue = this.#agenda.has(PASS) && this.#failedPasses === 0;
    return waits || passDue || !this.#passes.idle || !this.#known.locks.idle;
  }

  flush(): Promise<void> {
    this.#agenda.drop(SAVE);
    return this.#known.inventory.flush(this.#stop.signal);
  }

  subscribe(listener: SyncListener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  #close(reason: unknown): void {
    this.#stop.abort(reason);
    for (const part of [this.#agenda, this.#tender, this.#pruner, this.#known.live, this.#known.autoscalers]) {
      part.close();
    }
  }

  #suspendedReport(revision: string): SyncReport {
    const counts = { declared: 0, applied: 0, healthy: 0 };
    const notes = { progressing: [], failed: [], refused: [], waiting: [], held: [], lingering: [] };
    const written = { created: [], changed: [], pruned: [] };
    return { ...counts, ...notes, ...this.#reported?.report(), ...written, revision, suspended: true };
  }

  #pass(standing: RevisionSyncState, newRevision: boolean): Promise<void> {
    const current = (): boolean => this.#standing === standing && !this.#suspendedAt;
    return this.#passes.run(PASS, async () => {
      if (!current()) return;
      this.#agenda.drop(PASS);
      let failed = true;
      try {
        failed = await this.#applyAndPrune(standing, newRevision, current);
      } finally {
        if (failed) this.#passAfter(backoffMs(this.#failedPasses, 1000, 60_000));
        this.#failedPasses = failed ? this.#failedPasses + 1 : 0;
      }
    });
  }

  /** Resolves to whether a deletion failed. */
  async #applyAndPrune(state: RevisionSyncState, newRevision: boolean, isCurrent: () => boolean): Promise<boolean> {
    const { signal } = this.#stop;
    const { source, confirmed = [] } = state.request;
    this.#pruner.findCandidates(source, confirmed);
    this.#hopeful = await applyDue({
      ...{ deps: this.#known, applier: this.#applier, index: this.#survey, state, isCurrent, signal },
      isBackingOff: (item) => this.#tender.isBackingOff(state, item, newRevision),
      reconcile: (item) => this.#tender.reconcile(state, item),
    });
    this.#pruneBlocked = false;
    const blockedReason = (ref: ObjectRef): string | undefined => {
      const reason = state.blocksPrune(ref);
      this.#pruneBlocked ||= reason !== undefined;
      return reason;
    };
    const { pruned, failed, ...left } = await this.#pruner.prune({ source, blockedReason, isCurrent, signal });
    for (const name of pruned) state.written.pruned.add(name);
    state.pruning = left;
    await this.flush();
    this.#followOnlyInventory();
    this.#reported = state;
    return failed;
  }

  /** Lists what the first pass will need while git is still being read. What fails here fails again in that pass. */
  #followEarly(): void {
    const { inventory, live, namespaces } = this.#known;
    const samples = new Map<string, ObjectRef>();
    for (const [key, entry] of inventory.entries) {
      const ref = refFrom(key, entry);
      if (!ref.namespace || (namespaces?.includes(ref.namespace) ?? true))
        samples.set(`${kindId(ref)} ${namespaces && ref.namespace}`, ref);
    }
    for (const ref of samples.values()) live.ensureWatching(ref).catch(() => undefined);
  }

  /** A watch on a kind whose CRD has gone would otherwise fail for ever. */
  #followOnlyInventory(): void {
    const { inventory, live } = this.#known;
    if (inventory.removals === this.#departures) return;
    this.#departures = inventory.removals;
    live.watchOnly([...inventory.entries].map(([key, entry]) => refFrom(key, entry)));
  }

  #passAfter(delayMs: number): void {
    this.#agenda.plan(PASS, delayMs, async () => {
      if (this.#standing) await this.#pass(this.#standing, false);
      this.#tell((listener) => listener.changed?.());
    });
  }

  #saveSoon(attempt = 0): void {
    this.#agenda.plan(SAVE, backoffMs(attempt, SAVE_AFTER_MS, 60_000), () =>
      this.flush().catch((error) => {
        if (error instanceof ClusterError) this.#saveSoon(attempt + 1);
        throw error;
      }),
    );
  }

  /** Something has been applied or has become healthy, for which a wave or a deletion may have been waiting. */
  #progressed(): void {
    const standing = this.#standing;
    if (standing && (standing.waiting.size > 0 || this.#pruneBlocked)) this.#passAfter(DEBOUNCE_MS);
    this.#tell((listener) => listener.changed?.());
  }

  #sighted(key: string, before: LiveSummary | undefined, after: LiveSummary | undefined): void {
    this.#survey.invalidate(key);
    const entry = this.#known.inventory.entries.get(key);
    if (!entry || this.#stop.signal.aborted) return;
    const fallback = this.#fallbacks.get(key);
    if (fallback && !after) this.#agenda.plan(key, DEBOUNCE_MS, async () => void (await this.ensure(fallback)));
    if (entry.fate && before && before.prune !== (after ? after.prune : null)) this.#passAfter(DEBOUNCE_MS);
    else if (!entry.fate) this.#tender.checkForDrift(key);
    const health = after?.health;
    if (before?.health.state === health?.state && before?.health.reason === health?.reason) return;
    if (before && health) this.#tell((listener) => listener.health?.(describeRef(refFrom(key, entry)), health));
    if (before?.health.state === health?.state) this.#tell((listener) => listener.changed?.());
    else this.#progressed();
  }

  #tell(call: (listener: SyncListener) => void): void {
    for (const listener of this.#listeners) {
      try {
        call(listener);
      } catch (error) {
        this.#known.log.error(`a listener of the sync failed: ${describeError(error)}`);
      }
    }
  }
}
