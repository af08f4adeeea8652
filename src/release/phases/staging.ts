import { toMs } from "../../base/duration.ts";
import { plural } from "../../base/wording.ts";
import { hasCanary } from "../../policy/release-plan.ts";
import { usesCanary } from "../../traffic/port.ts";
import { canaryReachable } from "../backends.ts";
import { checksPass, countOutage } from "../checks.ts";
import { isGoing } from "../failure.ts";
import { approved, confirmed, MILESTONES, mayGoOn, tested, together } from "../gates.ts";
import { podsReady, splitLive } from "../health.ts";
import { followStable, freeze, misleadsCanary, reach, spareCanary } from "../pin.ts";
import { type Aim, aimOf, isDark } from "../sizing.ts";
import type { Turn } from "../turn.ts";
import { verified } from "../verification.ts";
import { shareOf } from "../view.ts";
import { describeChecks, describeStage, percent } from "../wording.ts";

/** Asks for the new version's pods. Their number never falls, since each may be serving. */
function provide(turn: Turn, wanted: number): void {
  const { plan, posture, stageLiveMs, needed } = turn.release;
  const { size, freshReady, driver, old } = turn.view;
  if (hasCanary(plan)) {
    freeze(turn);
    followStable(turn);
    turn.pose({ count: Math.max(posture.count, wanted) });
  } else {
    const least =
      posture.workload === "old" && turn.seen.workload ? (driver.leastCount?.(turn.seen.workload, old) ?? 0) : 0;
    const count = Math.min(size, Math.max(posture.count, wanted, least));
    turn.update({ touched: true });
    if (!turn.release.copies) turn.pose({ config: "new" });
    turn.pose({ workload: "staged", count, batch: { size, ready: Math.max(posture.batch?.ready ?? 0, freshReady) } });
  }
  // Once the split is live, pods that only follow an autoscaler are not waited for, so scaling fails no release.
  turn.update({ needed: stageLiveMs === undefined ? wanted : Math.min(needed, wanted) });
}

function route(turn: Turn, aim: Aim): void {
  if (!hasCanary(turn.release.plan)) return;
  const side = aim.reach === "both" && misleadsCanary(turn) ? "stable" : aim.reach;
  turn.pose({ split: aim.split, replicas: side === "stable" ? undefined : aim.replicas });
  reach(turn, side);
}

/** What must agree before a stage's first request. */
function admitted(turn: Turn, { split }: Aim): boolean {
  const { plan, stage } = turn.release;
  const confirms = stage === 0 && hasCanary(plan) && !isDark(plan, 0);
  const agreed = tested(turn) && verified(turn) && (!confirms || confirmed(turn, "confirm-traffic-increase", 0));
  return agreed && (!split || !usesCanary(split) || canaryReachable(turn));
}

function goLive(turn: Turn): void {
  const { nowMs } = turn.seen;
  const { plan, stage, announced, checkedSinceMs = nowMs, checks } = turn.release;
  const weight = shareOf(turn.release, turn.view);
  turn.update({ stageLiveMs: nowMs, checkedSinceMs, announced: stage, weight });
  if (announced === stage) return;
  const { fresh, old } = turn.view;
  turn.log({
    event: "stage",
    what: `${turn.label} at ${percent(weight)}`,
    lines: [
      `Stage ${stage + 1} of ${plan.stages.length}: ${describeStage(plan.stages[stage] ?? {})}.`,
      !turn.view.driver.revisions && `${plural(fresh.length, "pod")} of the new version, ${old.length} of stable.`,
      ...describeChecks(checks.results),
    ],
  });
}

/** Keeps the current stage's pods and split in place, and tells whether they are. */
export function holdStage(turn: Turn): boolean {
  const { plan, stage, stageLiveMs } = turn.release;
  const aim = aimOf(plan, stage, turn.view);
  provide(turn, aim.count);
  if (!podsReady(turn)) {
    if (!isGoing(turn) || !hasCanary(plan) || turn.view.freshReady > 0) return false;
    // A canary with no ready pod loses its traffic at once, and the stage begins anew if it recovers.
    spareCanary(turn);
    turn.pose({ replicas: undefined });
    turn.update({ stageLiveMs: undefined });
    if (stageLiveMs !== undefined) countOutage(turn);
    return false;
  }
  if (stageLiveMs === undefined && !admitted(turn, aim)) return false;
  // Stable gives up pods only when the canary has all that replace them.
  if (turn.view.freshReady >= aim.count || stageLiveMs === undefined) route(turn, aim);
  else turn.pose({ replicas: undefined });
  if (!splitLive(turn)) return false;
  if (stageLiveMs !== undefined) return verified(turn);
  const { replicas } = turn.release.posture;
  if (replicas !== undefined && turn.view.own.length > replicas && !turn.overdue("shrink")) return false;
  goLive(turn);
  return true;
}

export function staging(turn: Turn): void {
  if (turn.release.forcedBy) {
    turn.enter("clearing");
    return;
  }
  if (!holdStage(turn)) return;
  const { plan, stage, stageLiveMs = turn.seen.nowMs } = turn.release;
  const endsMs = stageLiveMs + toMs(plan.stages[stage]?.duration ?? "0");
  const next = stage + 1;
  const last = next === plan.stages.length;
  const passed = checksPass(turn, endsMs);
  // The wait for a person, once told, stays in the status between one check and the next.
  if (!(passed || turn.release.told.includes(`approval/${stage}`)) || !approved(turn)) return;
  const milestone = last ? MILESTONES.staged : next;
  if (!(passed || turn.release.milestone >= milestone) || !together(turn, milestone) || !mayGoOn(turn)) return;
  const increases = !isDark(plan, last ? stage : next);
  if ((increases && !confirmed(turn, "confirm-traffic-increase", next)) || !passed) return;
  if (last) turn.enter("clearing");
  else turn.enter("staging", { stage: next, stageLiveMs: undefined });
}
