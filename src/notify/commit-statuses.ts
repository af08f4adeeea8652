// Pure functions from sync and workload statuses to the commit statuses that a forge should show.
import { shortRevision } from "../base/text.ts";
import type { SyncStatus } from "../journal/port.ts";
import { summarizeSync } from "../journal/sync-message.ts";
import type { ReleaseOutcome, ReleaseStatus, WorkloadStatus } from "../release/model/report.ts";
import type { CommitStatus } from "./forges/adapter.ts";

export type CommitState = Pick<CommitStatus, "state" | "description">;
/** The state of each commit under one status context, keyed by revision. */
export type CommitStates = ReadonlyMap<string, CommitState>;

function stateOfOutcome({ result, reason }: ReleaseOutcome): CommitState {
  if (result === "promoted") return { state: "success", description: "Promoted" };
  if (result === "superseded") return { state: "cancelled", description: "Superseded by a newer version" };
  return {
    state: "failure",
    description: `${result === "failed" ? "Failed" : "Rolled back"}: ${reason ?? "see belay log"}`,
  };
}

/**
 * Leaves out counts and measurements, so that the text changes once for each stage and not with every check. Each
 * change costs a request to the forge.
 */
function describeProgress(
  phase: WorkloadStatus["phase"],
  { stage, stages, weight, waitingFor }: ReleaseStatus,
): string {
  const activity = phase === "waiting" && waitingFor ? `waiting for ${waitingFor.gate}` : phase.replace("-", " ");
  const staged = stage !== undefined && !["promoting", "probation", "rolling-back"].includes(phase);
  const position = staged
    ? `: stage ${stage + 1} of ${stages.length}, at ${Math.round(stages[stage]?.weight ?? weight)}%`
    : "";
  return activity.replace(/^./, (first) => first.toUpperCase()) + position;
}

export function workloadCommitStates({ phase, message, wanted, release, last }: WorkloadStatus): CommitStates {
  const states = new Map<string, CommitState>();
  if (last?.revision) states.set(last.revision, stateOfOutcome(last));
  if (wanted?.revision && phase !== "quarantined") {
    states.set(wanted.revision, { state: "pending", description: "Waiting to be released" });
  } else if (wanted?.revision && states.get(wanted.revision)?.state !== "failure") {
    states.set(wanted.revision, { state: "failure", description: message });
  }
  if (release?.revision)
    states.set(release.revision, { state: "pending", description: describeProgress(phase, release) });
  return states;
}

function stateOfSync(sync: SyncStatus): CommitState {
  if (sync.state === "refused")
    return { state: "failure", description: `Commit rejected: ${sync.errors[0] ?? shortRevision(sync.revision)}` };
  if (sync.state === "suspended") return { state: "pending", description: "Syncing is suspended" };
  const [worst] = [...sync.failed, ...sync.unhealthy];
  if (worst) return { state: "failure", description: `${worst.object}: ${worst.reason}` };
  return { state: sync.progressing.length > 0 ? "pending" : "success", description: `Synced: ${summarizeSync(sync)}` };
}

export function syncCommitStates(sync: SyncStatus): CommitStates {
  return new Map([[sync.revision, stateOfSync(sync)]]);
}

/**
 * The states to post to the forge. A pending commit that is no longer listed is cancelled, or it would stay pending for
 * ever.
 */
export function changedStates(before: CommitStates, now: CommitStates): [revision: string, CommitState][] {
  const dropped = [...before].filter(([revision, { state }]) => state === "pending" && !now.has(revision));
  const changed = [...now].filter(([revision, { state, description }]) => {
    const old = before.get(revision);
    return old?.state !== state || old.description !== description;
  });
  const closed: CommitState = { state: "cancelled", description: "Superseded by a newer commit" };
  return [...dropped.map(([revision]): [string, CommitState] => [revision, closed]), ...changed];
}
