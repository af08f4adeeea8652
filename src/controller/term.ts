import { instanceKey, type RecordsHome } from "../cluster/records.ts";
import { secretReader } from "../cluster/secrets.ts";
import { createHooks } from "../hooks/hooks.ts";
import type { Head, SyncStatus } from "../journal/port.ts";
import type { Notifier } from "../notify/port.ts";
import type { ReleaseEntry } from "../release/report.ts";
import type { Memory } from "../rollout/port.ts";
import { createReleases } from "../rollout/releases.ts";
import { createSyncEngine } from "../sync/engine.ts";
import type { Holds } from "../sync/port.ts";
import type { WatchedBranch } from "./branch.ts";
import { readCommands } from "./commands.ts";
import type { TermContext } from "./context.ts";
import { EventRecorder, isWarning } from "./events.ts";
import { Intake } from "./intake.ts";
import { GitMemory } from "./memory.ts";
import { Outbox } from "./outbox.ts";
import type { ControllerListener, ControllerPorts, ControllerSettings, Leading } from "./port.ts";
import { Saved } from "./saved.ts";
import { syncStatus } from "./sync-status.ts";
import { Takeovers } from "./takeovers.ts";
import { Worker } from "./worker.ts";

export interface TermOptions {
  ports: ControllerPorts;
  settings: ControllerSettings;
  /** Its cluster is fenced, as is the branch's repository. */
  home: RecordsHome;
  branch: WatchedBranch;
  tell: Required<ControllerListener>;
  followsHealth: boolean;
  /** A head that was polled a moment ago. */
  fetched?: Head;
}

/** Starts the engine and the releases from their records. It needs only the API server. */
export async function startReleases(
  { ports, settings, home }: Pick<TermOptions, "settings" | "home"> & { ports: Omit<ControllerPorts, "repository"> },
  memory: Memory,
  signal: AbortSignal,
  takeovers?: Takeovers,
): Promise<Pick<TermContext, "engine" | "releases"> & { start(): Promise<void> }> {
  const { clock, log, judge, exchange } = ports;
  const { namespaces, callbackUrl: callbackBase } = settings;
  const { cluster, instance } = home;
  const key = await instanceKey(home, signal);
  const readSecret = secretReader(cluster, home.namespace);
  const hooks = ports.hooks ?? createHooks({ cluster, instance, clock, log, readSecret, callbackBase, exchange });
  const releases = createReleases({ home, key, clock, log, judge, hooks, memory, namespaces });
  const holds: Holds = {
    shape: (declared) => (takeovers?.withholds(declared) ? undefined : releases.holds.shape(declared)),
    keeps: (object) => releases.holds.keeps(object),
    follow(changed) {
      releases.holds.follow(changed);
      takeovers?.follow(changed);
    },
  };
  const engine = createSyncEngine({ home, key, holds, clock, log, namespaces });
  const start = async (): Promise<void> => {
    await engine.start(signal);
    await releases.start(engine, signal);
  };
  return { engine, releases, start };
}

/** Everything that runs while this process leads. It ends when its signal aborts, and is never started again. */
export class Term {
  readonly #context: TermContext;
  readonly #home: RecordsHome;
  readonly #intake: Intake;
  readonly #outbox: Outbox;
  readonly #commands: Worker;
  readonly #events: EventRecorder;
  #started = false;
  notifier: Notifier | undefined;

  static async start(options: TermOptions, signal: AbortSignal): Promise<Term> {
    const { ports, home, branch, tell } = options;
    const saved = new Saved(home);
    await saved.load(signal);
    const memory = new GitMemory(branch, () => saved.state.admitted?.revision);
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
    const { engine, releases, start } = await startReleases(options, memory, signal, takeovers);
    const context = { clock, log, signal, branch, saved, engine, releases, takeovers, tell };
    const term = new Term(context, memory, options);
    term.#listen();
    await start();
    term.#begin(ports);
    return term;
  }

  private constructor(context: TermContext, memory: GitMemory, { home, fetched, followsHealth }: TermOptions) {
    const sync: ControllerListener["sync"] = (entry) => {
      this.notifier?.sync(entry);
      context.tell.sync(entry);
    };
    this.#context = context;
    this.#home = home;
    this.#intake = new Intake(context, memory, fetched, () => this.#outbox.review());
    this.#outbox = new Outbox(
      { ...context, tell: { ...context.tell, sync } },
      { status: () => this.status(), followsHealth, aroundPush: () => this.#findCursor() },
    );
    this.#commands = new Worker({ ...context, task: "read commands", pass: () => readCommands(context) });
    this.#events = new EventRecorder(home, context);
  }

  get workers(): Worker[] {
    const { poller, syncer } = this.#intake;
    const { saver, pusher } = this.#outbox;
    return [
      poller,
      ...(syncer ? [syncer] : []),
      this.#commands,
      saver,
      pusher,
      this.#events.worker,
      this.#context.takeovers.worker,
    ];
  }

  /** Why the watched branch has never been fetched, if it has not. */
  get unreached(): unknown {
    return this.#intake.polledMs === undefined ? this.#intake.poller.failure?.error : undefined;
  }

  get releasing(): boolean {
    return this.#context.releases.busy() || this.#context.takeovers.busy;
  }

  get syncing(): boolean {
    return this.#context.engine.busy();
  }

  readonly leading: Leading = {
    statuses: () => this.#context.releases.statuses(),
    command: (command) => this.#context.releases.command(command),
    answer: (token, verdicts) => this.#context.releases.answer(token, verdicts),
    sync: () => this.status() ?? this.#context.saved.state.logged,
    report: () => this.#context.takeovers.noted(this.#context.engine.report()),
    source: () => this.#intake.source,
    sourceAt: async (revision, signal) => {
      const tip = this.#context.saved.state.admitted?.revision;
      return tip ? this.#context.branch.sourceAt(tip, revision, signal) : undefined;
    },
    exists: async (ref, signal) => (await this.#home.cluster.get(ref, { signal })) !== undefined,
    branch: () => this.#context.branch.name,
    unpushed: () => {
      const { releases, saved } = this.#context;
      return { releases: releases.outbox(), syncs: saved.state.outbox, reverts: releases.reverts().length };
    },
    troubles: () => this.workers.flatMap(({ trouble }) => trouble ?? []),
    polledMs: () => this.#intake.polledMs,
    git: (signal) => this.#context.branch.access(signal),
    idle: () =>
      !this.releasing &&
      !this.syncing &&
      !this.#outbox.gathering &&
      this.workers.every(({ working, failure }) => !working && !failure),
  };

  /** Undefined until the head has been synced or refused. */
  status(): SyncStatus | undefined {
    const { releases, saved } = this.#context;
    if (!this.#intake.current) return undefined;
    const releasing = new Set(releases.statuses().flatMap(({ workload, release }) => (release ? [workload] : [])));
    return syncStatus({
      report: this.leading.report(),
      refusal: this.#intake.refusal,
      releasing,
      logged: saved.state.logged,
    });
  }

  wake(): void {
    this.#intake.poller.wake();
    this.#commands.wake();
    this.#outbox.pusher.wake();
  }

  /** Makes at once the entry that would be made within a second. */
  review(): void {
    this.#outbox.review();
  }

  /** For a process that is about to end. */
  async flush(): Promise<void> {
    await this.#context.engine.flush();
    await this.notifier?.flush();
  }

  #listen(): void {
    const { engine, releases, log, tell, signal } = this.#context;
    const stopReleases = releases.subscribe({
      status: (workload, status) => {
        this.notifier?.status(workload, status);
        tell.status(workload, status);
      },
      entry: (entry) => this.#entered(entry),
      due: (work) => (work === "sync" ? this.#intake.syncer?.wake() : this.#started && this.#intake.poller.wake()),
    });
    const stopEngine = engine.subscribe({
      changed: () => this.#outbox.reviewSoon(),
      drift: (drift) => {
        log.info(drift, `repaired drift in ${drift.object}`);
        this.#outbox.repaired(drift);
      },
      fight: (drift) => this.#outbox.repaired({ ...drift, fight: true }),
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
    this.wake();
  }

  #tookOver(): void {
    if (this.#context.takeovers.due) this.#intake.poller.wake();
    this.#outbox.reviewSoon();
  }

  #entered(entry: ReleaseEntry): void {
    const { log, tell } = this.#context;
    const { event, revision, release, body, status } = entry;
    log[isWarning(entry) ? "warn" : "info"](
      { event, workload: status.workload, revision, release, body },
      entry.subject,
    );
    this.#events.record(entry);
    this.notifier?.entry(entry);
    tell.entry(entry);
    if (this.#started) this.#outbox.pusher.nudge();
    // The workload may have entered or left the sync's account of health.
    this.#outbox.reviewSoon();
  }

  /** Without a cursor, a command counts as old once anything is logged after it. */
  async #findCursor(): Promise<void> {
    if (this.#context.saved.state.cursor !== undefined) return;
    if (!this.#commands.working) this.#commands.wake();
    await this.#commands.rested();
  }
}
