// The phases in which a release leaves the cluster, promoted or not. Their order drops no request: stable regains its
// capacity, traffic moves to stable, the canary is deleted, the Services are unpinned, and stable is unpaused.

import { toMs } from "../../../base/duration.ts";
import { hasCanary, hasRouter } from "../../../policy/release-plan.ts";
import { ALL_STABLE } from "../../../traffic/port.ts";
import type { ReleaseEnding } from "../../model/phase.ts";
import { countReady } from "../../model/pods.ts";
import { isReleaseDue } from "../../model/quarantine.ts";
import type { DecisionContext } from "../decision-context.ts";
import { drainMsOf, targetsRegistered } from "../drain.ts";
import { finishRelease } from "../finish.ts";
import { isStalled } from "../health.ts";
import { canPin, drainUnreadyCanary, hasIncompatibleService, pinServices, refreshStablePin } from "../pin.ts";
import { allowForLostNodes } from "../room.ts";
import { isStableRolledOut } from "./promotion.ts";

/** How long proxies may take to learn that the routes no longer name the release's own objects. */
const ROUTE_PROPAGATION_MS = 3000;
/** For this long a rejected write is taken to be temporary, as when an admission webhook restarts. */
const REJECTED_WRITE_GRACE_MS = 10_000;

/**
 * Gives the user's workload its old config and then its old template. Returns true once there is no more to wait for.
 */
function restoreStableVersion(context: DecisionContext<"restoring">): boolean {
  const { writeError, rejectedWrites } = context.observed;
  if (!context.setDesired({ config: "old" }) && context.release.desired.workload !== "old" && !writeError) return false;
  // A recovery may find the Services pinned to stable, and the pause must outlast that pin.
  const { pin, paused } = context.release.desired;
  context.setDesired({
    workload: "old",
    paused: paused && pin?.to === "stable",
    stableReplicas: undefined,
    batch: undefined,
  });
  allowForLostNodes(context);
  const { old, canary, size, driver } = context.view;
  const ready = countReady(old);
  const rolledOut = isStableRolledOut(context);
  if (!rolledOut && !isStalled(context, ready)) return false;
  if (driver.revisions)
    context.record = { ...context.record, heldRevision: rolledOut ? undefined : context.release.oldPods.hashes[0] };
  if (rolledOut) return true;
  // A canary that serves is kept while stable cannot, unless that would block a fix that has been pushed.
  const { spec } = context.record;
  const mustEnd = spec.unmanaged || (isReleaseDue(context.record) && spec.version.id !== context.release.version.id);
  if (!mustEnd && writeError && rejectedWrites?.includes("workload") && ready < size)
    return context.waitForCluster("write-rejected", writeError);
  if (!mustEnd && countReady(canary) > 0 && ready === 0) {
    const reason = "stable has no ready pod, so the canary serves until it has, or until a fix is pushed";
    return context.waitForCluster("stable", reason);
  }
  if (ready < size && !driver.revisions)
    context.updatePhase({ ending: { ...context.phase.ending, degraded: { ready, size } } });
  return true;
}

/** Gives a shrunken stable its size back. Returns true once its pods are ready, or the progress deadline has passed. */
function restoreStableSize(context: DecisionContext<"restoring">): boolean {
  const { stableReplicas, pin } = context.release.desired;
  const shrunk = stableReplicas !== undefined || context.phase.timers.stableRegrown !== undefined;
  context.setDesired({ config: "old", stableReplicas: undefined });
  const { own, size, canary } = context.view;
  if (countReady(own) >= size || countReady(canary) === 0) return true;
  const dependsOnCanary = shrunk || pin?.to === "canary" || context.release.kind === "recovery";
  return !dependsOnCanary || context.overdue("stableRegrown");
}

function withRestoredTime(ending: ReleaseEnding, nowMs: number): ReleaseEnding {
  return { ...ending, restoredMs: ending.restoredMs ?? nowMs };
}

/** Whether the Services must select both sides for a while, because proxies have dropped stable's pods or never had them. */
function mustOverlap(context: DecisionContext): boolean {
  const { plan, desired, stableUpdated } = context.release;
  const mayMix = (plan.strategy !== "blue-green" || hasRouter(plan)) && !hasIncompatibleService(context);
  return mayMix && (desired.pin?.to === "canary" || (stableUpdated && !desired.pin));
}

export function restoring(context: DecisionContext<"restoring">): void {
  const { plan, stableUpdated } = context.release;
  if (hasCanary(plan)) drainUnreadyCanary(context);
  if (!(stableUpdated ? restoreStableVersion(context) : restoreStableSize(context))) return;
  const { ending } = context.phase;
  const { nowMs } = context.observed;
  if (hasCanary(plan)) context.enter({ name: "shiftingToStable", ending, overlaps: mustOverlap(context) });
  else context.enter({ name: "removing", ending: { ...withRestoredTime(ending, nowMs), stoppedMs: nowMs } });
}

/**
 * Whether traffic goes where the desired state says. A router that never confirms the split holds a withdrawal only
 * until the progress deadline. A rejected write to the workload does not hold it: the sync retries and reports that.
 */
function isTrafficApplied(context: DecisionContext<"shiftingToStable" | "removing">): boolean {
  const { writeError, rejectedWrites, routerNotReady } = context.observed;
  if (context.trafficApplied) return !routerNotReady || context.overdue("splitLive");
  const blocked = writeError && rejectedWrites?.some((group) => group !== "workload");
  if (!blocked || !context.waited("writeRejected", 2 * REJECTED_WRITE_GRACE_MS)) return false;
  return context.waitForCluster("write-rejected", writeError);
}

/**
 * If the API server keeps rejecting the pin, a rollback goes on with the Services as git has them, although the canary's
 * pods are then deleted with no drain. A promotion waits instead, since both sides run the same version by now.
 */
function pinToStable(context: DecisionContext<"shiftingToStable">): void {
  const isRejected = context.observed.rejectedWrites?.includes("services");
  if (isRejected && context.phase.ending && context.waited("pinRejected", REJECTED_WRITE_GRACE_MS))
    context.updatePhase({ pinAbandoned: true });
  pinServices(context, context.phase.pinAbandoned ? "both" : "stable");
}

/** Takes the router's traffic off the canary, in steps if the policy has a `handback`. Returns true after the last. */
function routeToStable(context: DecisionContext<"shiftingToStable">): boolean {
  const { plan, desired } = context.release;
  if (desired.split === "prepared") context.setDesired({ split: "detached" });
  if (typeof desired.split !== "object") return true;
  const handback = context.phase.ending ? undefined : plan.traffic.handback;
  const { weight } = desired.split;
  if (!handback || weight === 0) {
    // If the API server rejects the router's objects, the withdrawal goes on with the routes as git has them.
    context.setDesired({ split: context.observed.rejectedWrites?.includes("routes") ? undefined : ALL_STABLE });
    return true;
  }
  const isFirstStep = context.phase.timers.handbackStep === undefined;
  if (isTrafficApplied(context) && (isFirstStep || context.waited("handbackStep", toMs(handback.interval)))) {
    context.stopTimer("handbackStep");
    context.startTimer("handbackStep");
    context.setDesired({ split: { ...ALL_STABLE, weight: Math.max(0, weight - handback.step) } });
  }
  return false;
}

/** Whether proxies have had time to add stable's pods, while the canary's went on serving. */
function stableRegistered(context: DecisionContext<"shiftingToStable">): boolean {
  if (!context.phase.overlaps) return true;
  const bothServe = countReady(context.view.canary) > 0 && context.view.size > 0 && canPin(context);
  const select = (): boolean => {
    pinServices(context, "both");
    return isTrafficApplied(context);
  };
  if (bothServe && !targetsRegistered(context, select)) return false;
  context.updatePhase({ overlaps: undefined });
  return true;
}

export function shiftingToStable(context: DecisionContext<"shiftingToStable">): void {
  const { nowMs } = context.observed;
  const hasCanaryPods = context.release.desired.newPods > 0;
  // A rollback moves the routes at once. The Service that they lead to keeps the canary's pods until it has stable's.
  if (context.phase.ending) routeToStable(context);
  if (!stableRegistered(context)) return;
  if (hasCanaryPods) pinToStable(context);
  if (!routeToStable(context) || !isTrafficApplied(context)) return;
  const { ending } = context.phase;
  if (ending && context.release.desired.pin) context.updatePhase({ ending: withRestoredTime(ending, nowMs) });
  // A canary that was never seen ready drains too, since it may have turned ready while the watch was lagging.
  const drained = !hasCanaryPods || context.waited("canaryDrained", drainMsOf(context));
  if (drained && context.requestSlot())
    context.enter({ name: "removing", ending: context.phase.ending && { ...context.phase.ending, stoppedMs: nowMs } });
}

/** The pin has to stay while any pod of the canary could get requests through the user's Service. */
function isCanaryGone(context: DecisionContext<"removing">): boolean {
  const { canary } = context.observed;
  if (!canary && context.view.canary.length === 0) return true;
  if (!context.overdue("canaryDeleted")) return false;
  const finalizers = canary?.metadata.finalizers ?? [];
  const reason =
    canary && finalizers.length > 0
      ? `${canary.kind} ${canary.metadata.name} cannot go while it has the finalizer ${finalizers.join(" and ")}`
      : "the canary has been deleted, but its pods are still there";
  return context.waitForCluster("canary", reason);
}

export function removing(context: DecisionContext<"removing">): void {
  const { canaryResources, split, pin } = context.release.desired;
  if (canaryResources) {
    refreshStablePin(context);
    context.setDesired({ newPods: 0, split: split && "detached" });
    if (!isTrafficApplied(context) || !isCanaryGone(context)) return;
    if (context.release.desired.replacement) return;
    if (split && !context.waited("routesDetached", Math.min(ROUTE_PROPAGATION_MS, toMs(context.policy.drain)))) return;
    // The Services are unpinned in a step of their own, before stable is unpaused. If only the unpause reached the
    // cluster, a restart would give stable's pods a new hash and leave the pinned Services with no pod.
    if (pin && !context.setDesired({ pin: undefined })) return;
  }
  context.setDesired({ canaryResources: false, split: undefined, pin: undefined, paused: false });
  if (isTrafficApplied(context)) finishRelease(context);
}
