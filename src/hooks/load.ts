import { setMaxListeners } from "node:events";
import { Agent } from "node:http";
import { Agent as SecureAgent } from "node:https";
import { type Clock, sleep } from "../base/clock.ts";
import { type Exchange, type Request, whyUnanswered } from "../base/http.ts";
import type { Log } from "../base/log.ts";

/** A canary that stops answering must not make Belay hold ever more connections. */
const MOST_IN_FLIGHT = 128;
const SHORTEST_TICK_MS = 20;
/** A Service picks a pod for each connection, so connections are renewed for new pods to get their share. */
const REQUESTS_PER_CONNECTION = 10;
/** One failure is the canary's business. This many with no answer between them suggest that the way is barred. */
const SUSPICIOUS_SILENCE = 20;

export interface LoadOrder {
  request: Omit<Request, "agent">;
  rate: number;
  untilMs: number;
  signal: AbortSignal;
}

/** Steady requests, which go on until the latest order's time is up or its signal aborts. */
export class LoadRun {
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #exchange: Exchange;
  readonly #stopping = new AbortController();
  readonly #agents = { plain: new Agent({ keepAlive: true }), secure: new SecureAgent({ keepAlive: true }) };
  #order: LoadOrder;
  #sent = 0;
  #inFlight = 0;
  #unanswered = 0;

  constructor(order: LoadOrder, clock: Clock, log: Log, exchange: Exchange) {
    this.#order = order;
    this.#clock = clock;
    this.#log = log;
    this.#exchange = exchange;
    setMaxListeners(MOST_IN_FLIGHT + 1, this.#stopping.signal);
  }

  get stopped(): boolean {
    return this.#stopping.signal.aborted;
  }

  /** Resolves when the load has ended. */
  async run(): Promise<void> {
    this.renew(this.#order);
    let owed = 1;
    while (!this.stopped && this.#clock.now() < this.#order.untilMs) {
      for (; owed >= 1; owed--) if (this.#inFlight < MOST_IN_FLIGHT) void this.#send();
      const { rate } = this.#order;
      const fromMs = this.#clock.now();
      const tickMs = Math.min(1000, Math.max(SHORTEST_TICK_MS, 1000 / rate));
      await sleep(this.#clock, tickMs, this.#stopping.signal).catch(() => {});
      // Time lost to a stall is not made up with a burst.
      owed += (Math.min(this.#clock.now() - fromMs, 2 * tickMs) * rate) / 1000;
    }
    this.stop();
  }

  renew(order: LoadOrder): void {
    this.#order.signal.removeEventListener("abort", this.stop);
    this.#order = order;
    order.signal.addEventListener("abort", this.stop);
    if (order.signal.aborted) this.stop();
  }

  readonly stop = (): void => {
    this.#order.signal.removeEventListener("abort", this.stop);
    this.#stopping.abort();
    for (const agent of Object.values(this.#agents)) agent.destroy();
  };

  async #send(): Promise<void> {
    const { request } = this.#order;
    const agent = request.url.protocol === "https:" ? this.#agents.secure : this.#agents.plain;
    const last = ++this.#sent % REQUESTS_PER_CONNECTION === 0;
    const headers = last ? { ...request.headers, connection: "close" } : request.headers;
    this.#inFlight++;
    try {
      await this.#exchange({ ...request, headers, agent }, this.#clock, this.#stopping.signal);
      this.#unanswered = 0;
    } catch (error) {
      if (this.stopped || ++this.#unanswered !== SUSPICIOUS_SILENCE) return;
      this.#log.warn(
        `load on ${request.url.host} gets no answer (${whyUnanswered(error)}). Check that Belay may reach it.`,
      );
    } finally {
      this.#inFlight--;
    }
  }
}
