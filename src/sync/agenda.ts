import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { describeError } from "../base/problem.ts";

const AT_ONCE = 8;

/** Work for later, at most one entry per key and a few running at a time. */
export class Agenda {
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #timers = new Map<string, { dueMs: number; cancel(): void }>();
  readonly #ready = new Map<string, () => Promise<void>>();
  #running = 0;
  #closed = false;

  constructor(clock: Clock, log: Log) {
    this.#clock = clock;
    this.#log = log;
  }

  has(key: string): boolean {
    return this.#timers.has(key) || this.#ready.has(key);
  }

  /** Of two entries for one key, the earlier stands. */
  plan(key: string, delayMs: number, task: () => Promise<void>): void {
    const dueMs = this.#clock.now() + delayMs;
    if (this.#closed || this.#ready.has(key) || (this.#timers.get(key)?.dueMs ?? Infinity) <= dueMs) return;
    this.drop(key);
    const cancel = this.#clock.after(delayMs, () => {
      this.#timers.delete(key);
      this.#ready.set(key, task);
      this.#advance();
    });
    this.#timers.set(key, { dueMs, cancel });
  }

  drop(key: string): void {
    this.#timers.get(key)?.cancel();
    this.#timers.delete(key);
    this.#ready.delete(key);
  }

  close(): void {
    this.#closed = true;
    for (const key of [...this.#timers.keys(), ...this.#ready.keys()]) this.drop(key);
  }

  #advance(): void {
    for (const [key, task] of this.#ready) {
      if (this.#running >= AT_ONCE) return;
      this.#ready.delete(key);
      this.#running++;
      task()
        .catch((error) => this.#closed || this.#log.warn({ work: key }, describeError(error)))
        .finally(() => {
          this.#running--;
          this.#advance();
        });
    }
  }
}
