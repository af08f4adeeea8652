import { type IncomingHttpHeaders, type IncomingMessage, request as requestHttp, type ServerResponse } from "node:http";
import { request as requestHttps } from "node:https";
import { pipeline } from "node:stream";
import type { ErrorReply } from "./replies.ts";

export const FORWARDED_HEADER = "belay-forwarded";
/** Longer than any pause in an event stream, and longer than a deploy's fetch and push. */
const IDLE_TIMEOUT_MS = 5 * 60_000;

export function sendJson(response: ServerResponse, status: number, body: object, headers: object = {}): void {
  const type = { "content-type": "application/json; charset=utf-8", "x-content-type-options": "nosniff" };
  response.writeHead(status, { ...type, "cache-control": "no-store", ...headers }).end(`${JSON.stringify(body)}\n`);
}

export function sendUnavailable(response: ServerResponse, error: string): void {
  const body: ErrorReply = { error, remedy: "Try again in a few seconds." };
  sendJson(response, 503, body, { "retry-after": "2" });
}

function withoutHopHeaders(headers: IncomingHttpHeaders): IncomingHttpHeaders {
  const { connection: _connection, "keep-alive": _keepAlive, upgrade: _upgrade, ...rest } = headers;
  return rest;
}

/**
 * Proxies a request to the leader, which checks its token. A standby needs this because a Service sends requests to any
 * ready pod.
 */
export function forwardToLeader(request: IncomingMessage, response: ServerResponse, leader: URL): void {
  const send = leader.protocol === "https:" ? requestHttps : requestHttp;
  const headers = { ...withoutHopHeaders(request.headers), [FORWARDED_HEADER]: "1" };
  const upstream = send(leader, {
    method: request.method,
    path: request.url,
    headers,
    agent: false,
    timeout: IDLE_TIMEOUT_MS,
  });
  upstream.on("response", (reply) => {
    response.writeHead(reply.statusCode ?? 502, withoutHopHeaders(reply.headers));
    pipeline(reply, response, () => undefined);
  });
  upstream.on("timeout", () => upstream.destroy(new Error("no answer")));
  upstream.on("error", () => {
    if (response.headersSent) response.destroy();
    else sendUnavailable(response, "the leader does not answer");
  });
  response.on("close", () => upstream.destroy());
  request.pipe(upstream);
}
