import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { describeError } from "../base/problem.ts";
import { type Backoff, WorkQueue } from "../base/work-queue.ts";

const BACKOFF: Backoff = { firstMs: 500, maxMs: 30_000 };
const KEY = "task";

export interface TaskOptions {
  clock: Clock;
  signal: AbortSignal;
  log: Log;
  /** What the task does, worded to follow "cannot", such as "push the release log". */
  description: string;
  /** Reads the current state and does whatever is due. It never runs twice at once, and is retried if it throws. */
  run(): Promise<void>;
}

/**
 * One recurring job of the leader, such as polling git. It is a work queue with a single key, which also remembers
 * enough about its runs for the liveness probe and the status to report on them.
 */
export class ControllerTask {
  readonly #options: TaskOptions;
  readonly #queue: WorkQueue;
  /** Why the last run failed, and how many runs have failed in a row. Undefined after a success. */
  failure: { error: unknown; count: number } | undefined;
  /** When the current run began. Undefined between runs. */
  runningSinceMs: number | undefined;

  constructor(options: TaskOptions) {
    this.#options = options;
    this.#queue = new WorkQueue({
      clock: options.clock,
      signal: options.signal,
      backoff: BACKOFF,
      process: () => this.#run(),
      onError: (error) => this.#recordFailure(error),
    });
  }

  get description(): string {
    return this.#options.description;
  }

  /** Whether the task is running or about to run. Waiting for a retry does not count. */
  get isActive(): boolean {
    return this.#queue.isActive(KEY);
  }

  get failureMessage(): string | undefined {
    return this.failure && `cannot ${this.description}: ${describeError(this.failure.error)}`;
  }

  /** Runs the task now, even if it is waiting for a retry. */
  enqueue(): void {
    this.#queue.enqueue(KEY);
  }

  enqueueAfter(delayMs: number): void {
    this.#queue.enqueueAfter(KEY, delayMs);
  }

  enqueueUnlessBackingOff(): void {
    this.#queue.enqueueUnlessBackingOff(KEY);
  }

  waitIdle(): Promise<void> {
    return this.#queue.waitIdle(KEY);
  }

  async #run(): Promise<void> {
    const { clock, log, description, run } = this.#options;
    this.runningSinceMs = clock.now();
    try {
      await run();
    } finally {
      this.runningSinceMs = undefined;
    }
    if (this.failure) log.info(`can ${description} again`);
    this.failure = undefined;
  }

  /** An error that repeats is logged only once. */
  #recordFailure(error: unknown): void {
    const lastMessage = this.failureMessage;
    this.failure = { error, count: this.#queue.failures(KEY) };
    if (this.failureMessage !== lastMessage) this.#options.log.warn(this.failureMessage);
  }
}
