import { keyOf } from "../../base/object.ts";
import { hasCanary } from "../../policy/release-plan.ts";
import { findByKey, sameContent } from "../model/config.ts";
import type { AsyncCall, Observed } from "../model/observed.ts";
import { countReady, type PodSummary } from "../model/pods.ts";
import { clearQuarantine, isReleaseDue, quarantineOf } from "../model/quarantine.ts";
import type { PhaseName, Release, WorkloadRecord } from "../model/record.ts";
import { changedConfig, versionsDiffer } from "../model/version.ts";
import { versionLabel } from "../model/wording.ts";
import { newVersionShare } from "../workloads/pod-view.ts";
import { runChecks } from "./checks.ts";
import { DecisionContext } from "./decision-context.ts";
import { endRelease, isAdvancing, REVERSIBLE_PHASES } from "./failure.ts";
import { MILESTONES } from "./gates.ts";
import { checkRestarts } from "./health.ts";
import { preparing } from "./phases/preparing.ts";
import { probation } from "./phases/probation.ts";
import { awaitingPromotion, scalingCanary, shiftingToCanary, updating } from "./phases/promotion.ts";
import { queued } from "./phases/queued.ts";
import { runningStages } from "./phases/stages.ts";
import { removing, restoring, shiftingToStable } from "./phases/withdrawal.ts";
import { drainUnreadyCanary, refreshStablePin } from "./pin.ts";
import { queueRelease } from "./start.ts";

export interface Decision {
  record: WorkloadRecord;
  /** Whether the record must be saved before anything follows from it. If not, only its pod counts are news. */
  save: boolean;
  /** Outside work that should be running. */
  calls: AsyncCall[];
  /** When to decide again, though nothing else happens. */
  requeueAtMs?: number;
  /** The phase in which it makes a move that is paced, or would but for `seen.congested`. */
  throttledPhase?: PhaseName;
}

const PHASE_HANDLERS: Record<PhaseName, (turn: DecisionContext) => void> = {
  queued,
  preparing,
  staging: runningStages,
  clearing: awaitingPromotion,
  growing: scalingCanary,
  switching: shiftingToCanary,
  updating,
  restoring,
  returning: shiftingToStable,
  removing,
  probation,
};

const CHECKED_PHASES: readonly PhaseName[] = ["staging", "clearing", "growing", "switching", "probation"];

/** A canary that could be promoted, but for a peer that is held, may serve for as long as that lasts. */
function isChecked({ phase, posture, waiting }: Release): boolean {
  return (
    CHECKED_PHASES.includes(phase) || (phase === "updating" && posture.workload !== "new" && waiting !== undefined)
  );
}

/** Whether it has only its peers to wait for before it gives stable the new config. Without that config they never come. */
function awaitsPeers({ release: { phase, posture }, observed }: DecisionContext): boolean {
  const behind = observed.peers.some(({ milestone }) => milestone < MILESTONES.readyToUpdate);
  return phase === "updating" && posture.config !== "new" && behind;
}

/** Gives way when the branch no longer wants this release. */
function supersedeIfOutdated(turn: DecisionContext): void {
  const { release, declared, stable } = turn.record;
  if (!release || release.ending || release.undoing) return;
  if (!declared.leaving && !versionsDiffer(release.version, declared.version)) return;
  if (release.phase === "probation") {
    if (declared.leaving || isReleaseDue(turn.record)) turn.replace(undefined);
    return;
  }
  // Config that the branch no longer holds may be shared, and promoting it would reach peers that never tested it.
  const wanted = changedConfig(stable, declared.version);
  const recalled = changedConfig(stable, release.version).some((config) => {
    const now = findByKey(wanted, keyOf(config));
    return !now || !sameContent(now, config);
  });
  const withdrawn = !versionsDiffer(stable, declared.version) || (recalled && declared.peers.length > 0);
  const queues = declared.policy.onNewVersion === "queue" && release.phase !== "queued" && !withdrawn;
  const stays = !declared.leaving && (queues || release.hold?.kind === "suspended");
  if (stays || !(REVERSIBLE_PHASES.includes(release.phase) || (recalled && awaitsPeers(turn)))) return;
  const next = `The branch now holds ${versionLabel(declared.version, release.version)}.`;
  endRelease(turn, {
    result: "superseded",
    reason: declared.leaving ? "The workload is no longer under a policy." : next,
  });
}

/** What can end a release at any moment, whatever it is waiting for. */
function detectFailure(turn: DecisionContext): void {
  const { phase, undoing } = turn.release;
  const failed = undoing || turn.release.ending ? undefined : turn.observed.peers.find(({ failure }) => failure);
  if (failed && phase !== "returning" && phase !== "removing") {
    endRelease(turn, {
      reason: `${failed.workload}, which is released with it, failed: ${failed.failure}`,
      sympathy: true,
    });
  }
  if (isAdvancing(turn) && (CHECKED_PHASES.includes(turn.release.phase) || turn.release.phase === "updating"))
    checkRestarts(turn);
  if (isAdvancing(turn) && isChecked(turn.release)) runChecks(turn);
}

function countPods(pods: PodSummary[]): { ready: number; total: number } {
  return { ready: countReady(pods), total: pods.length };
}

/** The record with the pods and share as they are now. */
function withPodCounts(record: WorkloadRecord, seen: Observed): WorkloadRecord {
  if (!record.release) return record;
  const turn = new DecisionContext(record, seen);
  const { old, canary, updated } = turn.view;
  const pods = { stable: countPods(old), canary: countPods([...canary, ...updated]) };
  turn.update(seen.applied ? { pods, weight: newVersionShare(turn.release, turn.view) } : { pods });
  return turn.record;
}

/** Queues the branch's version. One that only failed with a peer gets another go when a peer does. */
function queueDueVersion(turn: DecisionContext): void {
  const { nowMs, peers } = turn.observed;
  const rejection = quarantineOf(turn.record);
  // Where no peer is failing any more, the culprit was a version that the branch had already replaced.
  const sinceMs = peers.some(({ failure, quarantined }) => failure || quarantined) ? (rejection?.atMs ?? 0) : 0;
  if (rejection?.sympathy && peers.some(({ dueSinceMs = 0 }) => dueSinceMs > sinceMs)) {
    turn.record = clearQuarantine(turn.record, nowMs);
  }
  if (isReleaseDue(turn.record)) turn.record = queueRelease(turn.record, turn.record.declared.version, nowMs);
}

function step(turn: DecisionContext): void {
  const { record } = turn;
  if (
    record.farewell &&
    turn.call({ kind: "postRollout", id: `${record.farewell.release}/farewell/${record.farewell.promoted}` })
  ) {
    turn.record = { ...record, farewell: undefined };
  }
  if (!record.release) {
    if (!turn.observed.uninstalling) queueDueVersion(turn);
    return;
  }
  if (countReady(turn.view.canary) > 0) turn.update({ exposed: true });
  supersedeIfOutdated(turn);
  if (turn.record.release) detectFailure(turn);
  if (!turn.record.release) return;
  if (turn.release.hold?.kind === "suspended") protectWhileSuspended(turn);
  else advance(turn);
}

/** Even a suspended release sends no request to pods that cannot answer. */
function protectWhileSuspended(turn: DecisionContext): void {
  refreshStablePin(turn);
  if (hasCanary(turn.release.plan)) drainUnreadyCanary(turn);
}

/** Runs phases until one has to wait, so that the first write of a rollback or a stage needs only one save before it. */
function advance(turn: DecisionContext): void {
  const visited = new Set<string>();
  const place = (): string => `${turn.release.phase}/${turn.release.stage}`;
  while (turn.record.release && !visited.has(place())) {
    visited.add(place());
    PHASE_HANDLERS[turn.release.phase](turn);
    if (turn.record.release?.hold?.kind === "suspended") return;
  }
  if (turn.record.release) turn.update({ waiting: turn.waiting });
}

/**
 * The release state machine: no I/O, and no clock but `seen.nowMs`. The caller saves the record if told to, makes the
 * cluster match its posture, and decides again, until nothing is left to save; then it runs the calls.
 */
export function decide(before: WorkloadRecord, seen: Observed): Decision {
  const record = withPodCounts(before, seen);
  const turn = new DecisionContext(record, seen);
  step(turn);
  const { calls, requeueAtMs, throttledPhase } = turn;
  return { record: turn.record, save: turn.record !== record, calls, requeueAtMs, throttledPhase };
}
