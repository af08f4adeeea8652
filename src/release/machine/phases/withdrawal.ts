// How a release leaves the cluster, promoted or not: capacity first, then traffic, then the canary, then the pin.
import { toMs } from "../../../base/duration.ts";
import { hasCanary } from "../../../policy/release-plan.ts";
import { ALL_STABLE } from "../../../traffic/port.ts";
import { countReady } from "../../model/pods.ts";
import { isReleaseDue } from "../../model/quarantine.ts";
import type { DecisionContext } from "../decision-context.ts";
import { finishRelease } from "../finish.ts";
import { drainUnreadyCanary, pinServices, refreshStablePin } from "../pin.ts";
import { hasSettled } from "./promotion.ts";

/** For proxies to learn that the routes no longer name the release's own objects. */
const ROUTE_LAG_MS = 3000;
/** How long a refusal may be a passing one, such as from a webhook that restarts. */
const REJECTED_WRITE_GRACE_MS = 10_000;

/** Has the status and the log say what holds a withdrawal that cannot end by itself. */
function waitForCluster(turn: DecisionContext, key: string, reason: string): false {
  return turn.wait({ gate: "cluster", reason }, { key, what: "the cluster" });
}

/** Whether the user's workload, which was given the new version, has the old one again or never will. */
function restoreStableVersion(turn: DecisionContext): boolean {
  if (!turn.setDesired({ config: "old" }) && turn.release.posture.workload !== "old" && !turn.observed.writeError)
    return false;
  // A release whose record was lost may be found pinned to stable, and the pause must outlast that pin.
  const { pin, paused } = turn.release.posture;
  turn.setDesired({ workload: "old", paused: paused && pin?.to === "stable", replicas: undefined, batch: undefined });
  const { old, canary, size, driver } = turn.view;
  const ready = countReady(old);
  const settled = hasSettled(turn);
  if (!settled && !turn.stalled(ready)) return false;
  if (driver.revisions) turn.record = { ...turn.record, heldOn: settled ? undefined : turn.release.oldHashes[0] };
  if (settled) return true;
  // A canary that serves is kept while stable cannot, unless that would block the fix that has been pushed.
  const { declared } = turn.record;
  const awaited = declared.leaving || (isReleaseDue(turn.record) && declared.version.id !== turn.release.version.id);
  const { writeError, rejectedWrites } = turn.observed;
  if (!awaited && writeError && rejectedWrites?.includes("workload") && ready < size)
    return waitForCluster(turn, "refused", writeError);
  if (!awaited && countReady(canary) > 0 && ready === 0) {
    return waitForCluster(
      turn,
      "stable",
      "stable has no ready pod, so the canary serves until it has, or until a fix is pushed",
    );
  }
  const { ending } = turn.release;
  if (ending && ready < size && !driver.revisions) turn.update({ ending: { ...ending, degraded: { ready, size } } });
  return true;
}

/** Whether a stable that had shrunk has its pods again, or has had its time. */
function restoreStableSize(turn: DecisionContext): boolean {
  const { replicas, pin } = turn.release.posture;
  const shrunk = replicas !== undefined || turn.release.timers.regrow !== undefined;
  turn.setDesired({ config: "old", replicas: undefined });
  const { own, size, canary } = turn.view;
  if (countReady(own) >= size || countReady(canary) === 0) return true;
  return !(shrunk || pin?.to === "canary" || turn.release.salvage) || turn.overdue("regrow");
}

export function restoring(turn: DecisionContext): void {
  const { plan, touched } = turn.release;
  if (hasCanary(plan)) drainUnreadyCanary(turn);
  if (!(touched ? restoreStableVersion(turn) : restoreStableSize(turn))) return;
  if (!hasCanary(plan)) markRestored(turn);
  turn.enter(hasCanary(plan) ? "returning" : "removing");
}

function markRestored(turn: DecisionContext): void {
  const { ending } = turn.release;
  if (ending) turn.update({ ending: { restoredMs: turn.observed.nowMs, ...ending } });
}

/**
 * Whether the data plane has the posture. Neither a router that never says so nor a refused write to the workload,
 * which the sync goes on trying and reporting, can hold a withdrawal for ever.
 */
function isTrafficApplied(turn: DecisionContext): boolean {
  const { writeError, routerNotReady } = turn.observed;
  if (turn.trafficApplied) return !routerNotReady || turn.overdue("split");
  const blocked = writeError && turn.observed.rejectedWrites?.some((part) => part !== "workload");
  return blocked && turn.waited("refused", 2 * REJECTED_WRITE_GRACE_MS)
    ? waitForCluster(turn, "refused", writeError)
    : false;
}

/** Where the pin is refused, the Services as git has them are the way back. */
function pinToStable(turn: DecisionContext): void {
  if (turn.observed.rejectedWrites?.includes("services") && turn.waited("pin", REJECTED_WRITE_GRACE_MS))
    turn.since("unpinned");
  pinServices(turn, turn.release.timers.unpinned === undefined ? "stable" : "both");
}

/** Whether the routes send the canary nothing. After a promotion they may get there in steps. */
function routeToStable(turn: DecisionContext): boolean {
  const { plan, ending, posture } = turn.release;
  if (posture.split === "laid") turn.setDesired({ split: "lifted" });
  if (typeof posture.split !== "object") return true;
  const handback = ending ? undefined : plan.traffic.handback;
  const { weight } = posture.split;
  if (!handback || weight === 0) {
    // Where the router's objects are refused, the routes as git has them are the way back.
    turn.setDesired({ split: turn.observed.rejectedWrites?.includes("routes") ? undefined : ALL_STABLE });
    return true;
  }
  const first = turn.release.timers.handback === undefined;
  if (isTrafficApplied(turn) && (first || turn.waited("handback", toMs(handback.interval)))) {
    turn.cancel("handback");
    turn.since("handback");
    turn.setDesired({ split: { ...ALL_STABLE, weight: Math.max(0, weight - handback.step) } });
  }
  return false;
}

export function shiftingToStable(turn: DecisionContext): void {
  const { posture } = turn.release;
  if (posture.count > 0) pinToStable(turn);
  if (!routeToStable(turn) || !isTrafficApplied(turn)) return;
  markRestored(turn);
  // A canary that was never seen ready drains too: it may have turned ready since, or behind a watch that lags.
  const drained = posture.count === 0 || turn.waited("drain", toMs(turn.policy.drain));
  if (drained && turn.requestSlot()) turn.enter("removing");
}

/** The pin stays while a pod of the canary could get requests through the user's Service. */
function isCanaryGone(turn: DecisionContext): boolean {
  const { canary } = turn.observed;
  if (!canary && turn.view.canary.length === 0) return true;
  if (!turn.overdue("canary")) return false;
  const finalizers = canary?.metadata.finalizers ?? [];
  const reason =
    canary && finalizers.length > 0
      ? `${canary.kind} ${canary.metadata.name} cannot go while it has the finalizer ${finalizers.join(" and ")}`
      : "the canary has been deleted, but its pods are still there";
  return waitForCluster(turn, "canary", reason);
}

export function removing(turn: DecisionContext): void {
  const { posture } = turn.release;
  if (posture.extras) {
    refreshStablePin(turn);
    turn.setDesired({ count: 0, split: posture.split && "lifted" });
    if (!isTrafficApplied(turn) || !isCanaryGone(turn)) return;
    if (posture.split && !turn.waited("routes", Math.min(ROUTE_LAG_MS, toMs(turn.policy.drain)))) return;
    // The Services are unpinned in a step of their own, before stable is unpaused. If only the unpause reached the
    // cluster, a restart would give stable's pods a new hash and leave the pinned Services with no pod.
    if (posture.pin && !turn.setDesired({ pin: undefined })) return;
  }
  turn.setDesired({ extras: false, split: undefined, pin: undefined, paused: false });
  if (isTrafficApplied(turn)) finishRelease(turn);
}
