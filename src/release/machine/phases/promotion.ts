// From the last stage to the user's workload running the new version.
import { toMs } from "../../../base/duration.ts";
import { hasCanary } from "../../../policy/release-plan.ts";
import { ALL_STABLE } from "../../../traffic/port.ts";
import { countReady } from "../../model/pods.ts";
import { checksPass, countOutage } from "../checks.ts";
import type { DecisionContext } from "../decision-context.ts";
import { endRelease, failRelease } from "../failure.ts";
import { hooksConfirm, isUnblocked, MILESTONES, peersReached } from "../gates.ts";
import { creationFailure, explainStall, isSplitLive, minReadyOf, podsReady } from "../health.ts";
import { canPin, drainUnreadyCanary, pinServices, refreshStablePin } from "../pin.ts";
import { isCanaryReachable } from "../router-backends.ts";
import { podsVerified } from "../verification.ts";
import { maintainStage } from "./stages.ts";

/** Long enough for a scheduler to free room, short enough not to hold a passed release for a new node. */
const MAX_SCHEDULING_WAIT_MS = 30_000;

const isJudged = ({ release }: DecisionContext): boolean => !release.forcedBy && !release.shortcut;

export function awaitingPromotion(turn: DecisionContext): void {
  const { plan, stageLiveMs, shortcut } = turn.release;
  if (shortcut === "idle" && turn.view.size > 0) {
    endRelease(turn, {
      result: "superseded",
      reason: "The workload has pods again, so the version must pass its stages.",
    });
    return;
  }
  if (isJudged(turn) && !(maintainStage(turn) && hooksConfirm(turn, "confirm-promotion"))) return;
  if (!isUnblocked(turn) || !peersReached(turn, MILESTONES.promotionAllowed)) return;
  if (isJudged(turn) && !checksPass(turn, stageLiveMs ?? 0)) return;
  if (!turn.requestSlot()) return;
  const handsOver = turn.policy.promotion === "handover" || plan.strategy === "blue-green";
  turn.enter(hasCanary(plan) && canPin(turn) && handsOver ? "growing" : "updating");
}

/** The canary carries the whole load, so it follows stable's size upwards. */
function growCanary(turn: DecisionContext): void {
  turn.setDesired({ count: Math.max(turn.release.posture.count, turn.view.size, 1) });
}

export function scalingCanary(turn: DecisionContext): void {
  refreshStablePin(turn);
  growCanary(turn);
  drainUnreadyCanary(turn);
  const { canary, size } = turn.view;
  turn.update({ needed: Math.max(size, 1) });
  const placed = canary.filter(({ unschedulable }) => !unschedulable).length;
  const denied = turn.observed.canary ? creationFailure(turn.observed.canary) : turn.observed.writeError;
  const cramped = placed < size && (placed < canary.length || denied !== undefined);
  const patienceMs = Math.min(MAX_SCHEDULING_WAIT_MS, toMs(turn.policy.progressDeadline) / 2);
  if (cramped && turn.waited("room", patienceMs)) {
    // Pods that wait for room would take what stable's own roll frees. A ReplicaSet deletes those first.
    turn.setDesired({ count: placed });
    turn.enter("updating");
  } else if (podsReady(turn) && podsVerified(turn) && !turn.release.hold && isCanaryReachable(turn)) {
    turn.enter("switching", { stageLiveMs: undefined });
  }
}

export function shiftingToCanary(turn: DecisionContext): void {
  const { plan, posture, needed } = turn.release;
  growCanary(turn);
  turn.update({ needed: Math.min(needed, Math.max(turn.view.size, 1)) });
  if (turn.view.readyCandidates === 0) {
    drainUnreadyCanary(turn);
    turn.enter("growing");
    countOutage(turn);
    return;
  }
  turn.setDesired({ split: posture.split && { ...ALL_STABLE, weight: 100 } });
  pinServices(turn, "canary");
  if (!isSplitLive(turn)) return;
  const sinceMs = turn.release.stageLiveMs ?? turn.observed.nowMs;
  turn.update({ stageLiveMs: sinceMs });
  if (!podsReady(turn)) return;
  const { drain, keepOld } = turn.policy;
  const keeps = plan.strategy === "blue-green";
  const dueMs = sinceMs + Math.max(toMs(drain), keeps ? toMs(keepOld) : 0);
  const done = keeps && isJudged(turn) ? checksPass(turn, dueMs) : turn.reached(dueMs);
  if (done && !turn.release.hold && turn.requestSlot()) turn.enter("updating");
}

/** Whether the user's workload runs its template, as the cluster had it when it was last seen. */
export function hasSettled(turn: DecisionContext): boolean {
  return turn.applied && turn.observed.workload !== undefined && turn.view.driver.isRolledOut(turn.observed.workload);
}

export function updating(turn: DecisionContext): void {
  const { plan, posture } = turn.release;
  if (posture.pin?.to === "canary") growCanary(turn);
  if (hasCanary(plan)) drainUnreadyCanary(turn);
  // Shared config changes for every peer's stable at once, so all must be past their last chance to fail first.
  if (!peersReached(turn, MILESTONES.readyToUpdate)) return;
  if (posture.workload !== "new") {
    turn.setDesired({ config: "new", pin: turn.release.posture.pin?.to === "canary" ? { to: "canary" } : undefined });
    if (!isSplitLive(turn)) return;
    turn.update({ touched: true });
    turn.setDesired({ workload: "new", paused: false, replicas: undefined, batch: undefined });
  }
  const { old, updated, size } = turn.view;
  const ready = countReady(updated);
  const roomless = updated.some((pod) => pod.unschedulable) || creationFailure(turn.observed.workload) !== undefined;
  if (roomless && countReady(turn.view.canary) > 0) turn.setDesired({ cramped: posture.cramped ?? { size } });
  const enough =
    turn.applied && turn.policy.readyThreshold < 100 && old.length === 0 && ready >= minReadyOf(turn, size);
  if (hasSettled(turn) || enough) {
    turn.cancel("pods");
    if (peersReached(turn, MILESTONES.stableUpdated) && turn.requestSlot())
      turn.enter(hasCanary(plan) ? "returning" : "removing");
  } else if (turn.stalled(ready)) {
    failRelease(turn, `Stable did not come up on the new version. ${explainStall(turn, ready, size, "of its")}`);
  }
}
