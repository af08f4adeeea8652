import { setMaxListeners } from "node:events";
import type { IncomingMessage } from "node:http";
import { backoffMs, type Clock, sleep } from "../base/clock.ts";
import { formatDuration } from "../base/duration.ts";
import type { Log } from "../base/log.ts";
import type { ClusterCredentials, Session } from "./connection/credentials.ts";
import { type ApiRequest, Endpoint } from "./endpoint.ts";
import { ClusterError } from "./port.ts";
import { ResponseBatcher } from "./response-batcher.ts";
import { errorFromResponse } from "./response-error.ts";

/** Sixteen at once saturate an API server. The rest is room for a rollback to pass other work. */
const MAX_CONCURRENT_CALLS = 32;
/** Above the 30 s that one admission webhook may take, so that the server's own message names the webhook. */
const CALL_TIMEOUT_MS = 35_000;
/** A healthy watch carries a bookmark about once a minute. */
const WATCH_IDLE_TIMEOUT_MS = 90_000;
const MAX_THROTTLED_RETRIES = 6;
const MAX_RETRY_AFTER_MS = 60_000;
const MAX_LOGGED_WARNINGS = 200;

export interface ApiCall extends ApiRequest {
  /** The body is, or patches, a Secret. */
  secret?: boolean;
  /** Skips the queue, for a call that must not wait behind a large sync. */
  urgent?: boolean;
  /** Takes no place in the queue, which so stays free for a rollback, and is answered in a batch. */
  bulk?: boolean;
  permit?: () => Promise<void>;
  signal?: AbortSignal;
}

interface ApiResponse {
  status: number;
  body: string;
  retryAfter?: string;
}

/** JSON over HTTP to one API server: a bounded number of calls, time limits, throttling and renewed credentials. */
export class Transport {
  /** Without any user or password, so fit for messages. */
  readonly address: string;
  readonly #endpoint: Endpoint;
  readonly #batcher: ResponseBatcher;
  readonly #credentials: ClusterCredentials;
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #waiting = new Set<() => void>();
  readonly #loggedWarnings = new Set<string>();
  #running = 0;

  constructor(server: string, credentials: ClusterCredentials, clock: Clock, log: Log) {
    this.#endpoint = new Endpoint(server);
    this.address = this.#endpoint.address;
    this.#batcher = new ResponseBatcher(clock);
    this.#credentials = credentials;
    this.#clock = clock;
    this.#log = log;
  }

  async json(call: ApiCall): Promise<unknown> {
    if (call.signal) setMaxListeners(0, call.signal);
    if (call.bulk) return parse(await this.#batcher.run(this.#sendWithRetries(call)), this.address);
    if (!call.urgent) await this.#acquireSlot(call.signal);
    try {
      const body = await this.#sendWithRetries(call);
      return parse(body, this.address);
    } finally {
      if (!call.urgent) this.#releaseSlot();
    }
  }

  /** Hands over each line's JSON until the server ends the stream. An error thrown by `each` ends it too. */
  async stream(call: ApiCall, each: (event: unknown) => void): Promise<void> {
    await this.#sendWithRetries(call, (line) => each(parse(line, this.address)));
  }

  #acquireSlot(signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const abort = (): void => {
        this.#waiting.delete(admit);
        reject(signal?.reason);
      };
      const admit = (): void => {
        this.#waiting.delete(admit);
        signal?.removeEventListener("abort", abort);
        this.#running++;
        resolve();
      };
      if (this.#running < MAX_CONCURRENT_CALLS) return admit();
      this.#waiting.add(admit);
      signal?.addEventListener("abort", abort, { once: true });
    });
  }

  #releaseSlot(): void {
    this.#running--;
    this.#waiting.values().next().value?.();
  }

  /** Repeats only what the server is known not to have done. A throttled call keeps its place, which slows the rest. */
  async #sendWithRetries(call: ApiCall, onLine?: (line: string) => void): Promise<string> {
    let renewed = false;
    for (let attempt = 0; ; attempt++) {
      const session = this.#credentials.cached ?? (await unlessAborted(this.#credentials.current(), call.signal));
      await call.permit?.();
      const reply = await this.#sendOnce(call, session, onLine);
      if (reply === "stale-connection") continue;
      if (reply.status >= 200 && reply.status < 300) return reply.body;
      if (reply.status === 401 && !renewed) {
        renewed = true;
        this.#credentials.invalidate(session);
        continue;
      }
      const waitMs = this.#throttleDelayMs(reply, attempt);
      if (waitMs === undefined)
        throw errorFromResponse(reply.status, reply.body, call.secret ? (call.body ?? {}) : undefined);
      this.#log.debug({ path: call.path, waitMs }, "the API server asks us to wait");
      await sleep(this.#clock, waitMs, call.signal);
    }
  }

  #throttleDelayMs({ status, retryAfter }: ApiResponse, attempt: number): number | undefined {
    if (attempt >= MAX_THROTTLED_RETRIES || !(status === 429 || (status === 503 && retryAfter))) return undefined;
    const asked = retryAfter ?? "0";
    const askedMs = /^\d+$/.test(asked) ? Number(asked) * 1000 : Date.parse(asked) - this.#clock.now() || 0;
    if (askedMs > MAX_RETRY_AFTER_MS) return undefined;
    return Math.max(askedMs, backoffMs(attempt, 250, 8000)) * (1 + Math.random() / 4);
  }

  #sendOnce(
    call: ApiCall,
    session: Session,
    onLine?: (line: string) => void,
  ): Promise<ApiResponse | "stale-connection"> {
    const { method, signal } = call;
    signal?.throwIfAborted();
    const limitMs = onLine ? WATCH_IDLE_TIMEOUT_MS : CALL_TIMEOUT_MS;
    return new Promise((resolve, reject) => {
      const request = this.#endpoint.send(call, session);
      const settle = (): void => {
        cancelTimer();
        signal?.removeEventListener("abort", abort);
      };
      const fail = (error: unknown): void => {
        settle();
        reject(error);
        request.destroy();
      };
      const abort = (): void => fail(signal?.reason);
      const expire = (): void => fail(this.#unreachable(`no answer in ${formatDuration(limitMs)}`));
      let cancelTimer = this.#clock.after(limitMs, expire);
      let answered = false;
      signal?.addEventListener("abort", abort, { once: true });
      request.on("error", (error: NodeJS.ErrnoException) => {
        // The server closed a pooled connection just as we took it. Only a read is sure to be safe to send again.
        if (request.reusedSocket && !answered && error.code === "ECONNRESET" && method === "GET") {
          resolve("stale-connection");
        }
        fail(this.#unreachable(error.message || String(error.code)));
      });
      request.on("response", (response) => {
        answered = true;
        const status = response.statusCode ?? 0;
        let body = "";
        if (!call.secret) this.#logWarning(response);
        response.setEncoding("utf8");
        response.on("error", () => fail(this.#unreachable("the connection was lost")));
        response.on("data", (text: string) => {
          body += text;
          if (!onLine || status !== 200 || request.destroyed) return;
          cancelTimer();
          cancelTimer = this.#clock.after(limitMs, expire);
          try {
            if (text.includes("\n")) body = takeLines(body, onLine);
          } catch (error) {
            fail(error);
          }
        });
        response.on("end", () => {
          settle();
          resolve({ status, body, retryAfter: response.headers["retry-after"] });
        });
      });
    });
  }

  #unreachable(why: string): ClusterError {
    return new ClusterError(0, "Unreachable", `cannot reach the API server at ${this.address}: ${why}`);
  }

  /** Deprecations and admission warnings, once each. */
  #logWarning({ headers: { warning } }: IncomingMessage): void {
    if (!warning || this.#loggedWarnings.has(warning)) return;
    if (this.#loggedWarnings.size >= MAX_LOGGED_WARNINGS) this.#loggedWarnings.clear();
    this.#loggedWarnings.add(warning);
    this.#log.warn(`the API server warns: ${warning.replaceAll("299 - ", "")}`);
  }
}

function parse(text: string, address: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message quotes the text, which may be a Secret.
    throw new ClusterError(0, "Unreachable", `${address} does not answer in JSON, as an API server does`);
  }
}

/** Returns the unfinished last line. */
function takeLines(text: string, onLine: (line: string) => void): string {
  const lines = text.split("\n");
  const rest = lines.pop() ?? "";
  for (const line of lines) if (line) onLine(line);
  return rest;
}

/** Stops waiting for work that is shared with other callers, and so must itself go on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  setMaxListeners(0, signal);
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
