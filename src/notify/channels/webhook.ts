import { createHmac } from "node:crypto";
import { pascalCase } from "../../base/text.ts";
import { apiVersionOf } from "../../release/workloads/registry.ts";
import { escapeMentions } from "../escape.ts";
import type { AlertMessage, ChannelAdapter } from "./adapter.ts";

const linksOf = ({ links }: AlertMessage): Record<string, string> =>
  Object.fromEntries(links.map(({ label, url }) => [label.toLowerCase(), url]));

/** Flux's `Event`. Its receivers pass the message on to chat as it is, so it is made inert here. */
function fluxEvent(notice: AlertMessage): object {
  const { workload, instance, severity, event, revision, release } = notice;
  const [namespace, kind = "Belay", name = instance] = workload?.split("/") ?? [];
  return {
    involvedObject: { apiVersion: workload ? apiVersionOf(kind) : "belay/v1", kind, namespace, name },
    severity: severity === "error" ? "error" : "info",
    timestamp: notice.at.replace(/\.\d+/, ""),
    message: escapeMentions(`${notice.title}\n${notice.text}`.trim(), 10_000),
    reason: pascalCase(event),
    metadata: { revision: revision && `sha1:${revision}`, release, ...linksOf(notice) },
    reportingController: "belay",
    reportingInstance: instance,
  };
}

export const webhook: ChannelAdapter = {
  fields: ["format"],
  formats: ["belay", "flux"],
  compose(notice, { format }, token) {
    const flux = format === "flux";
    const body = JSON.stringify(flux ? fluxEvent(notice) : { ...notice, links: linksOf(notice) });
    const headers: Record<string, string> = { "idempotency-key": notice.id };
    if (flux) headers["gotk-component"] = "belay";
    if (token) headers["x-signature"] = `sha256=${createHmac("sha256", token).update(body).digest("hex")}`;
    return { body, headers };
  },
};
