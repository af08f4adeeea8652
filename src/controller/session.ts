import { ensureInstanceKey, type StoreConfig } from "../cluster/records.ts";
import { secretReader } from "../cluster/secrets.ts";
import { createHooks } from "../hooks/runner.ts";
import type { BranchHead, SyncStatus } from "../journal/port.ts";
import type { Notifier } from "../notify/port.ts";
import type { ReleaseEntry } from "../release/model/report.ts";
import type { GitHistory } from "../release/reconciler/port.ts";
import { createReleases } from "../release/reconciler/releases.ts";
import { createSyncEngine } from "../sync/engine.ts";
import type { DesiredStateOverlay } from "../sync/port.ts";
import { runNewCommands } from "./commands.ts";
import type { SessionContext } from "./context.ts";
import { EventRecorder, isWarning } from "./events.ts";
import { Outbox } from "./outbox/outbox.ts";
import { syncStatus } from "./outbox/sync-status.ts";
import type { ControllerListener, ControllerPorts, ControllerSettings, LeaderApi } from "./port.ts";
import { HistoryReader } from "./source/history-reader.ts";
import { SourceReconciler } from "./source/source-reconciler.ts";
import type { WatchedBranch } from "./source/watched-branch.ts";
import { ControllerStateStore } from "./state-store.ts";
import { Takeovers } from "./takeovers.ts";
import { ControllerTask } from "./task.ts";

export interface SessionOptions {
  ports: ControllerPorts;
  settings: ControllerSettings;
  /** Its cluster is fenced, as is the branch's repository. */
  home: StoreConfig;
  branch: WatchedBranch;
  tell: Required<ControllerListener>;
  followsHealth: boolean;
  /** A head that was polled a moment ago. */
  fetched?: BranchHead;
}

/** Starts the engine and the releases from their records. It needs only the API server. */
export async function createReconcilers(
  {
    ports,
    settings,
    home: store,
  }: Pick<SessionOptions, "settings" | "home"> & { ports: Omit<ControllerPorts, "repository"> },
  history: GitHistory,
  signal: AbortSignal,
  takeovers?: Takeovers,
): Promise<Pick<SessionContext, "engine" | "releases"> & { start(): Promise<void> }> {
  const { clock, log, judge: createAnalyzer, exchange } = ports;
  const { namespaces, callbackUrl: callbackBase } = settings;
  const { cluster, instance } = store;
  const key = await ensureInstanceKey(store, signal);
  const readSecret = secretReader(cluster, store.namespace);
  const hooks = ports.hooks ?? createHooks({ cluster, instance, clock, log, readSecret, callbackBase, exchange });
  const releases = createReleases({ store, key, clock, log, createAnalyzer, hooks, history, namespaces });
  const overlay: DesiredStateOverlay = {
    desiredObject: (declared) =>
      takeovers?.withholds(declared) ? undefined : releases.overlay.desiredObject(declared),
    mustKeep: (object) => releases.overlay.mustKeep(object),
    onChange(changed) {
      releases.overlay.onChange(changed);
      takeovers?.onChange(changed);
    },
  };
  const engine = createSyncEngine({ store, key, overlay, clock, log, namespaces });
  const start = async (): Promise<void> => {
    await engine.start(signal);
    await releases.start(engine, signal);
  };
  return { engine, releases, start };
}

/** Everything that runs while this process leads. It ends when its signal aborts, and is never started again. */
export class LeaderSession {
  readonly #context: SessionContext;
  readonly #home: StoreConfig;
  readonly #intake: SourceReconciler;
  readonly #outbox: Outbox;
  readonly #commands: ControllerTask;
  readonly #events: EventRecorder;
  #started = false;
  notifier: Notifier | undefined;

  static async start(options: SessionOptions, signal: AbortSignal): Promise<LeaderSession> {
    const { ports, home, branch, tell } = options;
    const saved = new ControllerStateStore(home);
    await saved.load(signal);
    const memory = new HistoryReader(branch, () => saved.state.admitted?.revision);
    const { clock, log } = ports;
    const { namespaces } = options.settings;
    const changed = (): void => term.#tookOver();
    const hasRecord = (id: string): boolean => releases.statuses().some(({ workload }) => workload === id);
    const takeovers: Takeovers = new Takeovers({
      cluster: home.cluster,
      clock,
      log,
      signal,
      namespaces,
      hasRecord,
      changed,
    });
    const { engine, releases, start } = await createReconcilers(options, memory, signal, takeovers);
    const context = { clock, log, signal, branch, saved, engine, releases, takeovers, emit: tell };
    const term = new LeaderSession(context, memory, options);
    term.#listen();
    await start();
    term.#begin(ports);
    return term;
  }

  private constructor(
    context: SessionContext,
    memory: HistoryReader,
    { home, fetched, followsHealth }: SessionOptions,
  ) {
    const sync: ControllerListener["sync"] = (entry) => {
      this.notifier?.sync(entry);
      context.emit.sync(entry);
    };
    this.#context = context;
    this.#home = home;
    this.#intake = new SourceReconciler(context, memory, fetched, () => this.#outbox.recordChanges());
    this.#outbox = new Outbox(
      { ...context, emit: { ...context.emit, sync } },
      { status: () => this.status(), followsHealth, aroundPush: () => this.#findCursor() },
    );
    this.#commands = new ControllerTask({ ...context, task: "read commands", pass: () => runNewCommands(context) });
    this.#events = new EventRecorder(home, context);
  }

  get tasks(): ControllerTask[] {
    const { pollTask, syncTask } = this.#intake;
    const { saveTask, pushTask } = this.#outbox;
    return [
      pollTask,
      ...(syncTask ? [syncTask] : []),
      this.#commands,
      saveTask,
      pushTask,
      this.#events.task,
      this.#context.takeovers.task,
    ];
  }

  /** Why the watched branch has never been fetched, if it has not. */
  get firstFetchError(): unknown {
    return this.#intake.polledMs === undefined ? this.#intake.pollTask.failure?.error : undefined;
  }

  get releasing(): boolean {
    return this.#context.releases.busy() || this.#context.takeovers.busy;
  }

  get syncing(): boolean {
    return this.#context.engine.busy();
  }

  readonly api: LeaderApi = {
    statuses: () => this.#context.releases.statuses(),
    command: (command) => this.#context.releases.command(command),
    submitVerdicts: (token, verdicts) => this.#context.releases.submitVerdicts(token, verdicts),
    sync: () => this.status() ?? this.#context.saved.state.logged,
    report: () => this.#context.takeovers.addToReport(this.#context.engine.report()),
    source: () => this.#intake.source,
    sourceAt: async (revision, signal) => {
      const tip = this.#context.saved.state.admitted?.revision;
      return tip ? this.#context.branch.sourceAt(tip, revision, signal) : undefined;
    },
    exists: async (ref, signal) => (await this.#home.cluster.get(ref, { signal })) !== undefined,
    branch: () => this.#context.branch.name,
    unpushed: () => {
      const { releases, saved } = this.#context;
      return { releases: releases.outbox(), syncs: saved.state.outbox, reverts: releases.pendingReverts().length };
    },
    troubles: () => this.tasks.flatMap(({ failureMessage }) => failureMessage ?? []),
    polledMs: () => this.#intake.polledMs,
    git: (signal) => this.#context.branch.access(signal),
    idle: () =>
      !this.releasing &&
      !this.syncing &&
      !this.#outbox.hasPendingCheck &&
      this.tasks.every(({ isActive, failure }) => !isActive && !failure),
  };

  /** Undefined until the head has been synced or refused. */
  status(): SyncStatus | undefined {
    const { releases, saved } = this.#context;
    if (!this.#intake.isUpToDate) return undefined;
    const releasing = new Set(releases.statuses().flatMap(({ workload, release }) => (release ? [workload] : [])));
    return syncStatus({
      report: this.api.report(),
      rejection: this.#intake.rejection,
      releasing,
      logged: saved.state.logged,
    });
  }

  pollNow(): void {
    this.#intake.pollTask.enqueue();
    this.#commands.enqueue();
    this.#outbox.pushTask.enqueue();
  }

  /** Makes at once the entry that would be made within a second. */
  recordChanges(): void {
    this.#outbox.recordChanges();
  }

  /** For a process that is about to end. */
  async flush(): Promise<void> {
    await this.#context.engine.flush();
    await this.notifier?.flush();
  }

  #listen(): void {
    const { engine, releases, log, emit, signal } = this.#context;
    const stopReleases = releases.subscribe({
      status: (workload, status) => {
        this.notifier?.status(workload, status);
        emit.status(workload, status);
      },
      entry: (entry) => this.#entered(entry),
      workDue: (work) =>
        work === "sync" ? this.#intake.syncTask?.enqueue() : this.#started && this.#intake.pollTask.enqueue(),
    });
    const stopEngine = engine.subscribe({
      changed: () => this.#outbox.recordChangesSoon(),
      drift: (drift) => {
        log.info(drift, `repaired drift in ${drift.object}`);
        this.#outbox.recordRepair(drift);
      },
      fight: (drift) => this.#outbox.recordRepair({ ...drift, fight: true }),
    });
    const stop = (): void => {
      stopReleases();
      stopEngine();
      this.#intake.stop();
      this.#context.takeovers.stop();
      this.#outbox.stop();
    };
    signal.addEventListener("abort", stop, { once: true });
  }

  #begin(ports: ControllerPorts): void {
    const { branch, saved, releases, signal } = this.#context;
    signal.throwIfAborted();
    const name = branch.name ?? saved.state.branch ?? "HEAD";
    this.notifier = ports.notifier?.({ branch: name, source: () => this.#intake.source });
    this.notifier?.start(releases.statuses(), signal);
    this.#started = true;
    this.pollNow();
  }

  #tookOver(): void {
    if (this.#context.takeovers.hasFreedWorkload) this.#intake.pollTask.enqueue();
    this.#outbox.recordChangesSoon();
  }

  #entered(entry: ReleaseEntry): void {
    const { log, emit } = this.#context;
    const { event, revision, release, body, status } = entry;
    log[isWarning(entry) ? "warn" : "info"](
      { event, workload: status.workload, revision, release, body },
      entry.subject,
    );
    this.#events.record(entry);
    this.notifier?.entry(entry);
    emit.entry(entry);
    if (this.#started) this.#outbox.pushTask.enqueueUnlessBackingOff();
    // The workload may have entered or left the sync's account of health.
    this.#outbox.recordChangesSoon();
  }

  /** Without a cursor, a command counts as old once anything is logged after it. */
  async #findCursor(): Promise<void> {
    if (this.#context.saved.state.cursor !== undefined) return;
    if (!this.#commands.isActive) this.#commands.enqueue();
    await this.#commands.waitIdle();
  }
}
