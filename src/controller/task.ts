import { backoffMs, type Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { describeError } from "../base/problem.ts";

const FIRST_RETRY_MS = 500;
const MOST_RETRY_MS = 30_000;

export interface TaskOptions {
  clock: Clock;
  signal: AbortSignal;
  log: Log;
  /** What the pass does, to follow "cannot". */
  task: string;
  /** Rereads the world and does whatever is due. It is never run twice at once. */
  pass(): Promise<void>;
}

/** One job of the controller. Wakes that come during a pass make one more pass; a pass that throws is retried. */
export class ControllerTask {
  readonly #options: TaskOptions;
  #running: Promise<void> | undefined;
  #due = false;
  #cancelRetry: (() => void) | undefined;
  /** Why the last pass failed, and how many have failed in a row. */
  failure: { error: unknown; count: number } | undefined;
  /** When the pass under way began. */
  runningSinceMs: number | undefined;

  constructor(options: TaskOptions) {
    this.#options = options;
  }

  get task(): string {
    return this.#options.task;
  }

  get isActive(): boolean {
    return this.#running !== undefined;
  }

  /** The task and why it last failed, while it is failing. */
  get failureMessage(): string | undefined {
    return this.failure && `cannot ${this.task}: ${describeError(this.failure.error)}`;
  }

  /** Makes a pass now, cutting any back-off short. */
  enqueue(): void {
    if (this.#options.signal.aborted) return;
    this.#cancelRetry?.();
    this.#due = true;
    this.#running ??= Promise.resolve().then(() => this.#work());
  }

  /** Like `wake`, but a retry that is already planned keeps its time. */
  enqueueUnlessBackingOff(): void {
    if (!this.#cancelRetry) this.enqueue();
  }

  /** Resolves when no pass is under way. */
  async waitIdle(): Promise<void> {
    while (this.#running) await this.#running;
  }

  async #work(): Promise<void> {
    const { clock, log, task, pass, signal } = this.#options;
    this.#due = false;
    this.runningSinceMs = clock.now();
    try {
      await pass();
      if (this.failure) log.info(`can ${task} again`);
      this.failure = undefined;
    } catch (error) {
      const repeated = this.failure && describeError(this.failure.error) === describeError(error);
      if (!repeated && !signal.aborted) log.warn(`cannot ${task}: ${describeError(error)}`);
      this.failure = { error, count: (this.failure?.count ?? 0) + 1 };
    }
    this.#running = undefined;
    this.runningSinceMs = undefined;
    if (signal.aborted) return;
    if (this.#due) this.enqueue();
    else if (this.failure) this.#retryAfter(backoffMs(this.failure.count - 1, FIRST_RETRY_MS, MOST_RETRY_MS));
  }

  #retryAfter(delayMs: number): void {
    const { clock, signal } = this.#options;
    const cancelTimer = clock.after(delayMs, () => this.enqueue());
    const cancel = (): void => {
      cancelTimer();
      signal.removeEventListener("abort", cancel);
      this.#cancelRetry = undefined;
    };
    signal.addEventListener("abort", cancel);
    this.#cancelRetry = cancel;
  }
}
