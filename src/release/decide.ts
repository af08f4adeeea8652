import { keyOf } from "../base/object.ts";
import { hasCanary } from "../policy/release-plan.ts";
import { runChecks } from "./checks.ts";
import { findByKey, sameContent } from "./config.ts";
import { end, isGoing, REVERSIBLE } from "./failure.ts";
import { MILESTONES } from "./gates.ts";
import { watchRestarts } from "./health.ts";
import { preparing } from "./phases/preparing.ts";
import { probation } from "./phases/probation.ts";
import { clearing, growing, switching, updating } from "./phases/promotion.ts";
import { queued } from "./phases/queued.ts";
import { staging } from "./phases/staging.ts";
import { removing, restoring, returning } from "./phases/withdrawal.ts";
import { followStable, spareCanary } from "./pin.ts";
import { countReady, type Pod } from "./pods.ts";
import { isDue, pardoned, quarantineOf } from "./quarantine.ts";
import type { Phase, Release, WorkloadRecord } from "./record.ts";
import type { Call, Seen } from "./seen.ts";
import { withRelease } from "./start.ts";
import { Turn } from "./turn.ts";
import { changedConfig, differs } from "./version.ts";
import { shareOf } from "./view.ts";
import { labelOf } from "./wording.ts";

export interface Decision {
  record: WorkloadRecord;
  /** Whether the record must be saved before anything follows from it. If not, only its pod counts are news. */
  save: boolean;
  /** Outside work that should be running. */
  calls: Call[];
  /** When to decide again, though nothing else happens. */
  wakeMs?: number;
  /** The phase in which it makes a move that is paced, or would but for `seen.congested`. */
  paced?: Phase;
}

const PHASES: Record<Phase, (turn: Turn) => void> = {
  queued,
  preparing,
  staging,
  clearing,
  growing,
  switching,
  updating,
  restoring,
  returning,
  removing,
  probation,
};

const CHECKED: readonly Phase[] = ["staging", "clearing", "growing", "switching", "probation"];

/** A canary that could be promoted, but for a peer that is held, may serve for as long as that lasts. */
function isChecked({ phase, posture, waiting }: Release): boolean {
  return CHECKED.includes(phase) || (phase === "updating" && posture.workload !== "new" && waiting !== undefined);
}

/** Whether it has only its peers to wait for before it gives stable the new config. Without that config they never come. */
function awaitsPeers({ release: { phase, posture }, seen }: Turn): boolean {
  const behind = seen.peers.some(({ milestone }) => milestone < MILESTONES.switched);
  return phase === "updating" && posture.config !== "new" && behind;
}

/** Gives way when the branch no longer wants this release. */
function yieldToBranch(turn: Turn): void {
  const { release, declared, stable } = turn.record;
  if (!release || release.ending || release.undoing) return;
  if (!declared.leaving && !differs(release.version, declared.version)) return;
  if (release.phase === "probation") {
    if (declared.leaving || isDue(turn.record)) turn.replace(undefined);
    return;
  }
  // Config that the branch no longer holds may be shared, and promoting it would reach peers that never tested it.
  const wanted = changedConfig(stable, declared.version);
  const recalled = changedConfig(stable, release.version).some((config) => {
    const now = findByKey(wanted, keyOf(config));
    return !now || !sameContent(now, config);
  });
  const withdrawn = !differs(stable, declared.version) || (recalled && declared.peers.length > 0);
  const queues = declared.policy.onNewVersion === "queue" && release.phase !== "queued" && !withdrawn;
  const stays = !declared.leaving && (queues || release.hold?.kind === "suspended");
  if (stays || !(REVERSIBLE.includes(release.phase) || (recalled && awaitsPeers(turn)))) return;
  const next = `The branch now holds ${labelOf(declared.version, release.version)}.`;
  end(turn, { result: "superseded", reason: declared.leaving ? "The workload is no longer under a policy." : next });
}

/** What can end a release at any moment, whatever it is waiting for. */
function guard(turn: Turn): void {
  const { phase, undoing } = turn.release;
  const failed = undoing || turn.release.ending ? undefined : turn.seen.peers.find(({ failure }) => failure);
  if (failed && phase !== "returning" && phase !== "removing") {
    end(turn, { reason: `${failed.workload}, which is released with it, failed: ${failed.failure}`, sympathy: true });
  }
  if (isGoing(turn) && (CHECKED.includes(turn.release.phase) || turn.release.phase === "updating")) watchRestarts(turn);
  if (isGoing(turn) && isChecked(turn.release)) runChecks(turn);
}

function tally(pods: Pod[]): { ready: number; total: number } {
  return { ready: countReady(pods), total: pods.length };
}

/** The record with the pods and share as they are now. */
function measured(record: WorkloadRecord, seen: Seen): WorkloadRecord {
  if (!record.release) return record;
  const turn = new Turn(record, seen);
  const { old, canary, renewed } = turn.view;
  const pods = { stable: tally(old), canary: tally([...canary, ...renewed]) };
  turn.update(seen.applied ? { pods, weight: shareOf(turn.release, turn.view) } : { pods });
  return turn.record;
}

/** Queues the branch's version. One that only failed with a peer gets another go when a peer does. */
function awaitVersion(turn: Turn): void {
  const { nowMs, peers } = turn.seen;
  const rejection = quarantineOf(turn.record);
  // Where no peer is failing any more, the culprit was a version that the branch had already replaced.
  const sinceMs = peers.some(({ failure, blocked }) => failure || blocked) ? (rejection?.atMs ?? 0) : 0;
  if (rejection?.sympathy && peers.some(({ dueSinceMs = 0 }) => dueSinceMs > sinceMs)) {
    turn.record = pardoned(turn.record, nowMs);
  }
  if (isDue(turn.record)) turn.record = withRelease(turn.record, turn.record.declared.version, nowMs);
}

function step(turn: Turn): void {
  const { record } = turn;
  if (
    record.farewell &&
    turn.ask({ kind: "farewell", id: `${record.farewell.release}/farewell/${record.farewell.promoted}` })
  ) {
    turn.record = { ...record, farewell: undefined };
  }
  if (!record.release) {
    if (!turn.seen.dismantling) awaitVersion(turn);
    return;
  }
  if (countReady(turn.view.canary) > 0) turn.update({ exposed: true });
  yieldToBranch(turn);
  if (turn.record.release) guard(turn);
  if (!turn.record.release) return;
  if (turn.release.hold?.kind === "suspended") stayFrozen(turn);
  else advance(turn);
}

/** Even a suspended release sends no request to pods that cannot answer. */
function stayFrozen(turn: Turn): void {
  followStable(turn);
  if (hasCanary(turn.release.plan)) spareCanary(turn);
}

/** Runs phases until one has to wait, so that the first write of a rollback or a stage needs only one save before it. */
function advance(turn: Turn): void {
  const visited = new Set<string>();
  const place = (): string => `${turn.release.phase}/${turn.release.stage}`;
  while (turn.record.release && !visited.has(place())) {
    visited.add(place());
    PHASES[turn.release.phase](turn);
    if (turn.record.release?.hold?.kind === "suspended") return;
  }
  if (turn.record.release) turn.update({ waiting: turn.waiting });
}

/**
 * The release state machine: no I/O, and no clock but `seen.nowMs`. The caller saves the record if told to, makes the
 * cluster match its posture, and decides again, until nothing is left to save; then it runs the calls.
 */
export function decide(before: WorkloadRecord, seen: Seen): Decision {
  const record = measured(before, seen);
  const turn = new Turn(record, seen);
  step(turn);
  const { calls, wakeMs, paced } = turn;
  return { record: turn.record, save: turn.record !== record, calls, wakeMs, paced };
}
