import type { Clock } from "../../base/clock.ts";

const MAX_KEYS = 10_000;

/** A token bucket for each key. */
export class RateLimiter {
  readonly #clock: Clock;
  readonly #stepMs: number;
  readonly #burstMs: number;
  /** When each key's bucket will be full again, in order of last use. */
  readonly #fullAtMs = new Map<string, number>();

  constructor(clock: Clock, { perSecond, burst }: { perSecond: number; burst: number }) {
    this.#clock = clock;
    this.#stepMs = 1000 / perSecond;
    this.#burstMs = burst * this.#stepMs;
  }

  /** Takes a token and returns 0 or, if the bucket is empty, returns how many milliseconds the caller must wait. */
  take(key: string): number {
    const nowMs = this.#clock.now();
    const fullAtMs = Math.max(nowMs, this.#fullAtMs.get(key) ?? 0) + this.#stepMs;
    if (fullAtMs - nowMs > this.#burstMs) return fullAtMs - nowMs - this.#burstMs;
    this.#fullAtMs.delete(key);
    this.#fullAtMs.set(key, fullAtMs);
    const [oldest] = this.#fullAtMs.keys();
    if (oldest !== undefined && this.#fullAtMs.size > MAX_KEYS) this.#fullAtMs.delete(oldest);
    return 0;
  }
}
