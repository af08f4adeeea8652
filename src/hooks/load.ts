import { setMaxListeners } from "node:events";
import { Agent } from "node:http";
import { Agent as SecureAgent } from "node:https";
import { type Clock, sleep } from "../base/clock.ts";
import { describeNetworkError, type HttpRequest, type SendHttpRequest } from "../base/http.ts";
import type { Log } from "../base/log.ts";

/** A canary that stops answering must not make Belay hold ever more connections. */
const MAX_IN_FLIGHT = 128;
const MIN_TICK_MS = 20;
/** A Service picks a pod for each connection, so connections are renewed for new pods to get their share. */
const REQUESTS_PER_CONNECTION = 10;
/** One failure is the canary's business. This many with no answer between them suggest that the way is barred. */
const WARN_AFTER_UNANSWERED = 20;

export interface LoadConfig {
  request: Omit<HttpRequest, "agent">;
  rate: number;
  untilMs: number;
  signal: AbortSignal;
}

/** Steady requests, which go on until the latest order's time is up or its signal aborts. */
export class LoadGenerator {
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #exchange: SendHttpRequest;
  readonly #stopping = new AbortController();
  readonly #agents = { plain: new Agent({ keepAlive: true }), secure: new SecureAgent({ keepAlive: true }) };
  #config: LoadConfig;
  #sent = 0;
  #inFlight = 0;
  #unanswered = 0;

  constructor(order: LoadConfig, clock: Clock, log: Log, exchange: SendHttpRequest) {
    this.#config = order;
    this.#clock = clock;
    this.#log = log;
    this.#exchange = exchange;
    setMaxListeners(MAX_IN_FLIGHT + 1, this.#stopping.signal);
  }

  get stopped(): boolean {
    return this.#stopping.signal.aborted;
  }

  /** Resolves when the load has ended. */
  async run(): Promise<void> {
    this.renew(this.#config);
    let owed = 1;
    while (!this.stopped && this.#clock.now() < this.#config.untilMs) {
      for (; owed >= 1; owed--) if (this.#inFlight < MAX_IN_FLIGHT) void this.#send();
      const { rate } = this.#config;
      const fromMs = this.#clock.now();
      const tickMs = Math.min(1000, Math.max(MIN_TICK_MS, 1000 / rate));
      await sleep(this.#clock, tickMs, this.#stopping.signal).catch(() => {});
      // Time lost to a stall is not made up with a burst.
      owed += (Math.min(this.#clock.now() - fromMs, 2 * tickMs) * rate) / 1000;
    }
    this.stop();
  }

  renew(order: LoadConfig): void {
    this.#config.signal.removeEventListener("abort", this.stop);
    this.#config = order;
    order.signal.addEventListener("abort", this.stop);
    if (order.signal.aborted) this.stop();
  }

  readonly stop = (): void => {
    this.#config.signal.removeEventListener("abort", this.stop);
    this.#stopping.abort();
    for (const agent of Object.values(this.#agents)) agent.destroy();
  };

  async #send(): Promise<void> {
    const { request } = this.#config;
    const agent = request.url.protocol === "https:" ? this.#agents.secure : this.#agents.plain;
    const last = ++this.#sent % REQUESTS_PER_CONNECTION === 0;
    const headers = last ? { ...request.headers, connection: "close" } : request.headers;
    this.#inFlight++;
    try {
      await this.#exchange({ ...request, headers, agent }, this.#clock, this.#stopping.signal);
      this.#unanswered = 0;
    } catch (error) {
      if (this.stopped || ++this.#unanswered !== WARN_AFTER_UNANSWERED) return;
      this.#log.warn(
        `load on ${request.url.host} gets no answer (${describeNetworkError(error)}). Check that Belay may reach it.`,
      );
    } finally {
      this.#inFlight--;
    }
  }
}
