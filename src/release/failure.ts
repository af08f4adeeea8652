import type { Ending, Phase, Promoted, WorkloadRecord } from "./record.ts";
import { withRelease } from "./start.ts";
import { type Happening, withEntry } from "./status.ts";
import type { Turn } from "./turn.ts";
import { labelOf, percent } from "./wording.ts";

/** Until the user's workload is being promoted, a release can be held or superseded. */
export const REVERSIBLE: readonly Phase[] = ["queued", "preparing", "staging", "clearing", "growing", "switching"];

type Cause = Pick<Ending, "reason" | "by" | "refused" | "sympathy"> & { result?: Ending["result"] };

/** The record with a release that takes stable back to an earlier version, and then reverts the branch. */
export function undoing(record: WorkloadRecord, target: Promoted, cause: Cause, nowMs: number): WorkloadRecord {
  const { promotedMs: _promotedMs, heldAt: _heldAt, ...version } = target;
  const checks = record.release?.checks.results ?? [];
  const next = withRelease(record, version, nowMs);
  const release = record.release?.id ?? next.release.id;
  const undone = { ...cause, result: "rolled-back" as const, atMs: nowMs, weight: 100, release, checks };
  // Probation's failure ends the release that was on probation, so the log goes on under its id.
  return { ...next, release: { ...next.release, id: release, undoing: undone } };
}

/** The record with its release on the way back to stable. */
export function ending(record: WorkloadRecord, cause: Cause, nowMs: number): WorkloadRecord {
  const { release, earlier } = record;
  if (!release || release.ending) return record;
  if (release.phase === "probation") {
    return earlier[0] ? undoing(record, earlier[0], cause, nowMs) : { ...record, release: undefined };
  }
  const unbegun = release.phase === "queued";
  const end: Ending = { result: "rolled-back", ...cause, atMs: nowMs, weight: release.weight, unbegun };
  const phase = unbegun ? "removing" : "restoring";
  const verification = { ...release.verification, open: undefined };
  const stopped = { timers: {}, progress: 0, hold: undefined, waiting: undefined, verification };
  return { ...record, release: { ...release, ...stopped, phase, ending: end } };
}

/** The record with its release frozen until a person resumes or aborts it. */
function suspending(record: WorkloadRecord, reason: string, nowMs: number): WorkloadRecord {
  const { release, stable } = record;
  if (!release) return record;
  const suspended = {
    ...record,
    release: { ...release, hold: { kind: "suspended" as const, reason }, waiting: undefined },
  };
  const happening: Happening = {
    event: "suspended",
    what: `suspend ${labelOf(release.version, stable)} at ${percent(release.weight)}`,
    lines: [reason, "It stays as it is, and later versions wait, until belay resume or belay abort."],
  };
  return withEntry(suspended, nowMs, happening);
}

export function end(turn: Turn, cause: Cause): false {
  const { release, ...fields } = ending(turn.record, cause, turn.seen.nowMs);
  turn.replace(release, fields);
  return false;
}

export function suspend(turn: Turn, reason: string): false {
  const restarts = turn.view.fresh.reduce((sum, pod) => sum + pod.restarts, 0);
  turn.update({ excusedRestarts: restarts });
  turn.record = suspending(turn.record, reason, turn.seen.nowMs);
  return false;
}

/** The new version is at fault: the policy says what follows. */
export function fail(turn: Turn, reason: string): false {
  const { phase, undoing, posture } = turn.release;
  if (phase === "updating" && posture.workload === "new") return end(turn, { result: "failed", reason });
  const suspends = turn.policy.onFailure === "suspend" && REVERSIBLE.includes(phase) && !undoing;
  return suspends ? suspend(turn, reason) : end(turn, { reason });
}

/** Whether the release is still going forward, and not frozen. */
export function isGoing({ record: { release } }: Turn): boolean {
  return release !== undefined && !release.ending && release.hold?.kind !== "suspended";
}

/** The record with its release ending on stable, since Belay is being removed. One that is nearly over just finishes. */
export function dismantled(record: WorkloadRecord, nowMs: number): WorkloadRecord {
  const phase = record.release?.phase;
  const stoppable = phase === "updating" || (phase !== undefined && phase !== "queued" && REVERSIBLE.includes(phase));
  return stoppable ? ending(record, { result: "superseded", reason: "Belay is being removed." }, nowMs) : record;
}
