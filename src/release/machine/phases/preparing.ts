import { RESTART_ANNOTATION, templateOf } from "../../../base/pod-template.ts";
import { hasCanary, hasRouter } from "../../../policy/release-plan.ts";
import { ALL_STABLE } from "../../../traffic/port.ts";
import { receivesNoTraffic } from "../../model/stage-target.ts";
import { isGenerationObserved } from "../../workloads/driver.ts";
import { podNamePattern } from "../../workloads/pod-view.ts";
import type { DecisionContext } from "../decision-context.ts";
import { hooksConfirm } from "../gates.ts";
import { isSplitLive } from "../health.ts";
import { hasIncompatibleService, pauseStable, pinServices } from "../pin.ts";
import { attachRoutes } from "../router-backends.ts";

const HOOKS_BEFORE_TRAFFIC = ["pre-rollout", "verify-pods", "confirm-traffic-increase"];

/** A roll that is going well is let finish, so that one hash covers stable. A broken one must not block its fix. */
function awaitsStableRollout(turn: DecisionContext): boolean {
  const { workload } = turn.observed;
  const { own, size } = turn.view;
  if (own.some(({ ready, problem }) => !ready && problem)) return false;
  const mixed = new Set(own.map(({ hash }) => hash)).size > 1;
  const rolling = !workload || !isGenerationObserved(workload) || mixed || (own.length === 0 && size > 0);
  return rolling && !turn.overdue("roll");
}

/** Whether the first canary pod must get no request merely by turning ready. */
function startsPinned(turn: DecisionContext): boolean {
  const { plan } = turn.release;
  const gated =
    plan.stages.length > 0 &&
    (receivesNoTraffic(plan, 0) || turn.policy.hooks.some(({ type }) => HOOKS_BEFORE_TRAFFIC.includes(type)));
  return hasRouter(plan) || gated || hasIncompatibleService(turn);
}

export function preparing(turn: DecisionContext): void {
  const { plan, posture } = turn.release;
  if (!posture.extras && awaitsStableRollout(turn)) return;
  const { own, driver } = turn.view;
  turn.update({
    oldHashes: [...new Set(own.map(({ hash }) => hash))],
    oldPods: podNamePattern(own, driver),
    oldMark: turn.observed.workload && templateOf(turn.observed.workload).metadata?.annotations?.[RESTART_ANNOTATION],
  });
  const split = driver.revisions ? ALL_STABLE : (posture.split ?? "laid");
  turn.setDesired({ extras: true, split: hasRouter(plan) ? split : undefined });
  if (hasCanary(plan)) {
    pauseStable(turn);
    if (startsPinned(turn)) pinServices(turn, "stable");
  }
  if (!isSplitLive(turn) || !attachRoutes(turn)) return;
  if (plan.stages.length === 0 || turn.release.forcedBy) turn.enter("clearing");
  else if (hasCanary(plan) || hooksConfirm(turn, "confirm-traffic-increase", 0)) turn.enter("staging", { stage: 0 });
}
