import type { Clock } from "../base/clock.ts";

/** With more calls than this in flight, the server stays busy even if the next call is sent a little later. */
const BUSY_THRESHOLD = 14;
const MAX_HOLD_MS = 40;

/**
 * Delays responses briefly so that several are processed together. Processed one by one, each finds the CPU's caches
 * cold, and a large sync takes a quarter more CPU. A response is held only while the server is busy with other calls.
 */
export class ResponseBatcher {
  readonly #clock: Clock;
  #inFlight = 0;
  #held: { released: Promise<void>; release(): void } | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  run<T>(call: Promise<T>): Promise<T> {
    this.#inFlight++;
    return call.finally(() => (--this.#inFlight > BUSY_THRESHOLD ? this.#hold() : this.#held?.release()));
  }

  #hold(): Promise<void> {
    if (this.#held) return this.#held.released;
    let resolve: () => void;
    const released = new Promise<void>((settle) => {
      resolve = settle;
    });
    const release = (): void => {
      cancel();
      this.#held = undefined;
      resolve();
    };
    // The hold needs a time limit, because the other calls may all be waiting for a webhook that is down.
    const cancel = this.#clock.after(MAX_HOLD_MS, release);
    this.#held = { released, release };
    return released;
  }
}
