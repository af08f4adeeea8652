import { hasCanary, hasRouter } from "../../policy/release-plan.ts";
import { ALL_STABLE } from "../../traffic/port.ts";
import { routesTaken } from "../backends.ts";
import { confirmed } from "../gates.ts";
import { splitLive } from "../health.ts";
import { freeze, misleadsCanary, reach } from "../pin.ts";
import { isDark } from "../sizing.ts";
import { CONFIG_MARK, templateOf } from "../template.ts";
import type { Turn } from "../turn.ts";
import { namesOf } from "../view.ts";
import { observed } from "../workloads/driver.ts";

const BEFORE_TRAFFIC = ["pre-rollout", "verify-pods", "confirm-traffic-increase"];

/** A roll that is going well is let finish, so that one hash covers stable. A broken one must not block its fix. */
function awaitsRoll(turn: Turn): boolean {
  const { workload } = turn.seen;
  const { own, size } = turn.view;
  if (own.some(({ ready, trouble }) => !ready && trouble)) return false;
  const mixed = new Set(own.map(({ hash }) => hash)).size > 1;
  const rolling = !workload || !observed(workload) || mixed || (own.length === 0 && size > 0);
  return rolling && !turn.overdue("roll");
}

/** Whether the first canary pod must get no request merely by turning ready. */
function startsPinned(turn: Turn): boolean {
  const { plan } = turn.release;
  const gated =
    plan.stages.length > 0 && (isDark(plan, 0) || turn.policy.hooks.some(({ type }) => BEFORE_TRAFFIC.includes(type)));
  return hasRouter(plan) || gated || misleadsCanary(turn);
}

export function preparing(turn: Turn): void {
  const { plan, posture } = turn.release;
  if (!posture.extras && awaitsRoll(turn)) return;
  const { own, driver } = turn.view;
  turn.update({
    oldHashes: [...new Set(own.map(({ hash }) => hash))],
    oldPods: namesOf(own, driver),
    oldMark: turn.seen.workload && templateOf(turn.seen.workload).metadata?.annotations?.[CONFIG_MARK],
  });
  const split = driver.revisions ? ALL_STABLE : (posture.split ?? "laid");
  turn.pose({ extras: true, split: hasRouter(plan) ? split : undefined });
  if (hasCanary(plan)) {
    freeze(turn);
    if (startsPinned(turn)) reach(turn, "stable");
  }
  if (!splitLive(turn) || !routesTaken(turn)) return;
  if (plan.stages.length === 0 || turn.release.forcedBy) turn.enter("clearing");
  else if (hasCanary(plan) || confirmed(turn, "confirm-traffic-increase", 0)) turn.enter("staging", { stage: 0 });
}
