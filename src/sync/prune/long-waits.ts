import type { Clock } from "../../base/clock.ts";

/** Measures how long each deletion has been deferred, and calls back when one has waited for too long. */
export class LongWaits {
  readonly #clock: Clock;
  readonly #onOverdue: () => void;
  #sinceMs = new Map<string, number>();
  #previous = new Map<string, number>();
  #nextDueMs = Infinity;
  #cancelTimer: (() => void) | undefined;

  constructor(clock: Clock, onOverdue: () => void) {
    this.#clock = clock;
    this.#onOverdue = onOverdue;
  }

  /** Notes that the deletion is deferred in this pass, and returns whether it has been for at least `limitMs`. */
  isOverdue(key: string, limitMs: number): boolean {
    const nowMs = this.#clock.now();
    const sinceMs = this.#previous.get(key) ?? nowMs;
    this.#sinceMs.set(key, sinceMs);
    if (nowMs >= sinceMs + limitMs) return true;
    this.#nextDueMs = Math.min(this.#nextDueMs, sinceMs + limitMs);
    return false;
  }

  /** Forgets the deletions that this pass has not noted. */
  endPass(): void {
    this.close();
    if (Number.isFinite(this.#nextDueMs))
      this.#cancelTimer = this.#clock.after(Math.max(0, this.#nextDueMs - this.#clock.now()), this.#onOverdue);
    [this.#previous, this.#sinceMs, this.#nextDueMs] = [this.#sinceMs, new Map(), Infinity];
  }

  close(): void {
    this.#cancelTimer?.();
  }
}
