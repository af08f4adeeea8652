// Builds the alert for a release or sync log entry: its severity, text and links.
import { digest } from "../base/digest.ts";
import type { SyncEntry } from "../journal/port.ts";
import { syncMessageOf } from "../journal/sync-message.ts";
import type { Severity } from "../policy/schema/alerts.ts";
import type { ReleaseEntry, ReleaseEvent, WorkloadStatus } from "../release/model/report.ts";
import type { AlertMessage } from "./channels/adapter.ts";
import type { ForgeLinks } from "./links.ts";

export interface AlertContext {
  instance: string;
  links: ForgeLinks | undefined;
}

/** An event that is not listed here produces no alert. */
const SEVERITY: Partial<Record<ReleaseEvent, Severity>> = {
  started: "info",
  approved: "info",
  resumed: "info",
  superseded: "info",
  promoted: "info",
  "probation-passed": "info",
  waiting: "warn",
  paused: "warn",
  "policy-lost": "warn",
  suspended: "error",
  "rolled-back": "error",
  failed: "error",
  "revert-blocked": "error",
};

function commitLink(revision: string | undefined, { links }: AlertContext): AlertMessage["links"] {
  return revision && links ? [{ label: "Commit", url: links.commit(revision) }] : [];
}

export function revertLink(revert: WorkloadStatus["revert"], { links }: AlertContext): AlertMessage["links"] {
  let url: string | undefined;
  if (revert?.result === "reverted") url = links?.commit(revert.revision);
  if (revert?.result === "proposed") url = revert.url ?? links?.branch(revert.branch);
  return url ? [{ label: "Revert", url }] : [];
}

export function releaseAlert(entry: ReleaseEntry, context: AlertContext): AlertMessage | undefined {
  const { stream, sequence, at, event, subject, body, revision, release, status } = entry;
  const severity = SEVERITY[event];
  if (!severity || entry.quiet) return undefined;
  return {
    id: digest([stream, sequence, status.workload]),
    at,
    instance: context.instance,
    event,
    severity,
    title: subject,
    text: body,
    workload: status.workload,
    revision,
    release,
    links: [
      ...commitLink(revision, context),
      ...(event === "revert-blocked" ? revertLink(status.revert, context) : []),
    ],
  };
}

function syncSeverity({ status, repaired }: SyncEntry): Severity {
  if (repaired?.length) return repaired.some(({ fight }) => fight) ? "warn" : "info";
  if (status.state === "refused" || status.failed.length > 0) return "error";
  return status.unhealthy.length + status.held.length > 0 ? "warn" : "info";
}

export function syncAlert(entry: SyncEntry, context: AlertContext): AlertMessage {
  const { stream, sequence, at, status } = entry;
  const { event, subject, body } = syncMessageOf(entry);
  return {
    id: digest([stream, sequence]),
    at,
    instance: context.instance,
    event,
    severity: syncSeverity(entry),
    title: subject,
    text: body,
    revision: status.revision,
    links: commitLink(status.revision, context),
  };
}
