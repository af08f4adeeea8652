// How each state is named and ranked, in one place, so that every page says the same.
import type { Outcome, WorkloadStatus, WorkloadView } from "../../server/replies.ts";

type Tone = "good" | "busy" | "wait" | "bad" | "quiet";
export type Shape = "check" | "cross" | "arrow" | "clock" | "pause" | "undo" | "alert" | "dash" | "person" | "commit";

/** A word and a shape go with every colour. */
export interface Mark {
  label: string;
  tone: Tone;
  shape: Shape;
}

export const mark = (label: string, tone: Tone, shape: Shape): Mark => ({ label, tone, shape });

export const RESULTS: Record<Outcome["result"], Mark> = {
  promoted: mark("Promoted", "good", "check"),
  "rolled-back": mark("Rolled back", "bad", "undo"),
  failed: mark("Failed", "bad", "cross"),
  superseded: mark("Superseded", "quiet", "dash"),
};

export const HEALTH: Record<WorkloadView["health"], Mark> = {
  healthy: mark("Healthy", "good", "check"),
  progressing: mark("Starting", "busy", "clock"),
  failed: mark("Unhealthy", "bad", "alert"),
  refused: mark("Refused", "bad", "cross"),
  unknown: mark("Unknown", "quiet", "dash"),
};

const PHASES: Record<WorkloadStatus["phase"], Mark> = {
  stable: mark("No release yet", "quiet", "dash"),
  pending: mark("Pending", "busy", "clock"),
  progressing: mark("Releasing", "busy", "arrow"),
  waiting: mark("Waiting", "wait", "clock"),
  paused: mark("Paused", "wait", "pause"),
  suspended: mark("Suspended", "bad", "pause"),
  promoting: mark("Promoting", "busy", "arrow"),
  probation: mark("On probation", "busy", "clock"),
  "rolling-back": mark("Rolling back", "bad", "undo"),
  quarantined: mark("Quarantined", "bad", "alert"),
};

export function awaitsApproval(status: WorkloadStatus | undefined): boolean {
  return status?.phase === "waiting" && status.release?.waitingFor?.gate === "approval";
}

export function releaseMark(status: WorkloadStatus | undefined): Mark {
  if (!status) return mark("No policy", "quiet", "dash");
  if (awaitsApproval(status)) return mark("Needs approval", "wait", "person");
  return status.phase === "stable" && status.last ? RESULTS[status.last.result] : PHASES[status.phase];
}

/** Whether the cluster has what the commit in force declares. */
export function syncMark({ health, status }: WorkloadView): Mark {
  if (health === "unknown") return HEALTH.unknown;
  if (health === "refused" || status?.phase === "quarantined") return mark("Out of sync", "bad", "alert");
  return status?.wanted ? mark("Updating", "busy", "arrow") : mark("Synced", "good", "check");
}

/** It will not come right without a person, or it is failing now. */
function needsAttention({ health, status }: WorkloadView): boolean {
  const held = ["paused", "suspended", "rolling-back", "quarantined"].includes(status?.phase ?? "");
  return held || awaitsApproval(status) || health === "failed" || health === "refused";
}

export const FILTERS = {
  all: { label: "All", holds: () => true },
  attention: { label: "Needs attention", holds: needsAttention },
  releasing: { label: "Releasing", holds: ({ status }) => status?.release !== undefined },
  "rolled-back": {
    label: "Rolled back",
    holds: ({ status }) => !status?.release && ["rolled-back", "failed"].includes(status?.last?.result ?? ""),
  },
} satisfies Record<string, { label: string; holds(view: WorkloadView): boolean }>;

/** Those that match every word of the search, the most urgent first and then by name. */
export function search(views: Iterable<WorkloadView>, words: string): WorkloadView[] {
  const wanted = words.toLowerCase().split(/\s+/).filter(Boolean);
  const matches = ({ workload, images, status }: WorkloadView): boolean => {
    const short = workload.replace(/\/.*\//, "/");
    const text = [workload, short, ...images, ...(status?.stable.images ?? []), status?.policy].join(" ").toLowerCase();
    return wanted.every((word) => text.includes(word));
  };
  const urgent = [FILTERS.attention, FILTERS.releasing, FILTERS["rolled-back"], FILTERS.all];
  return [...views]
    .filter((view) => wanted.length === 0 || matches(view))
    .map((view) => ({ view, rank: urgent.findIndex(({ holds }) => holds(view)) }))
    .sort((a, b) => a.rank - b.rank || (a.view.workload < b.view.workload ? -1 : 1))
    .map(({ view }) => view);
}

const EVENTS = new Map<string, Mark>([
  ...Object.entries(RESULTS),
  ["started", mark("Started", "busy", "arrow")],
  ["stage", mark("Stage", "busy", "arrow")],
  ["waiting", PHASES.waiting],
  ["paused", PHASES.paused],
  ["resumed", mark("Resumed", "busy", "arrow")],
  ["approved", mark("Approved", "good", "person")],
  ["suspended", PHASES.suspended],
  ["probation-passed", mark("Confirmed", "good", "check")],
  ["ignored", mark("Ignored", "quiet", "dash")],
  ["revert", mark("Reverted", "quiet", "undo")],
  ["revert-blocked", mark("Not reverted", "bad", "alert")],
  ["synced", mark("Synced", "quiet", "commit")],
  ["refused", HEALTH.refused],
  ["drift-repaired", mark("Drift repaired", "wait", "undo")],
]);

export function eventMark({ event = "", command }: { event?: string; command?: string }): Mark {
  return EVENTS.get(event) ?? (command ? mark("Command", "quiet", "person") : mark("Commit", "quiet", "commit"));
}
