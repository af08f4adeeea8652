import { sleep } from "../../base/clock.ts";
import { shortRevision } from "../../base/text.ts";
import type { SyncEntry, SyncStatus } from "../../journal/port.ts";
import { type SessionContext, timed } from "../context.ts";
import { ControllerTask } from "../task.ts";
import { healthChanged, outcomeChanged } from "./sync-status.ts";

/** What changes by itself within this time shares one commit. */
const DEBOUNCE_MS = 1000;
/** When this many entries come during one push, the next waits for more, or git would run without a break. */
const BATCH_THRESHOLD = 3;
const BATCH_DELAY_MS = 2000;
/** Sync entries kept while git is down. Beyond it the oldest go, or the record could no longer be saved. */
const MAX_QUEUED_ENTRIES = 500;
const MAX_REPAIRS = 200;

type Repair = NonNullable<SyncEntry["repaired"]>[number];

export interface OutboxOptions {
  /** Undefined while it is about to change. */
  status(): SyncStatus | undefined;
  /** False where a change of health alone must not be written. */
  followsHealth: boolean;
  /** Runs before and after each push. */
  aroundPush(): Promise<void>;
}

/** Makes the sync's log entries, and takes them and the releases' to git. Entries are saved before they are pushed. */
export class Outbox {
  readonly #context: SessionContext;
  readonly #options: OutboxOptions;
  /** Apart from the pusher, so that an entry is saved though git hangs. */
  readonly saveTask: ControllerTask;
  readonly pushTask: ControllerTask;
  readonly #repaired = new Map<string, Repair>();
  #cancelGathering: (() => void) | undefined;
  #reviewed = false;

  constructor(context: SessionContext, options: OutboxOptions) {
    this.#context = context;
    this.#options = options;
    this.saveTask = new ControllerTask({
      ...context,
      task: "save the sync's record",
      pass: () => context.saved.save(context.signal),
    });
    this.pushTask = new ControllerTask({ ...context, task: "push the release log", pass: () => this.#push() });
  }

  get hasPendingCheck(): boolean {
    return this.#cancelGathering !== undefined;
  }

  stop(): void {
    this.#cancelGathering?.();
    this.#cancelGathering = undefined;
  }

  recordRepair(repair: Repair): void {
    const earlier = this.#repaired.get(repair.object);
    const fields = [...new Set([...(earlier?.fields ?? []), ...repair.fields])];
    if (earlier || this.#repaired.size < MAX_REPAIRS)
      this.#repaired.set(repair.object, { ...earlier, ...repair, fields });
    this.recordChangesSoon();
  }

  recordChangesSoon(): void {
    if (this.#context.signal.aborted) return;
    this.#cancelGathering ??= this.#context.clock.after(DEBOUNCE_MS, () => this.recordChanges());
  }

  /** Makes an entry if there is news. */
  recordChanges(): void {
    this.stop();
    const status = this.#context.signal.aborted ? undefined : this.#options.status();
    if (!status) return;
    const { logged } = this.#context.saved.state;
    if (!this.#reviewed && status.revision === logged?.revision && status.state === logged.state) {
      const { revision, state, objects } = status;
      this.#context.log.info({ revision, objects }, `${state} ${shortRevision(revision)}, as before this term`);
    }
    this.#reviewed = true;
    const health = logged && this.#options.followsHealth && healthChanged(logged, status);
    const written = status.revision === logged?.revision || status.state !== "synced" ? undefined : this.#written();
    if (health || outcomeChanged(logged, status)) this.#add({ status, written });
    if (this.#repaired.size === 0) return;
    const repaired = [...this.#repaired.values()];
    this.#repaired.clear();
    this.#add({ status: this.#context.saved.state.logged ?? status, repaired });
  }

  #written(): SyncEntry["written"] {
    const { created = [], changed = [], pruned = [] } = this.#context.engine.report() ?? {};
    return { created, changed, pruned };
  }

  #add(news: Pick<SyncEntry, "status" | "written" | "repaired">): void {
    const { saved, clock, log, emit } = this.#context;
    const { stream, outbox, logged } = saved.state;
    const sequence = saved.state.sequence + 1;
    const entry = { stream, sequence, at: new Date(clock.now()).toISOString(), ...news };
    if (outbox.length >= MAX_QUEUED_ENTRIES)
      log.warn(`${MAX_QUEUED_ENTRIES} sync entries wait for git, so the oldest is dropped`);
    saved.update({ sequence, logged: news.status, outbox: [...outbox, entry].slice(-MAX_QUEUED_ENTRIES) });
    if (!news.repaired) this.#announce(news.status, logged);
    emit.sync(entry);
    this.saveTask.enqueueUnlessBackingOff();
    this.pushTask.enqueueUnlessBackingOff();
  }

  #announce(status: SyncStatus, before: SyncStatus | undefined): void {
    const { log } = this.#context;
    const { revision, state, errors, objects } = status;
    if (revision !== before?.revision || state !== before.state) {
      if (state === "refused") log.error({ revision, errors }, `refused ${shortRevision(revision)}: ${errors[0]}`);
      else log.info({ revision, objects }, `${state} ${shortRevision(revision)}`);
    }
    for (const list of ["failed", "unhealthy", "held"] as const) {
      const told = new Set(before?.[list].map(({ object }) => object));
      for (const { object, reason } of status[list]) {
        if (!told.has(object)) log.warn({ revision, object }, `${object} ${list}: ${reason}`);
      }
    }
  }

  async #push(): Promise<void> {
    const { branch, releases, saved, clock, signal } = this.#context;
    if (releases.outbox().length === 0 && saved.state.outbox.length === 0) return;
    const { journal } = await branch.access(signal);
    await this.#options.aroundPush();
    const batch = { releases: releases.outbox(), syncs: saved.state.outbox, statuses: releases.statuses() };
    await saved.save(signal);
    await timed(this.#context, "push", () => journal.write(batch, signal));
    if (batch.syncs.length > 0)
      saved.update({ outbox: saved.state.outbox.filter((entry) => !batch.syncs.includes(entry)) });
    await this.#options.aroundPush();
    this.saveTask.enqueueUnlessBackingOff();
    if (batch.releases.length > 0) await releases.markLogged(batch.releases);
    if (releases.outbox().length >= BATCH_THRESHOLD) await sleep(clock, BATCH_DELAY_MS, signal);
  }
}
