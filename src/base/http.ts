// The client for services outside the cluster's API: metrics backends, hooks, forges and chat.
import http, { type Agent, type IncomingHttpHeaders } from "node:http";
import https, { type RequestOptions } from "node:https";
import type { Clock } from "./clock.ts";
import { formatDuration } from "./duration.ts";

export interface HttpRequest {
  url: URL;
  method: string;
  headers: Record<string, string>;
  body?: string;
  /** For the whole reply. With none, only the signal ends the wait. */
  timeoutMs?: number;
  /** How much of the reply is read: 1 MiB by default. */
  maxBytes?: number;
  tls?: Pick<RequestOptions, "ca" | "cert" | "key" | "rejectUnauthorized">;
  /** `pooled` shares the process's open connections. With none, the request has a connection of its own. */
  agent?: Agent | "pooled";
}

export interface HttpReply {
  status: number;
  headers: IncomingHttpHeaders;
  body: string;
  /** The body is only the first `mostBytes`. */
  truncated: boolean;
}

export type SendHttpRequest = typeof sendHttpRequest;

/** One request. Any status resolves. No redirect is followed: it would carry our headers elsewhere. */
export function sendHttpRequest(request: HttpRequest, clock: Clock, signal: AbortSignal): Promise<HttpReply> {
  const { url, method, headers, body, timeoutMs, maxBytes = 2 ** 20, tls, agent = false } = request;
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const outgoing = (url.protocol === "https:" ? https : http).request(url, {
      method,
      agent: agent === "pooled" ? undefined : agent,
      headers: { "user-agent": "belay", ...headers, ...(body && { "content-length": Buffer.byteLength(body) }) },
      ...tls,
    });
    const settle = (): void => {
      cancelTimer?.();
      signal.removeEventListener("abort", abort);
    };
    const fail = (error: unknown): void => {
      settle();
      reject(error);
      outgoing.destroy();
    };
    const abort = (): void => fail(signal.reason);
    const cancelTimer =
      timeoutMs === undefined
        ? undefined
        : clock.after(timeoutMs, () => fail(new Error(`timed out after ${formatDuration(timeoutMs)}`)));
    signal.addEventListener("abort", abort, { once: true });
    outgoing.on("error", fail).on("response", (response) => {
      const chunks: Buffer[] = [];
      let size = 0;
      const finish = (): void => {
        settle();
        const text = Buffer.concat(chunks).toString("utf8", 0, maxBytes);
        resolve({
          status: response.statusCode ?? 0,
          headers: response.headers,
          body: text,
          truncated: size > maxBytes,
        });
      };
      response.on("error", fail).on("end", finish);
      response.on("data", (chunk: Buffer) => {
        chunks.push(chunk);
        size += chunk.length;
        if (size <= maxBytes) return;
        finish();
        response.destroy();
      });
    });
    outgoing.end(body);
  });
}

export function isSuccess({ status }: HttpReply): boolean {
  return status >= 200 && status < 300;
}

/** An error for several addresses at once has a code and no message. */
export function describeNetworkError(error: unknown): string {
  const { message, code } = error as NodeJS.ErrnoException;
  return message || String(code);
}

/**
 * How long a reply asks to be left alone. Services give seconds to wait, a date, or the time of the reset in seconds or
 * microseconds. Some send that time with every reply, so it counts only when the limit has been reached.
 */
export function retryAfterMs({ status, headers }: HttpReply, nowMs: number): number | undefined {
  const limited = status === 429 || headers["x-ratelimit-remaining"] === "0";
  const asked = String(headers["retry-after"] ?? (limited ? headers["x-ratelimit-reset"] : undefined));
  const number = Number(asked);
  let waitMs = Number.isNaN(number) ? Date.parse(asked) - nowMs : number * 1000;
  if (number > 1e9) waitMs = (number > 1e14 ? number / 1000 : number * 1000) - nowMs;
  return Number.isNaN(waitMs) ? undefined : Math.max(0, waitMs);
}

/**
 * A service may quote our request back, escaped for JSON or a URL, and what it says goes into git. `Bearer x` hides `x`
 * alone too. Forms below `shortest` characters are left.
 */
export function redactSecrets(text: string, secrets: string[], { mask = "***", shortest = 1 } = {}): string {
  const words = secrets.flatMap((secret) => [secret, secret.replace(/^\S+\s+/, "")]);
  const forms = words.flatMap((word) => [word, JSON.stringify(word).slice(1, -1), encodeURIComponent(word)]);
  return forms
    .filter((form) => form.length >= shortest)
    .sort((a, b) => b.length - a.length)
    .reduce((rest, form) => rest.replaceAll(form, mask), text);
}
