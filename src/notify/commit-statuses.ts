import { shortRevision } from "../base/text.ts";
import type { SyncStatus } from "../journal/port.ts";
import { summarizeSync } from "../journal/sync-message.ts";
import type { ReleaseOutcome, ReleaseStatus, WorkloadStatus } from "../release/model/report.ts";
import type { CommitStatus } from "./forges/adapter.ts";

export type CommitState = Pick<CommitStatus, "state" | "description">;
/** What one context says of each commit, by revision. */
export type CommitStates = ReadonlyMap<string, CommitState>;

function stateOfOutcome({ result, reason }: ReleaseOutcome): CommitState {
  if (result === "promoted") return { state: "success", description: "Promoted" };
  if (result === "superseded") return { state: "cancelled", description: "Superseded by a newer version" };
  return {
    state: "failure",
    description: `${result === "failed" ? "Failed" : "Rolled back"}: ${reason ?? "see belay log"}`,
  };
}

/** No count or measurement, so that a release costs a few requests and not one for each check. */
function describeProgress(
  phase: WorkloadStatus["phase"],
  { stage, stages, weight, waitingFor }: ReleaseStatus,
): string {
  const doing = phase === "waiting" && waitingFor ? `waiting for ${waitingFor.gate}` : phase.replace("-", " ");
  const staged = stage !== undefined && !["promoting", "probation", "rolling-back"].includes(phase);
  const place = staged
    ? `: stage ${stage + 1} of ${stages.length}, at ${Math.round(stages[stage]?.weight ?? weight)}%`
    : "";
  return doing.replace(/^./, (first) => first.toUpperCase()) + place;
}

export function workloadCommitStates({ phase, message, wanted, release, last }: WorkloadStatus): CommitStates {
  const standings = new Map<string, CommitState>();
  if (last?.revision) standings.set(last.revision, stateOfOutcome(last));
  if (wanted?.revision && phase !== "quarantined") {
    standings.set(wanted.revision, { state: "pending", description: "Waiting to be released" });
  } else if (wanted?.revision && standings.get(wanted.revision)?.state !== "failure") {
    standings.set(wanted.revision, { state: "failure", description: message });
  }
  if (release?.revision)
    standings.set(release.revision, { state: "pending", description: describeProgress(phase, release) });
  return standings;
}

function stateOfSync(sync: SyncStatus): CommitState {
  if (sync.state === "refused")
    return { state: "failure", description: `Refused: ${sync.errors[0] ?? shortRevision(sync.revision)}` };
  if (sync.state === "suspended") return { state: "pending", description: "Syncing is suspended" };
  const [worst] = [...sync.failed, ...sync.unhealthy];
  if (worst) return { state: "failure", description: `${worst.object}: ${worst.reason}` };
  return { state: sync.progressing.length > 0 ? "pending" : "success", description: `Synced: ${summarizeSync(sync)}` };
}

export function syncCommitStates(sync: SyncStatus): CommitStates {
  return new Map([[sync.revision, stateOfSync(sync)]]);
}

/** What the forge must be told. A commit that drops out while pending is closed, or it would stay pending for ever. */
export function changedStates(before: CommitStates, now: CommitStates): [revision: string, CommitState][] {
  const dropped = [...before].filter(([revision, { state }]) => state === "pending" && !now.has(revision));
  const changed = [...now].filter(([revision, { state, description }]) => {
    const old = before.get(revision);
    return old?.state !== state || old.description !== description;
  });
  const closed: CommitState = { state: "cancelled", description: "Superseded by a newer commit" };
  return [...dropped.map(([revision]): [string, CommitState] => [revision, closed]), ...changed];
}
