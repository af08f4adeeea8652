import type { StatusReply, WorkloadView } from "../server/replies.ts";
import { type ApiClient, RequestError } from "./api.ts";
import { eventReader, type StreamEvent } from "./events.ts";

/** Three of the server's heartbeats. A connection that is cut without a word would otherwise look live for ever. */
const IDLE_TIMEOUT_MS = 15_000;
const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 8000;

export type StreamConnection =
  | { state: "connecting" | "live" }
  | { state: "lost"; reason: string }
  /** No request is made until another token is given. */
  | { state: "locked"; reason: string; tried: boolean };

/** What the event stream has told so far. It keeps the last picture while it connects again. */
export class LiveState {
  readonly api: ApiClient;
  connection: StreamConnection = { state: "connecting" };
  status: StatusReply | undefined;
  workloads: Map<string, WorkloadView> | undefined;
  /** The server's time at its last sign of life. */
  lastSeenMs = 0;
  #skewMs = 0;
  #connections = 0;
  readonly #entries = new Map<string | undefined, number>();
  #attempt: AbortController | undefined;
  #timer: number | undefined;
  #retryMs = FIRST_RETRY_MS;
  #changed: (() => void) | undefined;

  constructor(api: ApiClient) {
    this.api = api;
  }

  /** The server's time: the browser's may be wrong. */
  now(): number {
    return Date.now() + this.#skewMs;
  }

  /** Changes whenever the log, or a workload's part of it, may have. */
  logVersion(workload?: string): string {
    return `${this.#connections}/${this.#entries.get(workload) ?? 0}`;
  }

  /** Gives the function that stops it. */
  start(changed: () => void): () => void {
    this.#changed = changed;
    // A browser allows a site six HTTP/1 connections. Streams in hidden tabs must not leave none for an abort.
    const follow = (): void => {
      if (this.connection.state === "locked") return;
      this.#disconnect();
      this.connection = { state: "connecting" };
      changed();
      if (!document.hidden) void this.connect();
    };
    document.addEventListener("visibilitychange", follow);
    follow();
    return () => {
      document.removeEventListener("visibilitychange", follow);
      this.#disconnect();
    };
  }

  /** What one token saw is not shown to the next. */
  signIn(token: string | undefined): void {
    this.api.setToken(token);
    this.#reset({ state: "connecting" });
    void this.connect();
  }

  async connect(): Promise<void> {
    this.#disconnect();
    const attempt = new AbortController();
    this.#attempt = attempt;
    const error = await this.#listen(attempt).catch((thrown: unknown) => thrown);
    if (this.#attempt !== attempt) return;
    this.#disconnect();
    if (error instanceof RequestError && (error.status === 401 || error.status === 403)) {
      const tried = this.api.hasToken;
      this.api.setToken(undefined);
      this.#reset({ state: "locked", reason: error.message, tried });
      return;
    }
    this.connection = {
      state: "lost",
      reason: error instanceof RequestError ? error.message : "The connection ended.",
    };
    this.#timer = window.setTimeout(() => this.connect(), this.#retryMs);
    this.#retryMs = Math.min(MAX_RETRY_MS, this.#retryMs * 2);
    this.#changed?.();
  }

  async #listen(attempt: AbortController): Promise<void> {
    const expectSign = (): void => {
      window.clearTimeout(this.#timer);
      this.#timer = window.setTimeout(() => attempt.abort(), IDLE_TIMEOUT_MS);
    };
    expectSign();
    const { body } = await this.api.open("events", attempt.signal);
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    const eventsIn = eventReader();
    for (let piece = await reader?.read(); piece?.value && !attempt.signal.aborted; piece = await reader?.read()) {
      expectSign();
      const events = eventsIn(piece.value);
      for (const event of events) this.#applyEvent(event);
      this.lastSeenMs = this.now();
      if (events.length > 0) this.#changed?.();
    }
  }

  #applyEvent({ name, data }: StreamEvent): void {
    if (name === "status") {
      this.status = data;
      this.#skewMs = Date.parse(data.now) - Date.now();
    } else if (name === "workloads") {
      this.workloads = new Map(data.workloads.map((view) => [view.workload, view]));
      this.connection = { state: "live" };
      this.#connections += 1;
      this.#retryMs = FIRST_RETRY_MS;
    } else if (name === "workload") {
      this.workloads?.set(data.workload, data);
    } else if (name === "entry") {
      for (const key of [undefined, data.workload]) this.#entries.set(key, (this.#entries.get(key) ?? 0) + 1);
    }
  }

  #reset(connection: StreamConnection): void {
    this.connection = connection;
    this.status = undefined;
    this.workloads = undefined;
    this.#changed?.();
  }

  #disconnect(): void {
    window.clearTimeout(this.#timer);
    this.#attempt?.abort();
    this.#attempt = undefined;
  }
}
