import { toMs } from "../../../base/duration.ts";
import { plural } from "../../../base/text.ts";
import { hasCanary } from "../../../policy/release-plan.ts";
import { usesCanary } from "../../../traffic/port.ts";
import { receivesNoTraffic, type StageTarget, stageTargetOf } from "../../model/stage-target.ts";
import { describeChecks, describeStage, formatPercent } from "../../model/wording.ts";
import { newVersionShare } from "../../workloads/pod-view.ts";
import { checksPass, countOutage } from "../checks.ts";
import type { DecisionContext } from "../decision-context.ts";
import { isAdvancing } from "../failure.ts";
import { hooksConfirm, isApproved, isUnblocked, MILESTONES, peersReached, preRolloutPassed } from "../gates.ts";
import { isSplitLive, podsReady } from "../health.ts";
import { drainUnreadyCanary, hasIncompatibleService, pauseStable, pinServices, refreshStablePin } from "../pin.ts";
import { isCanaryReachable } from "../router-backends.ts";
import { podsVerified } from "../verification.ts";

/** Asks for the new version's pods. Their number never falls, since each may be serving. */
function scaleNewVersion(turn: DecisionContext, wanted: number): void {
  const { plan, posture, stageLiveMs, needed } = turn.release;
  const { size, readyCandidates, driver, old } = turn.view;
  if (hasCanary(plan)) {
    pauseStable(turn);
    refreshStablePin(turn);
    turn.setDesired({ count: Math.max(posture.count, wanted) });
  } else {
    const least =
      posture.workload === "old" && turn.observed.workload
        ? (driver.minNewPods?.(turn.observed.workload, old) ?? 0)
        : 0;
    const count = Math.min(size, Math.max(posture.count, wanted, least));
    turn.update({ touched: true });
    if (!turn.release.copies) turn.setDesired({ config: "new" });
    turn.setDesired({
      workload: "staged",
      count,
      batch: { size, ready: Math.max(posture.batch?.ready ?? 0, readyCandidates) },
    });
  }
  // Once the split is live, pods that only follow an autoscaler are not waited for, so scaling fails no release.
  turn.update({ needed: stageLiveMs === undefined ? wanted : Math.min(needed, wanted) });
}

function routeTraffic(turn: DecisionContext, aim: StageTarget): void {
  if (!hasCanary(turn.release.plan)) return;
  const side = aim.pinTo === "both" && hasIncompatibleService(turn) ? "stable" : aim.pinTo;
  turn.setDesired({ split: aim.split, replicas: side === "stable" ? undefined : aim.stableReplicas });
  pinServices(turn, side);
}

/** What must agree before a stage's first request. */
function mayReceiveTraffic(turn: DecisionContext, { split }: StageTarget): boolean {
  const { plan, stage } = turn.release;
  const confirms = stage === 0 && hasCanary(plan) && !receivesNoTraffic(plan, 0);
  const agreed =
    preRolloutPassed(turn) && podsVerified(turn) && (!confirms || hooksConfirm(turn, "confirm-traffic-increase", 0));
  return agreed && (!split || !usesCanary(split) || isCanaryReachable(turn));
}

function markStageLive(turn: DecisionContext): void {
  const { nowMs } = turn.observed;
  const { plan, stage, announced, checkedSinceMs = nowMs, checks } = turn.release;
  const weight = newVersionShare(turn.release, turn.view);
  turn.update({ stageLiveMs: nowMs, checkedSinceMs, announced: stage, weight });
  if (announced === stage) return;
  const { candidates, old } = turn.view;
  turn.log({
    event: "stage",
    summary: `${turn.label} at ${formatPercent(weight)}`,
    lines: [
      `Stage ${stage + 1} of ${plan.stages.length}: ${describeStage(plan.stages[stage] ?? {})}.`,
      !turn.view.driver.revisions && `${plural(candidates.length, "pod")} of the new version, ${old.length} of stable.`,
      ...describeChecks(checks.results),
    ],
  });
}

/** Keeps the current stage's pods and split in place, and tells whether they are. */
export function maintainStage(turn: DecisionContext): boolean {
  const { plan, stage, stageLiveMs } = turn.release;
  const aim = stageTargetOf(plan, stage, turn.view);
  scaleNewVersion(turn, aim.newPods);
  if (!podsReady(turn)) {
    if (!isAdvancing(turn) || !hasCanary(plan) || turn.view.readyCandidates > 0) return false;
    // A canary with no ready pod loses its traffic at once, and the stage begins anew if it recovers.
    drainUnreadyCanary(turn);
    turn.setDesired({ replicas: undefined });
    turn.update({ stageLiveMs: undefined });
    if (stageLiveMs !== undefined) countOutage(turn);
    return false;
  }
  if (stageLiveMs === undefined && !mayReceiveTraffic(turn, aim)) return false;
  // Stable gives up pods only when the canary has all that replace them.
  if (turn.view.readyCandidates >= aim.newPods || stageLiveMs === undefined) routeTraffic(turn, aim);
  else turn.setDesired({ replicas: undefined });
  if (!isSplitLive(turn)) return false;
  if (stageLiveMs !== undefined) return podsVerified(turn);
  const { replicas } = turn.release.posture;
  if (replicas !== undefined && turn.view.own.length > replicas && !turn.overdue("shrink")) return false;
  markStageLive(turn);
  return true;
}

export function runningStages(turn: DecisionContext): void {
  if (turn.release.forcedBy) {
    turn.enter("clearing");
    return;
  }
  if (!maintainStage(turn)) return;
  const { plan, stage, stageLiveMs = turn.observed.nowMs } = turn.release;
  const endsMs = stageLiveMs + toMs(plan.stages[stage]?.duration ?? "0");
  const next = stage + 1;
  const last = next === plan.stages.length;
  const passed = checksPass(turn, endsMs);
  // The wait for a person, once told, stays in the status between one check and the next.
  if (!(passed || turn.release.told.includes(`approval/${stage}`)) || !isApproved(turn)) return;
  const milestone = last ? MILESTONES.stagesPassed : next;
  if (!(passed || turn.release.milestone >= milestone) || !peersReached(turn, milestone) || !isUnblocked(turn)) return;
  const increases = !receivesNoTraffic(plan, last ? stage : next);
  if ((increases && !hooksConfirm(turn, "confirm-traffic-increase", next)) || !passed) return;
  if (last) turn.enter("clearing");
  else turn.enter("staging", { stage: next, stageLiveMs: undefined });
}
