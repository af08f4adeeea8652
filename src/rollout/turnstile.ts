import type { Clock } from "../base/clock.ts";

/** Enough to keep an API server busy, and few enough that it still answers a stage change or a rollback at once. */
const AT_ONCE = 4;
/** A holder that waits on a slow admission webhook must not keep the others out. */
const LONGEST_HOLD_MS = 2000;

export interface Passer {
  /** It has been let in after waiting. */
  poke(): void;
}

/**
 * Paces the steps that cost the cluster most and that nobody is timing: a release's start, and the moves of its
 * promotion. When one commit changes hundreds of workloads, those would otherwise crowd out everything else.
 */
export class Turnstile {
  readonly #clock: Clock;
  /** Each with what cancels its time limit. After that limit it stays inside, but no longer counts. */
  readonly #inside = new Map<Passer, () => void>();
  readonly #counted = new Set<Passer>();
  readonly #waiting = new Map<Passer, number>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  admits(passer: Passer): boolean {
    return this.#inside.has(passer) || this.#counted.size < AT_ONCE;
  }

  /** Enters now, or else is poked when it has. The highest `rank` goes first, and then the longest wait. */
  ask(passer: Passer, rank: number): void {
    if (this.#inside.has(passer)) return;
    if (this.admits(passer)) this.#enter(passer);
    else this.#waiting.set(passer, rank);
  }

  /** Gives up its place inside. One in the queue is kept. */
  leave(passer: Passer): void {
    this.#inside.get(passer)?.();
    this.#inside.delete(passer);
    this.#discount(passer);
  }

  forget(passer: Passer): void {
    this.#waiting.delete(passer);
    this.leave(passer);
  }

  #enter(passer: Passer): void {
    this.#waiting.delete(passer);
    this.#counted.add(passer);
    const cancel = this.#clock.after(LONGEST_HOLD_MS, () => this.#discount(passer));
    this.#inside.set(passer, cancel);
  }

  #discount(passer: Passer): void {
    if (!this.#counted.delete(passer)) return;
    let [next, highest]: [Passer | undefined, number] = [undefined, Number.NEGATIVE_INFINITY];
    for (const [waiter, rank] of this.#waiting) if (rank > highest) [next, highest] = [waiter, rank];
    if (!next) return;
    this.#enter(next);
    next.poke();
  }
}
