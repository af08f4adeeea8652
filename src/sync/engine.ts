// The sync engine keeps the cluster equal to one commit. It works in passes: each pass applies the objects that differ
// and then prunes. Between passes, watches trigger drift repairs and further passes.

import { setMaxListeners } from "node:events";
import { describeRef, type KubeObject, keyOf } from "../base/object.ts";
import { describeError, Problem } from "../base/problem.ts";
import { type Backoff, WorkQueue } from "../base/work-queue.ts";
import { Applier } from "./apply/applier.ts";
import { Autoscalers } from "./apply/autoscalers.ts";
import { ObjectIndex } from "./apply/object-index.ts";
import { ObjectReconciler } from "./apply/object-reconciler.ts";
import { applyDue } from "./apply/pass.ts";
import type { SyncDeps } from "./context.ts";
import { InventoryWatches } from "./drift/inventory-watches.ts";
import { LiveObjects, type LiveSummary } from "./drift/live-objects.ts";
import { Gates, isLeftToRunner } from "./gates.ts";
import { Inventory, refFrom } from "./inventory/inventory.ts";
import { UnitLabeller } from "./inventory/unit-labeller.ts";
import { KeyedMutex } from "./keyed-mutex.ts";
import { ServedKinds } from "./kinds.ts";
import { startManualSync } from "./manual-sync.ts";
import type { SyncOptions } from "./options.ts";
import type {
  EnsureOptions,
  ManualSync,
  ObjectState,
  ReleaseBlocker,
  SyncEngine,
  SyncRequest,
  TestResult,
  WaveBlocker,
} from "./port.ts";
import { Drains } from "./prune/drains.ts";
import { type PruneRequest, Pruner } from "./prune/pruner.ts";
import { wouldSwitchToNothing } from "./prune/service-switch.ts";
import type { SyncView } from "./readiness.ts";
import { type SyncListener, type SyncReport, suspendedReport } from "./report.ts";
import { RevisionSyncState } from "./revision-state.ts";
import { SlowKinds } from "./slow-kinds.ts";
import { findWaveBlocker } from "./wave-blocker.ts";

const PASS = "pass";
const SAVE = "save";
/** The watch events of one change usually arrive within this time, and can then be handled together. */
const DEBOUNCE_MS = 50;
const SAVE_DELAY_MS = 1000;
const BACKOFF: Backoff = { firstMs: 1000, maxMs: 60_000 };

export function createSyncEngine(options: SyncOptions): SyncEngine {
  return new Engine(options);
}

class Engine implements SyncEngine {
  readonly #deps: SyncDeps;
  readonly #applier: Applier;
  readonly #index: ObjectIndex;
  readonly #pruner: Pruner;
  readonly #drains: Drains;
  readonly #gates: Gates;
  readonly #unitLabeller: UnitLabeller;
  readonly #inventoryWatches: InventoryWatches;
  readonly #reconciler: ObjectReconciler;
  /** Its only key is `PASS`. `sync` also runs passes directly, so `#passLock` keeps passes from overlapping. */
  readonly #passQueue: WorkQueue;
  readonly #passLock = new KeyedMutex();
  /** Its only key is `SAVE`, which saves the inventory after writes that were made outside a pass. */
  readonly #saveQueue: WorkQueue;
  /** The keys of `#fallbacks` whose objects have been deleted and must be created again. */
  readonly #recreateQueue: WorkQueue;
  readonly #listeners = new Set<SyncListener>();
  readonly #stop = new AbortController();
  /** The objects that `ensure` was given while no commit is loaded. Drift repair cannot see these without a commit. */
  readonly #fallbacks = new Map<string, KubeObject>();
  #state: RevisionSyncState | undefined;
  /** The newest state whose first pass has ended. An earlier report would count outdated objects as applied. */
  #reported: RevisionSyncState | undefined;
  #suspendedRevision: string | undefined;
  #pruneBlocked = false;

  constructor(options: SyncOptions) {
    const { store, clock, log, namespaces, overlay } = options;
    const inventory = new Inventory(store, (key) => this.#index.invalidate(key));
    const passSoon = (): void => this.#passSoon();
    const slowKinds = new SlowKinds(clock, passSoon);
    this.#drains = new Drains(store.cluster, clock, {
      isApplied: (object) => this.#applier.writeNeeded(object) !== "change",
      onPinChange: (key) => this.#index.invalidate(key),
      passSoon,
    });
    this.#deps = {
      ...options,
      overlay: {
        desiredObject: (declared) => this.#drains.withPin(declared, overlay.desiredObject(declared)),
        mustKeep: (key) => overlay.mustKeep(key),
        mayChange: (key) => overlay.mayChange?.(key) === true,
        releaseOf: (key) => overlay.releaseOf?.(key),
        onChange: overlay.onChange?.bind(overlay),
      },
      isLeftAlone: (declared) => isLeftToRunner(this.#deps, this.#applier, declared),
      holdsBack: (key, need) => this.#gates.holdsBack(key, need),
      declared: (key) => this.#state?.source.objects.get(key),
      inventory,
      kinds: new ServedKinds(store.cluster, slowKinds),
      slowKinds,
      locks: new KeyedMutex(),
      autoscalers: new Autoscalers(store.cluster, {
        log,
        perNamespace: namespaces !== undefined,
        onUnscaled: passSoon,
        slowKinds,
      }),
      live: new LiveObjects(options, slowKinds, {
        apiVersionOf: (key) => inventory.entries.get(key)?.apiVersion,
        changed: (key, before, after) => this.#onLiveChange(key, before, after),
      }),
    };
    const warn = (error: unknown, work: string): void => log.warn({ work }, describeError(error));
    const queueOptions = { clock, signal: this.#stop.signal, backoff: BACKOFF, onError: warn };
    this.#passQueue = new WorkQueue({
      ...queueOptions,
      // `#pass` requests its own retry and resets its own back-off, because `sync` calls it too.
      process: () => this.#queuedPass().catch((error) => void (this.#stop.signal.aborted || warn(error, PASS))),
      hasRecovered: () => false,
    });
    this.#saveQueue = new WorkQueue({ ...queueOptions, process: () => this.flush() });
    this.#recreateQueue = new WorkQueue({ ...queueOptions, concurrency: 8, process: (key) => this.#recreate(key) });
    this.#inventoryWatches = new InventoryWatches(this.#deps);
    this.#applier = new Applier(this.#deps);
    this.#index = new ObjectIndex(this.#deps, this.#applier);
    overlay.onChange?.((key) => {
      this.#index.invalidate(key);
      if (this.#gates.noteReleaseChange(key)) this.#onProgress();
    });
    this.#pruner = new Pruner(this.#deps, this.#drains, passSoon);
    this.#unitLabeller = new UnitLabeller(inventory, (object) => this.#applier.keyInCluster(object));
    const onProgress = (): void => {
      this.#saveQueue.enqueueAfter(SAVE, SAVE_DELAY_MS);
      this.#onProgress();
    };
    const view = (): SyncView | undefined =>
      this.#state && !this.#suspendedRevision ? this.#viewOf(this.#state) : undefined;
    this.#gates = new Gates(this.#deps, this.#applier, { signal: this.#stop.signal, view, onProgress });
    this.#reconciler = new ObjectReconciler(this.#deps, this.#applier, {
      signal: this.#stop.signal,
      state: () => (this.#suspendedRevision ? undefined : this.#state),
      emit: (call) => this.#emit(call),
      onProgress,
    });
    setMaxListeners(0, this.#stop.signal);
  }

  async start(signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    signal.addEventListener("abort", () => this.#close(signal.reason), { once: true });
    await Promise.all([this.#deps.inventory, this.#gates.planner.records].map((part) => part.load(this.#stop.signal)));
    this.#inventoryWatches.start();
  }

  async sync(request: SyncRequest): Promise<SyncReport> {
    this.#fallbacks.clear();
    this.#suspendedRevision = request.source.settings.suspend ? request.revision : undefined;
    if (this.#suspendedRevision) return this.#suspendedReport(request.revision);
    const before = this.#state;
    const state = new RevisionSyncState(request, this.#deps, this.#applier, this.#index, before);
    this.#state = state;
    this.#gates.setSource(request.source);
    if (before?.source !== request.source) this.#deps.autoscalers.setDeclared(this.#index.autoscalers(request.source));
    await this.#pass(state, before?.request.revision !== request.revision);
    return this.#reportOn(state);
  }

  async syncNow(request: ManualSync): Promise<{ done: boolean; message: string }> {
    const state = this.#state;
    if (this.#suspendedRevision) return { done: false, message: "Settings suspend syncing." };
    if (!state) return { done: false, message: "No commit has been accepted yet." };
    const outcome = await startManualSync(this.#gates, state.source, request, this.#stop.signal);
    if (outcome.done) await this.#pass(this.#state ?? state, true);
    this.#emit((listener) => listener.changed?.());
    return outcome;
  }

  async ensure(fallback: KubeObject, options: EnsureOptions = {}): Promise<KubeObject | undefined> {
    const key = keyOf(fallback);
    if (!this.#state && !this.#suspendedRevision) this.#fallbacks.set(key, fallback);
    const latest = (): KubeObject => this.#state?.source.objects.get(key)?.object ?? fallback;
    this.#stop.signal.throwIfAborted();
    const signal = options.signal ?? this.#stop.signal;
    const source = fallback.kind === "Service" ? this.#state?.source : undefined;
    if (source && (await wouldSwitchToNothing(this.#deps, source, key, signal))) return undefined;
    const outcome = await this.#applier.apply(latest, { ...options, signal });
    if (outcome) this.#reconciler.recordEnsured(key, outcome);
    return outcome?.object;
  }

  waveBlocker(wave: number, counts: (object: KubeObject) => boolean, workload = ""): WaveBlocker | undefined {
    const state = this.#state;
    return state && findWaveBlocker(this.#viewOf(state), wave, counts, state.source.objects.get(workload)?.unit);
  }

  releaseBlocker(workload: string): ReleaseBlocker | undefined {
    return this.#gates.releaseBlocker(workload);
  }

  async runTests(workload: string, callId: string, signal: AbortSignal): Promise<TestResult> {
    if (!this.#state) throw new Problem("no commit is loaded, so the tests are not known yet");
    return this.#gates.runTests(workload, callId, signal);
  }

  report(): SyncReport | undefined {
    if (this.#suspendedRevision) return this.#suspendedReport(this.#suspendedRevision);
    return this.#reported && this.#reportOn(this.#reported);
  }

  stateOf(declared: KubeObject): ObjectState {
    return this.#applier.stateOf(declared);
  }

  busy(): boolean {
    const isWaiting =
      (this.#state?.awaitsHealth || this.#state?.awaitsAnswers || this.#gates.runner.busy || this.#drains.busy) &&
      !this.#suspendedRevision;
    const passDue = this.#passQueue.has(PASS) && this.#passQueue.failures(PASS) === 0;
    return isWaiting || passDue || !this.#passLock.idle || !this.#deps.locks.idle;
  }

  flush(): Promise<void> {
    this.#saveQueue.cancel(SAVE);
    return this.#deps.inventory.flush(this.#stop.signal);
  }

  subscribe(listener: SyncListener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  #close(reason: unknown): void {
    this.#stop.abort(reason);
    for (const part of [this.#pruner, this.#deps.live, this.#deps.autoscalers]) part.close();
  }

  #viewOf(state: RevisionSyncState): SyncView {
    return { deps: this.#deps, applier: this.#applier, index: this.#index, state };
  }

  #reportOn(state: RevisionSyncState): SyncReport {
    return state.report(this.#gates.notes(state));
  }

  #suspendedReport(revision: string): SyncReport {
    return suspendedReport(revision, this.#reported && this.#reportOn(this.#reported));
  }

  #pass(state: RevisionSyncState, isNewRevision: boolean): Promise<void> {
    const isCurrent = (): boolean => this.#state === state && !this.#suspendedRevision;
    return this.#passLock.run(PASS, async () => {
      if (!isCurrent()) return;
      this.#passQueue.cancel(PASS);
      let failed = true;
      try {
        failed = await this.#applyAndPrune(state, isNewRevision, isCurrent);
      } finally {
        if (failed) this.#passQueue.retry(PASS);
        else this.#passQueue.resetBackoff(PASS);
      }
    });
  }

  /** Resolves to true if a delete request or the planning of hooks failed, in which case the pass must be retried. */
  async #applyAndPrune(state: RevisionSyncState, isNewRevision: boolean, isCurrent: () => boolean): Promise<boolean> {
    const { signal } = this.#stop;
    const { source, confirmed = [] } = state.request;
    const [gates, view] = [this.#gates, this.#viewOf(state)];
    this.#pruner.findCandidates(source, confirmed);
    const [isPlanned] = await Promise.all([gates.planner.plan(state.request), gates.units.load(source, signal)]);
    await applyDue({
      ...{ ...view, isCurrent, signal },
      onPrepared: () => gates.units.refresh(),
      isBackingOff: (item) => this.#reconciler.isBackingOff(state, item, isNewRevision),
      reconcile: (item) => this.#reconciler.reconcile(state, item),
    });
    state.hasApplied = true;
    this.#unitLabeller.label(source);
    gates.runner.wakeAll();
    this.#pruneBlocked = false;
    const holdOn: PruneRequest["holdOn"] = (key, ref) => {
      const reason = state.blocksPrune(ref, this.#deps.inventory.entries.get(key)?.unit);
      const hold = gates.holdOnPrune(view, key) ?? (reason ? { by: "object" as const, reason } : undefined);
      this.#pruneBlocked ||= hold !== undefined;
      return hold;
    };
    const { pruned, failed, ...notPruned } = await this.#pruner.prune({ source, holdOn, isCurrent, signal });
    for (const name of pruned) state.written.pruned.add(name);
    state.pruning = notPruned;
    await this.flush();
    this.#inventoryWatches.stopUnused();
    if (isCurrent()) await gates.units.dropUsedApprovals(view, signal);
    if (isCurrent() && gates.hasOpened(view)) this.#passSoon();
    this.#reported = state;
    return failed || !isPlanned;
  }

  async #queuedPass(): Promise<void> {
    if (this.#state) await this.#pass(this.#state, false);
    this.#emit((listener) => listener.changed?.());
  }

  #passSoon(): void {
    this.#passQueue.enqueueAfter(PASS, DEBOUNCE_MS);
  }

  async #recreate(key: string): Promise<void> {
    const fallback = this.#fallbacks.get(key);
    if (fallback) await this.ensure(fallback);
  }

  /** Called when an object has been applied or its health has changed, which may unblock a wave or a deletion. */
  #onProgress(): void {
    const state = this.#state;
    const waits = state && state.waiting.size + state.holds.size > 0;
    if (waits || this.#pruneBlocked || this.#pruner.waitsForSuccessor || this.#gates.units.hasApprovals)
      this.#passSoon();
    this.#gates.runner.wakeAll();
    this.#emit((listener) => listener.changed?.());
  }

  #onLiveChange(key: string, before: LiveSummary | undefined, after: LiveSummary | undefined): void {
    this.#index.invalidate(key);
    const entry = this.#deps.inventory.entries.get(key);
    if (!entry || this.#stop.signal.aborted) return;
    if (!after && this.#fallbacks.has(key)) this.#recreateQueue.enqueueAfter(key, DEBOUNCE_MS);
    // An object that waits to be pruned needs a new decision when it disappears or its `belay/prune` annotation
    // changes.
    if (entry.pruneState && before && (!after || before.prune !== after.prune)) this.#passSoon();
    else if (this.#state?.holds.get(key)?.need === "repair") this.#passSoon();
    else if (!entry.pruneState) this.#reconciler.checkForDrift(key);
    const health = after?.health;
    if (before?.health.state === health?.state && before?.health.reason === health?.reason) return;
    if (before && health) this.#emit((listener) => listener.health?.(describeRef(refFrom(key, entry)), health));
    if (before?.health.state === health?.state) this.#emit((listener) => listener.changed?.());
    else this.#onProgress();
  }

  #emit(call: (listener: SyncListener) => void): void {
    for (const listener of this.#listeners) {
      try {
        call(listener);
      } catch (error) {
        this.#deps.log.error(`a sync listener failed: ${describeError(error)}`);
      }
    }
  }
}
