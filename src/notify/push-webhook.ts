import type { WebhookRequest } from "./forges/adapter.ts";
import { FORGES } from "./forges/registry.ts";

/**
 * Verifies a forge's webhook signature, and classifies the event. Belay never uses the body: a push event only triggers
 * a poll, so a replayed request is harmless.
 */
export function verifyPush(hook: WebhookRequest, secret: string): "push" | "other" | "unverified" {
  const senders = [...FORGES.values()].filter((forge) => secret !== "" && forge.isSigned(hook, secret));
  if (senders.length === 0) return "unverified";
  return senders.some(({ pushEvents }) => pushEvents.names.includes(String(hook.headers[pushEvents.header])))
    ? "push"
    : "other";
}
