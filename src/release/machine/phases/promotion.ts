// The phases from the end of the last stage until the user's workload runs the new version.

import { toMs } from "../../../base/duration.ts";
import { hasCanary } from "../../../policy/release-plan.ts";
import { ALL_STABLE } from "../../../traffic/port.ts";
import { countReady } from "../../model/pods.ts";
import { asForward } from "../../model/release.ts";
import { checksPass, countOutage } from "../checks.ts";
import type { DecisionContext } from "../decision-context.ts";
import { endRelease, failRelease } from "../failure.ts";
import { hooksConfirm, isUnblocked, lowerWavesDone, MILESTONES, peersReached } from "../gates.ts";
import { creationFailure, explainStall, isSplitLive, isStalled, minReadyOf, podsReady } from "../health.ts";
import { canPin, drainUnreadyCanary, pinServices, refreshStablePin } from "../pin.ts";
import { isCanaryReachable } from "../router-backends.ts";
import { podsVerified } from "../verification.ts";
import { maintainStage } from "./stages.ts";

/** Long enough for a scheduler to free capacity, and short enough not to make a passed release wait for a new node. */
const MAX_SCHEDULING_WAIT_MS = 30_000;

/** Whether checks and hooks decide on the promotion. They do not when the stages were skipped. */
function needsChecks({ release }: DecisionContext): boolean {
  return release.kind === "forward" && !release.forcedBy && !release.shortcut;
}

const isHeld = ({ release }: DecisionContext): boolean => asForward(release)?.hold !== undefined;

export function awaitingPromotion(context: DecisionContext<"awaitingPromotion">): void {
  const { plan, splitLiveMs, shortcut } = context.release;
  if (shortcut === "idle" && context.view.size > 0) {
    const reason = "The workload has pods again, so the version must pass its stages.";
    endRelease(context, { result: "superseded", reason });
    return;
  }
  if (needsChecks(context) && !(maintainStage(context) && hooksConfirm(context, "confirm-promotion"))) return;
  if (!isUnblocked(context) || !lowerWavesDone(context) || !peersReached(context, MILESTONES.promotionAllowed)) return;
  if (needsChecks(context) && !checksPass(context, splitLiveMs ?? 0)) return;
  if (!context.requestSlot()) return;
  const wantsHandover = context.policy.promotion === "handover" || plan.strategy === "blue-green";
  const handsOver = wantsHandover && hasCanary(plan) && canPin(context);
  context.enter(handsOver ? { name: "scalingCanary", neededPods: context.phase.neededPods } : { name: "updating" });
}

/** In a handover the canary carries the whole load, so it follows stable's size upwards. */
function growCanary(context: DecisionContext): void {
  context.setDesired({ newPods: Math.max(context.release.desired.newPods, context.view.size, 1) });
}

export function scalingCanary(context: DecisionContext<"scalingCanary">): void {
  refreshStablePin(context);
  growCanary(context);
  drainUnreadyCanary(context);
  const { canary, size } = context.view;
  const neededPods = Math.max(size, 1);
  context.updatePhase({ neededPods });
  const scheduled = canary.filter(({ unschedulable }) => !unschedulable).length;
  const { observed } = context;
  const creationError = observed.canary ? creationFailure(observed.canary) : observed.writeError;
  const lacksCapacity = scheduled < size && (scheduled < canary.length || creationError !== undefined);
  const maxWaitMs = Math.min(MAX_SCHEDULING_WAIT_MS, toMs(context.policy.progressDeadline) / 2);
  if (lacksCapacity && context.waited("podsScheduled", maxWaitMs)) {
    // Pending canary pods would take the capacity that stable's rollout frees. A ReplicaSet deletes those pods first.
    context.setDesired({ newPods: scheduled });
    context.enter({ name: "updating" });
  } else if (podsReady(context) && podsVerified(context) && !isHeld(context) && isCanaryReachable(context)) {
    context.update({ splitLiveMs: undefined });
    context.enter({ name: "shiftingToCanary", neededPods });
  }
}

export function shiftingToCanary(context: DecisionContext<"shiftingToCanary">): void {
  const { plan, desired } = context.release;
  growCanary(context);
  const neededPods = Math.min(context.phase.neededPods, Math.max(context.view.size, 1));
  context.updatePhase({ neededPods });
  if (context.view.readyCandidates === 0) {
    drainUnreadyCanary(context);
    context.enter({ name: "scalingCanary", neededPods });
    countOutage(context);
    return;
  }
  context.setDesired({ split: desired.split && { ...ALL_STABLE, weight: 100 } });
  pinServices(context, "canary");
  if (!isSplitLive(context)) return;
  const splitLiveMs = context.release.splitLiveMs ?? context.observed.nowMs;
  context.update({ splitLiveMs });
  if (!podsReady(context)) return;
  const { drain, keepOld } = context.policy;
  const keepsOldPods = plan.strategy === "blue-green";
  const dueMs = splitLiveMs + Math.max(toMs(drain), keepsOldPods ? toMs(keepOld) : 0);
  const done = keepsOldPods && needsChecks(context) ? checksPass(context, dueMs) : context.reached(dueMs);
  if (done && !isHeld(context) && context.requestSlot()) context.enter({ name: "updating" });
}

/** Whether every pod of the user's workload runs the desired template and is available. */
export function isStableRolledOut({ applied, observed: { workload }, view }: DecisionContext): boolean {
  return applied && workload !== undefined && view.driver.isRolledOut(workload);
}

export function updating(context: DecisionContext<"updating">): void {
  const { plan, desired } = context.release;
  if (desired.pin?.to === "canary") growCanary(context);
  if (hasCanary(plan)) drainUnreadyCanary(context);
  // Shared config changes for every peer's stable at once, so all must be past their last chance to fail first.
  if (!peersReached(context, MILESTONES.readyToUpdate)) return;
  if (desired.workload !== "new") {
    // Stable's pods are about to get a new hash, so a pin to stable must be gone from the cluster first.
    const { pin } = context.release.desired;
    context.setDesired({ config: "new", pin: pin?.to === "canary" ? pin : undefined });
    if (!isSplitLive(context)) return;
    context.update({ stableUpdated: true });
    context.setDesired({ workload: "new", paused: false, stableReplicas: undefined, batch: undefined });
  }
  const { old, updated, canary, size } = context.view;
  const ready = countReady(updated);
  const lacksCapacity =
    updated.some((pod) => pod.unschedulable) || creationFailure(context.observed.workload) !== undefined;
  if (lacksCapacity && countReady(canary) > 0)
    context.setDesired({ noSurgeCapacity: desired.noSurgeCapacity ?? { size } });
  const meetsThreshold =
    context.applied && context.policy.readyThreshold < 100 && old.length === 0 && ready >= minReadyOf(context, size);
  if (isStableRolledOut(context) || meetsThreshold) {
    context.stopTimer("podsReady");
    if (peersReached(context, MILESTONES.stableUpdated) && context.requestSlot())
      context.enter(hasCanary(plan) ? { name: "shiftingToStable" } : { name: "removing" });
  } else if (isStalled(context, ready)) {
    failRelease(context, `Stable did not come up on the new version. ${explainStall(context, ready, size, "of its")}`);
  }
}
