// From the last stage to the user's workload running the new version.
import { toMs } from "../../base/duration.ts";
import { hasCanary } from "../../policy/release-plan.ts";
import { ALL_STABLE } from "../../traffic/port.ts";
import { canaryReachable } from "../backends.ts";
import { checksPass, countOutage } from "../checks.ts";
import { end, fail } from "../failure.ts";
import { confirmed, MILESTONES, mayGoOn, together } from "../gates.ts";
import { creationFailure, enoughOf, explainStall, podsReady, splitLive } from "../health.ts";
import { canPin, followStable, reach, spareCanary } from "../pin.ts";
import { countReady } from "../pods.ts";
import type { Turn } from "../turn.ts";
import { verified } from "../verification.ts";
import { holdStage } from "./staging.ts";

/** Long enough for a scheduler to free room, short enough not to hold a passed release for a new node. */
const SCHEDULING_PATIENCE_MS = 30_000;

const isJudged = ({ release }: Turn): boolean => !release.forcedBy && !release.shortcut;

export function clearing(turn: Turn): void {
  const { plan, stageLiveMs, shortcut } = turn.release;
  if (shortcut === "idle" && turn.view.size > 0) {
    end(turn, { result: "superseded", reason: "The workload has pods again, so the version must pass its stages." });
    return;
  }
  if (isJudged(turn) && !(holdStage(turn) && confirmed(turn, "confirm-promotion"))) return;
  if (!mayGoOn(turn) || !together(turn, MILESTONES.cleared)) return;
  if (isJudged(turn) && !checksPass(turn, stageLiveMs ?? 0)) return;
  if (!turn.hasRoom()) return;
  const handsOver = turn.policy.promotion === "handover" || plan.strategy === "blue-green";
  turn.enter(hasCanary(plan) && canPin(turn) && handsOver ? "growing" : "updating");
}

/** The canary carries the whole load, so it follows stable's size upwards. */
function growCanary(turn: Turn): void {
  turn.pose({ count: Math.max(turn.release.posture.count, turn.view.size, 1) });
}

export function growing(turn: Turn): void {
  followStable(turn);
  growCanary(turn);
  spareCanary(turn);
  const { canary, size } = turn.view;
  turn.update({ needed: Math.max(size, 1) });
  const placed = canary.filter(({ unschedulable }) => !unschedulable).length;
  const denied = turn.seen.canary ? creationFailure(turn.seen.canary) : turn.seen.refusal;
  const cramped = placed < size && (placed < canary.length || denied !== undefined);
  const patienceMs = Math.min(SCHEDULING_PATIENCE_MS, toMs(turn.policy.progressDeadline) / 2);
  if (cramped && turn.waited("room", patienceMs)) {
    // Pods that wait for room would take what stable's own roll frees. A ReplicaSet deletes those first.
    turn.pose({ count: placed });
    turn.enter("updating");
  } else if (podsReady(turn) && verified(turn) && !turn.release.hold && canaryReachable(turn)) {
    turn.enter("switching", { stageLiveMs: undefined });
  }
}

export function switching(turn: Turn): void {
  const { plan, posture, needed } = turn.release;
  growCanary(turn);
  turn.update({ needed: Math.min(needed, Math.max(turn.view.size, 1)) });
  if (turn.view.freshReady === 0) {
    spareCanary(turn);
    turn.enter("growing");
    countOutage(turn);
    return;
  }
  turn.pose({ split: posture.split && { ...ALL_STABLE, weight: 100 } });
  reach(turn, "canary");
  if (!splitLive(turn)) return;
  const sinceMs = turn.release.stageLiveMs ?? turn.seen.nowMs;
  turn.update({ stageLiveMs: sinceMs });
  if (!podsReady(turn)) return;
  const { drain, keepOld } = turn.policy;
  const keeps = plan.strategy === "blue-green";
  const dueMs = sinceMs + Math.max(toMs(drain), keeps ? toMs(keepOld) : 0);
  const done = keeps && isJudged(turn) ? checksPass(turn, dueMs) : turn.reached(dueMs);
  if (done && !turn.release.hold && turn.hasRoom()) turn.enter("updating");
}

/** Whether the user's workload runs its template, as the cluster had it when it was last seen. */
export function hasSettled(turn: Turn): boolean {
  return turn.applied && turn.seen.workload !== undefined && turn.view.driver.settled(turn.seen.workload);
}

export function updating(turn: Turn): void {
  const { plan, posture } = turn.release;
  if (posture.pin?.to === "canary") growCanary(turn);
  if (hasCanary(plan)) spareCanary(turn);
  // Shared config changes for every peer's stable at once, so all must be past their last chance to fail first.
  if (!together(turn, MILESTONES.switched)) return;
  if (posture.workload !== "new") {
    turn.pose({ config: "new", pin: turn.release.posture.pin?.to === "canary" ? { to: "canary" } : undefined });
    if (!splitLive(turn)) return;
    turn.update({ touched: true });
    turn.pose({ workload: "new", paused: false, replicas: undefined, batch: undefined });
  }
  const { old, renewed, size } = turn.view;
  const ready = countReady(renewed);
  const roomless = renewed.some((pod) => pod.unschedulable) || creationFailure(turn.seen.workload) !== undefined;
  if (roomless && countReady(turn.view.canary) > 0) turn.pose({ cramped: posture.cramped ?? { size } });
  const enough = turn.applied && turn.policy.readyThreshold < 100 && old.length === 0 && ready >= enoughOf(turn, size);
  if (hasSettled(turn) || enough) {
    turn.cancel("pods");
    if (together(turn, MILESTONES.landed) && turn.hasRoom()) turn.enter(hasCanary(plan) ? "returning" : "removing");
  } else if (turn.stalled(ready)) {
    fail(turn, `Stable did not come up on the new version. ${explainStall(turn, ready, size, "of its")}`);
  }
}
