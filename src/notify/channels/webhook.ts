import { createHmac } from "node:crypto";
import { pascalCase } from "../../base/text.ts";
import { apiVersionOf } from "../../release/workloads/registry.ts";
import { escapeMentions } from "../escape.ts";
import type { AlertMessage, ChannelAdapter } from "./adapter.ts";

const linksOf = ({ links }: AlertMessage): Record<string, string> =>
  Object.fromEntries(links.map(({ label, url }) => [label.toLowerCase(), url]));

/**
 * Builds a Flux `Event`. Receivers of that format forward the message to chat unchanged, so mentions are escaped here.
 */
function fluxEvent(message: AlertMessage): object {
  const { workload, instance, severity, event, revision, release } = message;
  const [namespace, kind = "Belay", name = instance] = workload?.split("/") ?? [];
  return {
    involvedObject: { apiVersion: workload ? apiVersionOf(kind) : "belay/v1", kind, namespace, name },
    severity: severity === "error" ? "error" : "info",
    timestamp: message.at.replace(/\.\d+/, ""),
    message: escapeMentions(`${message.title}\n${message.text}`.trim(), 10_000),
    reason: pascalCase(event),
    metadata: { revision: revision && `sha1:${revision}`, release, ...linksOf(message) },
    reportingController: "belay",
    reportingInstance: instance,
  };
}

export const webhook: ChannelAdapter = {
  fields: ["format"],
  formats: ["belay", "flux"],
  compose(message, { format }, token) {
    const flux = format === "flux";
    const body = JSON.stringify(flux ? fluxEvent(message) : { ...message, links: linksOf(message) });
    const headers: Record<string, string> = { "idempotency-key": message.id };
    if (flux) headers["gotk-component"] = "belay";
    if (token) headers["x-signature"] = `sha256=${createHmac("sha256", token).update(body).digest("hex")}`;
    return { body, headers };
  },
};
