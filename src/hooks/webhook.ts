import { backoffMs, type Clock, sleep } from "../base/clock.ts";
import { toMs } from "../base/duration.ts";
import {
  describeNetworkError,
  type HttpReply,
  isSuccess,
  redactSecrets,
  retryAfterMs,
  type SendHttpRequest,
} from "../base/http.ts";
import { Problem } from "../base/problem.ts";
import type { Hook } from "../policy/schema/hooks.ts";
import type { HookContext } from "./port.ts";

export const DEFAULT_CALL_TIMEOUT = "10s";
const MAX_RETRY_WAIT_MS = 30_000;
/** Shorter values cannot be credentials, and masking them would garble ordinary words. */
const MIN_SECRET_LENGTH = 4;

export interface WebhookCall {
  hook: Hook;
  payload: object;
  /** The headers from the Secret that `headersFrom` names. */
  headers: Record<string, string>;
  exchange: SendHttpRequest;
}

/** Builds Flagger's payload, whose `name` is the policy's. `workload` is added, since a policy may select several. */
export function payloadOf(hook: Hook, context: HookContext, nowMs: number): object {
  const { policy, workload, phase, checksum, release, event } = context;
  const metadata = {
    ...hook.metadata,
    ...(event && { eventMessage: event.message, eventType: event.type, timestamp: String(nowMs) }),
  };
  const flagger = { name: policy, namespace: workload.namespace, phase, checksum };
  return { ...flagger, ...(Object.keys(metadata).length > 0 && { metadata }), workload, release };
}

/** Resolves with a 2xx reply, or throws a Problem after the retries. The Problem may quote the reply: mask it. */
export async function postWebhook(
  { hook, payload, headers, exchange }: WebhookCall,
  clock: Clock,
  signal: AbortSignal,
): Promise<HttpReply> {
  const url = new URL(hook.url ?? "");
  const request = {
    url,
    method: "POST",
    headers: { "content-type": "application/json", ...headers },
    body: JSON.stringify(payload),
    timeoutMs: toMs(hook.timeout ?? DEFAULT_CALL_TIMEOUT),
    tls: { rejectUnauthorized: !hook.insecureSkipVerify },
  };
  for (let attempt = 0; ; attempt++) {
    const reply = await exchange(request, clock, signal).catch((error: unknown): HttpReply => {
      signal.throwIfAborted();
      return { status: 0, headers: {}, body: describeNetworkError(error), truncated: false };
    });
    if (isSuccess(reply)) return reply;
    const { status } = reply;
    const retryable = status === 0 || status === 429 || (status >= 500 && status !== 501);
    if (!retryable || attempt >= hook.retries) throw webhookError(url, reply, attempt + 1);
    const askedMs = retryAfterMs(reply, clock.now()) ?? 0;
    await sleep(
      clock,
      Math.min(MAX_RETRY_WAIT_MS, Math.max(askedMs, backoffMs(attempt, 1000, MAX_RETRY_WAIT_MS))),
      signal,
    );
  }
}

/** The message names only the host, because the URL's path or query may hold a token. */
function webhookError({ host }: URL, { status, body }: HttpReply, attempts: number): Problem {
  const tries = attempts > 1 ? ` (${attempts} attempts)` : "";
  if (status === 0) return new Problem(`${host} did not answer${tries}: ${body}`);
  if (status >= 300 && status < 400) {
    return new Problem(`${host} answered ${status}, and redirects are not followed`, { remedy: "Give the final URL." });
  }
  return new Problem(`${host} answered ${status}${tries}${body.trim() && `: ${body}`}`);
}

export function maskSecrets(text: string, secrets: string[]): string {
  return redactSecrets(text, secrets, { mask: "(hidden)", shortest: MIN_SECRET_LENGTH });
}
