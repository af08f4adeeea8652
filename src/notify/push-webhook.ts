import type { WebhookRequest } from "./forges/adapter.ts";
import { FORGES } from "./forges/registry.ts";

/** What a forge's webhook is. Its body is never believed: a push only makes Belay look, so a replay does no harm. */
export function verifyPush(hook: WebhookRequest, secret: string): "push" | "other" | "unverified" {
  const senders = [...FORGES.values()].filter((forge) => secret !== "" && forge.isSigned(hook, secret));
  if (senders.length === 0) return "unverified";
  return senders.some(({ pushEvents }) => pushEvents.names.includes(String(hook.headers[pushEvents.header])))
    ? "push"
    : "other";
}
