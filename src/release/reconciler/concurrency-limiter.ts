import type { Clock } from "../../base/clock.ts";

/** Enough to keep an API server busy, and few enough that it still answers a stage change or a rollback at once. */
const MAX_CONCURRENT = 4;
/** A holder that waits on a slow admission webhook must not keep the others out. */
const MAX_HOLD_MS = 2000;

export interface Waiter {
  /** It has been let in after waiting. */
  enqueue(): void;
}

/**
 * Paces the steps that cost the cluster most and that nobody is timing: a release's start, and the moves of its
 * promotion. When one commit changes hundreds of workloads, those would otherwise crowd out everything else.
 */
export class ConcurrencyLimiter {
  readonly #clock: Clock;
  /** Each with what cancels its time limit. After that limit it stays inside, but no longer counts. */
  readonly #holders = new Map<Waiter, () => void>();
  readonly #counted = new Set<Waiter>();
  readonly #waiting = new Map<Waiter, number>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  hasSlotFor(passer: Waiter): boolean {
    return this.#holders.has(passer) || this.#counted.size < MAX_CONCURRENT;
  }

  /** Enters now, or else is poked when it has. The highest `rank` goes first, and then the longest wait. */
  acquire(passer: Waiter, rank: number): void {
    if (this.#holders.has(passer)) return;
    if (this.hasSlotFor(passer)) this.#grant(passer);
    else this.#waiting.set(passer, rank);
  }

  /** Gives up its place inside. One in the queue is kept. */
  release(passer: Waiter): void {
    this.#holders.get(passer)?.();
    this.#holders.delete(passer);
    this.#freeSlot(passer);
  }

  forget(passer: Waiter): void {
    this.#waiting.delete(passer);
    this.release(passer);
  }

  #grant(passer: Waiter): void {
    this.#waiting.delete(passer);
    this.#counted.add(passer);
    const cancel = this.#clock.after(MAX_HOLD_MS, () => this.#freeSlot(passer));
    this.#holders.set(passer, cancel);
  }

  #freeSlot(passer: Waiter): void {
    if (!this.#counted.delete(passer)) return;
    let [next, highest]: [Waiter | undefined, number] = [undefined, Number.NEGATIVE_INFINITY];
    for (const [waiter, rank] of this.#waiting) if (rank > highest) [next, highest] = [waiter, rank];
    if (!next) return;
    this.#grant(next);
    next.enqueue();
  }
}
