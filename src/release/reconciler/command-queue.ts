// Carries out people's commands, each workload's in order, so that one which fails holds up no other workload's.
import { randomBytes } from "node:crypto";
import { z } from "zod";
import type { Clock } from "../../base/clock.ts";
import { deepEqual } from "../../base/digest.ts";
import type { Log } from "../../base/log.ts";
import { describeError, Problem } from "../../base/problem.ts";
import { asSentence } from "../../base/text.ts";
import { WorkQueue } from "../../base/work-queue.ts";
import { ClusterError } from "../../cluster/port.ts";
import { RecordStore, type StoreConfig } from "../../cluster/records.ts";
import { KeyedMutex } from "../../sync/keyed-mutex.ts";
import {
  COMMAND_VERBS,
  type CommandOutcome,
  type ReleaseCommand,
  type ReleaseEntry,
  type WorkloadStatus,
} from "../model/report.ts";

const RECORD_ID = "commands";
const MAX_FAILED_IDS = 200;
/** A command that is carried out within this time is never written to the queue's record. */
const SAVE_AFTER_MS = 1000;
/** Statuses that say nothing against the write itself: an expired token, or a record that was deleted or changed. */
const RETRIED_STATUSES = [401, 404, 408, 409];

/** The queue has a record of its own, because a command often fails just when its workload's record cannot be saved. */
interface CommandQueueRecord {
  /** Commands that have not been carried out yet, oldest first. */
  pending: ReleaseCommand[];
  /** The ids of the latest commands that failed, so that one which is read again is not tried again. */
  failed: string[];
  stream: string;
  sequence: number;
  /** The answers to failed commands that git does not have yet. */
  outbox: ReleaseEntry[];
}

const schema = z.object({
  pending: z.array(z.object({ id: z.string(), verb: z.enum(COMMAND_VERBS), workload: z.string(), by: z.string() })),
  failed: z.array(z.string()),
  stream: z.string(),
  sequence: z.number(),
  outbox: z.array(z.object({ stream: z.string(), sequence: z.number(), status: z.object({ workload: z.string() }) })),
});

export interface CommandQueueOptions {
  store: StoreConfig;
  clock: Clock;
  log: Log;
  signal: AbortSignal;
  /** Resolves once the command's effect is saved. */
  apply(command: ReleaseCommand): Promise<CommandOutcome>;
  /** False while it is too early to tell whether the workload has a policy. */
  isReady(workload: string): boolean;
  statusOf(workload: string): WorkloadStatus | undefined;
  /** Called once the answer to a failed command is saved. */
  onEntry(entry: ReleaseEntry): void;
}

/** Whether trying again would fail in the same way. Anything else, such as an outage, must not lose the command. */
function isPermanent(error: unknown): boolean {
  if (!(error instanceof ClusterError)) return error instanceof Problem;
  return !error.transient && !RETRIED_STATUSES.includes(error.status);
}

export class CommandQueue {
  readonly #options: CommandQueueOptions;
  readonly #records: RecordStore<CommandQueueRecord>;
  /** Keyed by workload. */
  readonly #queue: WorkQueue;
  readonly #mutex = new KeyedMutex();
  #stored: CommandQueueRecord = { pending: [], failed: [], stream: "", sequence: 0, outbox: [] };
  /** Ahead of the stored list. */
  #pending: ReleaseCommand[] = [];
  #mustReload = false;

  constructor(options: CommandQueueOptions) {
    const { store, clock, log, signal } = options;
    this.#options = options;
    this.#records = new RecordStore(store, RECORD_ID, { schema });
    this.#queue = new WorkQueue({
      clock,
      signal,
      backoff: { firstMs: 100, maxMs: 5000 },
      process: (workload) => this.#process(workload),
      onError: (error, workload) => log.warn({ workload }, `a command will be tried again: ${describeError(error)}`),
    });
  }

  get busy(): boolean {
    return !this.#mutex.idle || this.#pending.some(({ workload }) => this.#options.isReady(workload));
  }

  get outbox(): readonly ReleaseEntry[] {
    return this.#stored.outbox;
  }

  async load(): Promise<void> {
    this.#stored = (await this.#records.reload(RECORD_ID, this.#options.signal)) ?? this.#stored;
    this.#pending = this.#stored.pending;
  }

  /** Tries the pending commands now. */
  resume(): void {
    for (const { workload } of this.#pending) this.#queue.enqueue(workload);
  }

  /** Resolves once each command has been answered, or saved for this process or the next to carry out. */
  async submit(commands: readonly ReleaseCommand[]): Promise<void> {
    const known = new Set(this.#pending.map(({ id }) => id));
    this.#pending = [...this.#pending, ...commands.filter(({ id }) => !known.has(id))];
    for (const { workload } of commands) this.#queue.enqueue(workload);
    await new Promise<void>((resolve) => {
      const cancel = this.#options.clock.after(SAVE_AFTER_MS, resolve);
      void Promise.all(commands.map(({ workload }) => this.#queue.waitIdle(workload))).then(() => {
        cancel();
        resolve();
      });
    });
    await this.#save((record) => ({ ...record, pending: this.#pending }));
  }

  /** Carries out one command. A permanent failure is answered in the release log, and any other is thrown. */
  async run(command: ReleaseCommand): Promise<CommandOutcome> {
    if (this.#stored.failed.includes(command.id)) return { done: false, message: "This command has already failed." };
    try {
      return await this.#options.apply(command);
    } catch (error) {
      if (!isPermanent(error)) throw error;
      const message = asSentence(`${command.verb} by ${command.by} failed: ${describeError(error)}`);
      await this.#answerFailure(command, message);
      return { done: false, message };
    }
  }

  /** Forgets the answers that git now has. */
  async markLogged(entries: readonly ReleaseEntry[]): Promise<void> {
    const last = entries.findLast(({ stream }) => stream === this.#stored.stream);
    if (!last) return;
    await this.#save((record) => ({
      ...record,
      outbox: record.outbox.filter(({ sequence }) => sequence > last.sequence),
    }));
  }

  async #process(workload: string): Promise<void> {
    const { log, isReady } = this.#options;
    const failures: unknown[] = [];
    for (const command of this.#pending.filter((pending) => pending.workload === workload && isReady(workload))) {
      const { verb, by } = command;
      // Order matters, as between pause and resume. Only an abort may pass a command that waits for a retry.
      if (failures.length > 0 && verb !== "abort") continue;
      try {
        const { done, message } = await this.run(command);
        log.info({ verb, workload, by, done }, message);
        this.#pending = this.#pending.filter((pending) => pending !== command);
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
    await this.#save((record) => {
      const pending = record.pending.filter((stored) => this.#pending.some(({ id }) => id === stored.id));
      return { ...record, pending };
    });
  }

  /** If the API server rejects this write too, the fault is not the command's, which then stays pending. */
  async #answerFailure({ id, verb, workload, by }: ReleaseCommand, body: string): Promise<void> {
    const { clock, statusOf, onEntry } = this.#options;
    const status = statusOf(workload);
    const [namespace, , name] = workload.split("/");
    let entry: ReleaseEntry | undefined;
    await this.#save((record) => {
      if (!status || record.failed.includes(id)) return record;
      const stream = record.stream || randomBytes(4).toString("hex");
      const sequence = record.sequence + 1;
      const at = new Date(clock.now()).toISOString();
      const subject = `${namespace}/${name}: cannot ${verb}`;
      entry = { stream, sequence, event: "ignored", at, subject, body, release: status.release?.id, by, status };
      const failed = [id, ...record.failed].slice(0, MAX_FAILED_IDS);
      return { ...record, stream, sequence, failed, outbox: [...record.outbox, entry] };
    });
    if (entry) onEntry(entry);
  }

  /** Writes nothing if the edit changes nothing. */
  #save(edit: (record: CommandQueueRecord) => CommandQueueRecord): Promise<void> {
    const { signal } = this.#options;
    return this.#mutex.run(RECORD_ID, async () => {
      if (this.#mustReload) this.#stored = (await this.#records.reload(RECORD_ID, signal)) ?? this.#stored;
      this.#mustReload = false;
      const next = edit(this.#stored);
      if (deepEqual(next, this.#stored)) return;
      this.#mustReload = true;
      await this.#records.save(RECORD_ID, next, signal);
      this.#mustReload = false;
      this.#stored = next;
    });
  }
}
