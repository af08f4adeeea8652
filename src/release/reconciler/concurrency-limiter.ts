import type { Clock } from "../../base/clock.ts";

/** Enough to keep an API server busy, and few enough that it still answers a stage change or a rollback at once. */
const MAX_CONCURRENT = 4;
/** A holder that waits on a slow admission webhook must not block the others for longer than this. */
const MAX_HOLD_MS = 2000;

export interface Waiter {
  /** Called when the waiter is given a slot after waiting. */
  enqueue(): void;
}

/**
 * A priority semaphore for the costly steps of a release: its start and its promotion. When one commit changes hundreds
 * of workloads, those steps would otherwise delay stage changes and rollbacks.
 */
export class ConcurrencyLimiter {
  readonly #clock: Clock;
  /** Each holder, with the function that cancels its time limit. */
  readonly #holders = new Map<Waiter, () => void>();
  /** After `MAX_HOLD_MS` a holder carries on, but leaves this set, and its slot goes to another. */
  readonly #occupyingSlots = new Set<Waiter>();
  readonly #rankByWaiter = new Map<Waiter, number>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  hasSlotFor(waiter: Waiter): boolean {
    return this.#holders.has(waiter) || this.#occupyingSlots.size < MAX_CONCURRENT;
  }

  /** Takes a slot now, or waits for one. The highest `rank` goes first, and among equals the longest wait. */
  acquire(waiter: Waiter, rank: number): void {
    if (this.#holders.has(waiter)) return;
    if (this.hasSlotFor(waiter)) this.#grant(waiter);
    else this.#rankByWaiter.set(waiter, rank);
  }

  /** Gives up a slot that is held. A place among the waiting is kept. */
  giveUpSlot(waiter: Waiter): void {
    this.#holders.get(waiter)?.();
    this.#holders.delete(waiter);
    this.#freeSlot(waiter);
  }

  forget(waiter: Waiter): void {
    this.#rankByWaiter.delete(waiter);
    this.giveUpSlot(waiter);
  }

  #grant(waiter: Waiter): void {
    this.#rankByWaiter.delete(waiter);
    this.#occupyingSlots.add(waiter);
    const cancel = this.#clock.after(MAX_HOLD_MS, () => this.#freeSlot(waiter));
    this.#holders.set(waiter, cancel);
  }

  #freeSlot(waiter: Waiter): void {
    if (!this.#occupyingSlots.delete(waiter)) return;
    let [next, highest]: [Waiter | undefined, number] = [undefined, Number.NEGATIVE_INFINITY];
    for (const [waiter, rank] of this.#rankByWaiter) if (rank > highest) [next, highest] = [waiter, rank];
    if (!next) return;
    this.#grant(next);
    next.enqueue();
  }
}
