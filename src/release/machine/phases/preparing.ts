// Gets stable, the Services and the routes ready for the first pod of the new version.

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
import { enterStage } from "./stages.ts";

type Context = DecisionContext<"preparing">;

const HOOKS_BEFORE_TRAFFIC = ["pre-rollout", "verify-pods", "confirm-traffic-increase"];

/**
 * Whether to wait for a rollout of stable that is under way, so that one pod template hash covers all its pods.
 * A broken rollout is not waited for, since this release may be its fix.
 */
function awaitsStableRollout(context: Context): boolean {
  const { workload } = context.observed;
  const { own, size } = context.view;
  if (own.some(({ ready, problem }) => !ready && problem)) return false;
  const mixed = new Set(own.map(({ hash }) => hash)).size > 1;
  const rolling = !workload || !isGenerationObserved(workload) || mixed || (own.length === 0 && size > 0);
  return rolling && !context.overdue("stableRollout");
}

/** Whether the first canary pod must get no request merely by turning ready. */
function startsPinned(context: Context): boolean {
  const { plan } = context.release;
  const hasGate = context.policy.hooks.some(({ type }) => HOOKS_BEFORE_TRAFFIC.includes(type));
  const gated = plan.stages.length > 0 && (receivesNoTraffic(plan, 0) || hasGate);
  return hasRouter(plan) || gated || hasIncompatibleService(context);
}

function rememberOldPods(context: Context): void {
  const { own, driver } = context.view;
  const { workload } = context.observed;
  const oldPods = {
    hashes: [...new Set(own.map(({ hash }) => hash))],
    namePattern: podNamePattern(own, driver),
    restartAnnotation: workload && templateOf(workload).metadata?.annotations?.[RESTART_ANNOTATION],
  };
  context.update({ oldPods });
}

export function preparing(context: Context): void {
  const { plan, desired } = context.release;
  if (!desired.canaryResources && awaitsStableRollout(context)) return;
  rememberOldPods(context);
  const split = context.view.driver.revisions ? ALL_STABLE : (desired.split ?? "prepared");
  context.setDesired({ canaryResources: true, split: hasRouter(plan) ? split : undefined });
  if (hasCanary(plan)) {
    pauseStable(context);
    if (startsPinned(context)) pinServices(context, "stable");
  }
  if (!isSplitLive(context) || !attachRoutes(context)) return;
  if (plan.stages.length === 0 || context.forward.forcedBy) context.enter({ name: "awaitingPromotion", neededPods: 0 });
  else if (hasCanary(plan) || hooksConfirm(context, "confirm-traffic-increase", 0)) enterStage(context, 0, 0);
}
