import type { Clock } from "../base/clock.ts";

interface Timer {
  atMs: number;
  callback: () => void;
}

/** A Monday morning, so that tests can refer to weekdays and hours. */
const DEFAULT_START_MS = Date.UTC(2030, 0, 7, 9);

/** The clock yields to the event loop after this many steps, so that real timers and signals are not starved. */
const STEPS_PER_TURN = 1000;

/**
 * A clock that advances only when a test asks it to. Timers fire in order, and pending promises settle between one
 * timer and the next.
 */
export class VirtualClock implements Clock {
  #nowMs: number;
  /**
   * Sorted so that the next timer to fire is last. Timers that are due together fire in the order in which they were
   * set.
   */
  readonly #timers: Timer[] = [];
  #steps = 0;

  constructor(startMs = DEFAULT_START_MS) {
    this.#nowMs = startMs;
  }

  now(): number {
    return this.#nowMs;
  }

  after(delayMs: number, callback: () => void): () => void {
    const timer = { atMs: this.#nowMs + Math.max(0, delayMs), callback };
    this.#timers.splice(this.#firstAtOrBefore(timer.atMs), 0, timer);
    return () => {
      const index = this.#timers.indexOf(timer, this.#firstAtOrBefore(timer.atMs));
      if (index >= 0) this.#timers.splice(index, 1);
    };
  }

  /** Timers that have neither fired nor been cancelled. */
  get pending(): number {
    return this.#timers.length;
  }

  async advance(durationMs: number): Promise<void> {
    await this.until(() => false, durationMs);
  }

  /** Advances time until the condition holds, for at most `limitMs`. Resolves to whether the condition holds. */
  async until(condition: () => boolean, limitMs: number): Promise<boolean> {
    const endMs = this.#nowMs + limitMs;
    for (;;) {
      await (++this.#steps % STEPS_PER_TURN === 0 ? new Promise(setImmediate) : promisesSettled());
      if (condition()) return true;
      const next = this.#timers.at(-1);
      if (!next || next.atMs > endMs) break;
      this.#timers.pop();
      this.#nowMs = next.atMs;
      next.callback();
    }
    this.#nowMs = Math.max(this.#nowMs, endMs);
    return condition();
  }

  /** Advances time until the promise settles, and returns its result. */
  async run<T>(work: Promise<T>, limitMs = 86_400_000): Promise<T> {
    let settled = false;
    const markSettled = (): void => {
      settled = true;
    };
    work.then(markSettled, markSettled);
    if (await this.until(() => settled, limitMs)) return work;
    throw new Error(`the work was still pending after ${limitMs} ms of virtual time`);
  }

  #firstAtOrBefore(atMs: number): number {
    let [low, high] = [0, this.#timers.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.#timers[middle]?.atMs ?? 0) > atMs) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

/**
 * Resolves once the microtask queue is empty. A `nextTick` queued from a microtask runs at that point, and is far
 * cheaper than `setImmediate`.
 */
function promisesSettled(): Promise<void> {
  return new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
}
