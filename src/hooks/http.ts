import http, { type Agent } from "node:http";
import https from "node:https";
import type { Clock } from "../base/clock.ts";
import { formatDuration } from "../base/duration.ts";

const MOST_REPLY_BYTES = 2 ** 20;

export interface Request {
  url: URL;
  method: string;
  headers: Record<string, string>;
  body?: string;
  timeoutMs: number;
  insecureSkipVerify: boolean;
  /** With none, the request has a connection of its own. */
  agent?: Agent;
}

export interface Reply {
  status: number;
  /** At most the first MiB. */
  body: string;
  retryAfter?: string;
}

export type Exchange = typeof exchange;

/** One request, whose time limit covers the whole reply. No redirect is followed: it would carry our headers elsewhere. */
export function exchange(request: Request, clock: Clock, signal: AbortSignal): Promise<Reply> {
  const { url, method, headers, body, timeoutMs, insecureSkipVerify, agent = false } = request;
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const outgoing = (url.protocol === "https:" ? https : http).request(url, {
      method,
      agent,
      headers: { "user-agent": "belay", ...headers, ...(body && { "content-length": Buffer.byteLength(body) }) },
      rejectUnauthorized: !insecureSkipVerify,
    });
    const settle = (): void => {
      cancelTimer();
      signal.removeEventListener("abort", abort);
    };
    const fail = (error: unknown): void => {
      settle();
      reject(error);
      outgoing.destroy();
    };
    const abort = (): void => fail(signal.reason);
    const cancelTimer = clock.after(timeoutMs, () => fail(new Error(`timed out after ${formatDuration(timeoutMs)}`)));
    signal.addEventListener("abort", abort, { once: true });
    outgoing.on("error", fail).on("response", (response) => {
      const chunks: Buffer[] = [];
      let size = 0;
      const finish = (): void => {
        settle();
        const text = Buffer.concat(chunks).toString("utf8", 0, MOST_REPLY_BYTES);
        resolve({ status: response.statusCode ?? 0, body: text, retryAfter: response.headers["retry-after"] });
      };
      response.on("error", fail).on("end", finish);
      response.on("data", (chunk: Buffer) => {
        chunks.push(chunk);
        size += chunk.length;
        if (size < MOST_REPLY_BYTES) return;
        finish();
        response.destroy();
      });
    });
    outgoing.end(body);
  });
}

/** An error for several addresses at once has a code and no message. */
export function whyUnanswered(error: unknown): string {
  const { message, code } = error as NodeJS.ErrnoException;
  return message || String(code);
}
