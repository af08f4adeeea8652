import { setMaxListeners } from "node:events";
import { Agent } from "node:http";
import { Agent as SecureAgent } from "node:https";
import { type Clock, sleep } from "../base/clock.ts";
import { describeNetworkError, type HttpRequest, type SendHttpRequest } from "../base/http.ts";
import type { Log } from "../base/log.ts";

/** Bounds the connections that Belay holds open to a canary that has stopped answering. */
const MAX_IN_FLIGHT = 128;
const MIN_TICK_MS = 20;
/** A Service balances connections, not requests. Connections are recycled so that new pods get their share. */
const REQUESTS_PER_CONNECTION = 10;
/** This many unanswered requests in a row suggest that Belay cannot reach the canary, so a warning is logged. */
const WARN_AFTER_UNANSWERED = 20;

export interface LoadConfig {
  request: Omit<HttpRequest, "agent">;
  rate: number;
  untilMs: number;
  signal: AbortSignal;
}

/** Sends requests at a steady rate, until the latest config's `untilMs` passes or its signal aborts. */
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

  constructor(config: LoadConfig, clock: Clock, log: Log, exchange: SendHttpRequest) {
    this.#config = config;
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
    let due = 1;
    while (!this.stopped && this.#clock.now() < this.#config.untilMs) {
      for (; due >= 1; due--) if (this.#inFlight < MAX_IN_FLIGHT) void this.#send();
      const { rate } = this.#config;
      const fromMs = this.#clock.now();
      const tickMs = Math.min(1000, Math.max(MIN_TICK_MS, 1000 / rate));
      await sleep(this.#clock, tickMs, this.#stopping.signal).catch(() => {});
      // At most two ticks are credited, so that a stall of the event loop is not followed by a burst.
      due += (Math.min(this.#clock.now() - fromMs, 2 * tickMs) * rate) / 1000;
    }
    this.stop();
  }

  /** Replaces the config, which extends the load without starting a second generator. */
  renew(config: LoadConfig): void {
    this.#config.signal.removeEventListener("abort", this.stop);
    this.#config = config;
    config.signal.addEventListener("abort", this.stop);
    if (config.signal.aborted) this.stop();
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
