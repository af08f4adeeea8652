import type { PhaseName, PromotedVersion, ReleaseEnding, WorkloadRecord } from "../model/record.ts";
import { formatPercent, versionLabel } from "../model/wording.ts";
import type { DecisionContext } from "./decision-context.ts";
import { queueRelease } from "./start.ts";
import { type LogEvent, withLogEntry } from "./status.ts";

/** Until the user's workload is being promoted, a release can be held or superseded. */
export const REVERSIBLE_PHASES: readonly PhaseName[] = [
  "queued",
  "preparing",
  "staging",
  "clearing",
  "growing",
  "switching",
];

type Cause = Pick<ReleaseEnding, "reason" | "by" | "refused" | "sympathy"> & { result?: ReleaseEnding["result"] };

/** The record with a release that takes stable back to an earlier version, and then reverts the branch. */
export function startUndo(
  record: WorkloadRecord,
  target: PromotedVersion,
  cause: Cause,
  nowMs: number,
): WorkloadRecord {
  const { promotedMs: _promotedMs, heldAt: _heldAt, ...version } = target;
  const checks = record.release?.checks.results ?? [];
  const next = queueRelease(record, version, nowMs);
  const release = record.release?.id ?? next.release.id;
  const undone = { ...cause, result: "rolled-back" as const, atMs: nowMs, weight: 100, release, checks };
  // Probation's failure ends the release that was on probation, so the log goes on under its id.
  return { ...next, release: { ...next.release, id: release, undoing: undone } };
}

/** The record with its release on the way back to stable. */
export function startRollback(record: WorkloadRecord, cause: Cause, nowMs: number): WorkloadRecord {
  const { release, earlier } = record;
  if (!release || release.ending) return record;
  if (release.phase === "probation") {
    return earlier[0] ? startUndo(record, earlier[0], cause, nowMs) : { ...record, release: undefined };
  }
  const unbegun = release.phase === "queued";
  const end: ReleaseEnding = { result: "rolled-back", ...cause, atMs: nowMs, weight: release.weight, unbegun };
  const phase = unbegun ? "removing" : "restoring";
  const verification = { ...release.verification, open: undefined };
  const stopped = { timers: {}, progress: 0, hold: undefined, waiting: undefined, verification };
  return { ...record, release: { ...release, ...stopped, phase, ending: end } };
}

/** The record with its release frozen until a person resumes or aborts it. */
function withSuspension(record: WorkloadRecord, reason: string, nowMs: number): WorkloadRecord {
  const { release, stable } = record;
  if (!release) return record;
  const suspended = {
    ...record,
    release: { ...release, hold: { kind: "suspended" as const, reason }, waiting: undefined },
  };
  const happening: LogEvent = {
    event: "suspended",
    summary: `suspend ${versionLabel(release.version, stable)} at ${formatPercent(release.weight)}`,
    lines: [reason, "It stays as it is, and later versions wait, until belay resume or belay abort."],
  };
  return withLogEntry(suspended, nowMs, happening);
}

export function endRelease(turn: DecisionContext, cause: Cause): false {
  const { release, ...fields } = startRollback(turn.record, cause, turn.observed.nowMs);
  turn.replace(release, fields);
  return false;
}

export function suspendRelease(turn: DecisionContext, reason: string): false {
  const restarts = turn.view.candidates.reduce((sum, pod) => sum + pod.restarts, 0);
  turn.update({ excusedRestarts: restarts });
  turn.record = withSuspension(turn.record, reason, turn.observed.nowMs);
  return false;
}

/** The new version is at fault: the policy says what follows. */
export function failRelease(turn: DecisionContext, reason: string): false {
  const { phase, undoing, posture } = turn.release;
  if (phase === "updating" && posture.workload === "new") return endRelease(turn, { result: "failed", reason });
  const suspends = turn.policy.onFailure === "suspend" && REVERSIBLE_PHASES.includes(phase) && !undoing;
  return suspends ? suspendRelease(turn, reason) : endRelease(turn, { reason });
}

/** Whether the release is still going forward, and not frozen. */
export function isAdvancing({ record: { release } }: DecisionContext): boolean {
  return release !== undefined && !release.ending && release.hold?.kind !== "suspended";
}

/** The record with its release ending on stable, since Belay is being removed. One that is nearly over just finishes. */
export function endForUninstall(record: WorkloadRecord, nowMs: number): WorkloadRecord {
  const phase = record.release?.phase;
  const stoppable =
    phase === "updating" || (phase !== undefined && phase !== "queued" && REVERSIBLE_PHASES.includes(phase));
  return stoppable ? startRollback(record, { result: "superseded", reason: "Belay is being removed." }, nowMs) : record;
}
