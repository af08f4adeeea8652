// A queue of keys to reconcile, in the manner of client-go's rate-limited workqueue. The queue holds only keys, so the
// handler must read the current state each time it runs.
import { backoffMs, type Clock } from "./clock.ts";

/** An exponential back-off: the first retry waits `firstMs`, and each later one twice as long, up to `maxMs`. */
export interface Backoff {
  firstMs: number;
  maxMs: number;
}

export interface WorkQueueOptions<Key> {
  clock: Clock;
  /** Aborting drops every waiting key and makes the queue ignore new ones. Runs in progress are not interrupted. */
  signal: AbortSignal;
  backoff: Backoff;
  /** How many different keys may run at once. There is no limit by default. */
  concurrency?: number;
  /** Never runs twice at once for one key. If it throws, the key is retried with back-off. */
  process(key: Key): Promise<void>;
  /** Called with what `process` threw, unless the signal has aborted. */
  onError(error: unknown, key: Key): void;
  /** Asked after a run that succeeded. Return false to keep the key's back-off, which is otherwise reset. */
  hasRecovered?(key: Key): boolean;
  /** Called when a run has ended and the key is not queued to run again at once. */
  onIdle?(key: Key): void;
}

/**
 * A key waits at most once, however often it is enqueued. A key that is enqueued while it runs is run once more
 * afterwards. A run never starts inside the call that enqueued it.
 */
export class WorkQueue<Key = string> {
  readonly #options: WorkQueueOptions<Key>;
  /** Keys that run as soon as there is room, oldest first. A key is never both here and in `#delayed`. */
  readonly #queued = new Set<Key>();
  readonly #delayed = new Map<Key, { dueMs: number; cancelTimer(): void }>();
  readonly #running = new Set<Key>();
  readonly #failures = new Map<Key, number>();
  readonly #idleWaiters = new Map<Key, (() => void)[]>();

  constructor(options: WorkQueueOptions<Key>) {
    this.#options = options;
    const cancelAll = (): void => {
      for (const key of [...this.#queued, ...this.#delayed.keys()]) this.cancel(key);
    };
    options.signal.addEventListener("abort", cancelAll, { once: true });
  }

  /** Runs the key as soon as possible. This replaces a delayed run, so it also cuts a back-off short. */
  enqueue(key: Key): void {
    if (this.#options.signal.aborted || this.#queued.has(key)) return;
    this.#cancelDelay(key);
    this.#queued.add(key);
    void Promise.resolve().then(() => this.#dispatch());
  }

  /** Runs the key after a delay, unless it is already due sooner. An infinite delay schedules nothing. */
  enqueueAfter(key: Key, delayMs: number): void {
    const { clock, signal } = this.#options;
    const dueMs = clock.now() + delayMs;
    const scheduledMs = this.#delayed.get(key)?.dueMs ?? Number.POSITIVE_INFINITY;
    if (signal.aborted || this.#queued.has(key) || scheduledMs <= dueMs) return;
    this.#cancelDelay(key);
    this.#delayed.set(key, { dueMs, cancelTimer: clock.after(delayMs, () => this.enqueue(key)) });
  }

  /** Like `enqueue`, except that a key which is waiting for a retry keeps that retry's time. */
  enqueueUnlessBackingOff(key: Key): void {
    if (!(this.#failures.has(key) && this.#delayed.has(key))) this.enqueue(key);
  }

  /**
   * Counts a failure and runs the key after its back-off, unless it is already due sooner. The queue calls this itself
   * when `process` throws, so call it only for a failure that was found some other way.
   */
  retry(key: Key, { firstMs, maxMs }: Backoff = this.#options.backoff): void {
    const failures = this.failures(key);
    this.#failures.set(key, failures + 1);
    this.enqueueAfter(key, backoffMs(failures, firstMs, maxMs));
  }

  /** Makes the key's next retry wait as long as a first one. */
  resetBackoff(key: Key): void {
    this.#failures.delete(key);
  }

  /** Drops the key's queued or delayed run. A run in progress and the count of failures are not affected. */
  cancel(key: Key): void {
    this.#cancelDelay(key);
    this.#queued.delete(key);
    if (!this.#running.has(key)) this.#releaseIdleWaiters(key);
  }

  /** How many times in a row the key has failed. */
  failures(key: Key): number {
    return this.#failures.get(key) ?? 0;
  }

  /** Whether the key waits to run, at once or after a delay. A run in progress does not count. */
  has(key: Key): boolean {
    return this.#queued.has(key) || this.#delayed.has(key);
  }

  /** Whether the key waits to run with no delay. */
  isQueued(key: Key): boolean {
    return this.#queued.has(key);
  }

  /** Whether the key is running, or waits to run with no delay. */
  isActive(key: Key): boolean {
    return this.#running.has(key) || this.#queued.has(key);
  }

  /** Resolves once the key is no longer active. A delayed run is not waited for. */
  async waitIdle(key: Key): Promise<void> {
    while (this.isActive(key)) {
      await new Promise<void>((resolve) => {
        this.#idleWaiters.set(key, [...(this.#idleWaiters.get(key) ?? []), resolve]);
      });
    }
  }

  #cancelDelay(key: Key): void {
    this.#delayed.get(key)?.cancelTimer();
    this.#delayed.delete(key);
  }

  #releaseIdleWaiters(key: Key): void {
    for (const resolve of this.#idleWaiters.get(key) ?? []) resolve();
    this.#idleWaiters.delete(key);
  }

  #dispatch(): void {
    const { concurrency = Number.POSITIVE_INFINITY } = this.#options;
    for (const key of this.#queued) {
      if (this.#running.size >= concurrency) return;
      if (!this.#running.has(key)) void this.#run(key);
    }
  }

  async #run(key: Key): Promise<void> {
    const { signal, process, onError, hasRecovered, onIdle } = this.#options;
    const failuresBefore = this.failures(key);
    this.#queued.delete(key);
    this.#running.add(key);
    try {
      await process(key);
      // A `retry` during the run reports a new failure, which this run's success must not erase.
      if (this.failures(key) <= failuresBefore && (hasRecovered?.(key) ?? true)) this.resetBackoff(key);
    } catch (error) {
      this.retry(key);
      if (!signal.aborted) onError(error, key);
    }
    this.#running.delete(key);
    if (!this.#queued.has(key)) {
      this.#releaseIdleWaiters(key);
      onIdle?.(key);
    }
    this.#dispatch();
  }
}
