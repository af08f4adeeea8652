import { backoffMs, type Clock, sleep } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import { describeError } from "../base/problem.ts";
import { DeliveryError } from "./delivery-error.ts";

export interface Delivery {
  /** A newer delivery with the same key replaces this one in the queue. */
  key: string;
  /** A verb phrase for log messages, which read `cannot <what>`. */
  what: string;
  /** Urgent deliveries are sent before all others. */
  urgent?: boolean;
  send(signal: AbortSignal): Promise<void>;
}

export interface QueueLimits {
  /** The minimum time between two deliveries. */
  gapMs: number;
  /** A delivery that still fails this long after it was added is dropped. */
  retryForMs: number;
  /** When the queue grows beyond this length, the oldest delivery is dropped. */
  maxQueued: number;
  /** If true, a failed delivery stays at the head of the queue. If false, it moves to the back. */
  ordered: boolean;
}

const FIRST_RETRY_MS = 1000;
const MAX_RETRY_MS = 300_000;
const MAX_RETRY_AFTER_MS = 3_600_000;

type QueuedDelivery = Delivery & { addedMs: number };

/**
 * The queue for one receiver. It sends one delivery at a time and retries with back-off. Each receiver has its own
 * queue, so that an outage of one does not delay the others.
 */
export class DeliveryQueue {
  readonly #limits: QueueLimits;
  readonly #ports: { clock: Clock; log: Log; signal: AbortSignal };
  readonly #queued = new Map<string, QueuedDelivery>();
  #running: Promise<void> | undefined;
  #notBeforeMs = 0;
  #failures = 0;

  constructor(limits: QueueLimits, ports: { clock: Clock; log: Log; signal: AbortSignal }) {
    this.#limits = limits;
    this.#ports = ports;
  }

  add(delivery: Delivery): void {
    const { clock, log } = this.#ports;
    this.#queued.set(delivery.key, { ...delivery, addedMs: clock.now() });
    const [oldest] = this.#queued.values();
    if (oldest && this.#queued.size > this.#limits.maxQueued) {
      this.#queued.delete(oldest.key);
      log.warn(`the delivery queue is full, so Belay will not ${oldest.what}`);
    }
    this.#running ??= this.#drain();
  }

  /** Resolves once nothing is left to send. */
  async idle(): Promise<void> {
    await this.#running;
  }

  async #drain(): Promise<void> {
    const { clock, signal } = this.#ports;
    // Yields once, so that `add` has stored this promise in `#running` and the caller has finished adding.
    await Promise.resolve();
    while (this.#queued.size > 0 && !signal.aborted) {
      const waitMs = this.#notBeforeMs - clock.now();
      if (waitMs > 0) await sleep(clock, waitMs, signal).catch(() => {});
      const all = [...this.#queued.values()];
      const next = all.find(({ urgent }) => urgent) ?? all[0];
      if (next && !signal.aborted) await this.#attempt(next);
    }
    this.#running = undefined;
  }

  async #attempt(delivery: QueuedDelivery): Promise<void> {
    const { clock, log, signal } = this.#ports;
    const { gapMs, retryForMs, ordered } = this.#limits;
    const remove = (): boolean => this.#queued.get(delivery.key) === delivery && this.#queued.delete(delivery.key);
    let waitMs = gapMs;
    try {
      await delivery.send(signal);
      this.#failures = 0;
      remove();
    } catch (error) {
      if (signal.aborted) return;
      const { final, waitMs: retryAfterMs = 0 } = error instanceof DeliveryError ? error.failure : {};
      const givenUp = final || clock.now() - delivery.addedMs >= retryForMs;
      if (givenUp || this.#failures === 0)
        log.warn(`cannot ${delivery.what}: ${describeError(error)}. ${givenUp ? "Giving up." : "Trying again."}`);
      if (givenUp) remove();
      else if (!ordered && remove()) this.#queued.set(delivery.key, { ...delivery, urgent: false });
      if (!givenUp) waitMs = backoffMs(this.#failures++, FIRST_RETRY_MS, MAX_RETRY_MS);
      waitMs = Math.max(waitMs, Math.min(retryAfterMs, MAX_RETRY_AFTER_MS));
    }
    this.#notBeforeMs = clock.now() + waitMs;
  }
}
