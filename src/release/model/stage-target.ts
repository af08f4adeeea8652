import { hasCanary, hasRouter, type Plan, splitStage } from "../../policy/release-plan.ts";
import type { Stage } from "../../policy/schema/rollout.ts";
import type { Split } from "../../traffic/port.ts";

/** What one stage asks of the cluster. */
export interface StageTarget {
  /** Pods of the new version. */
  newPods: number;
  /** Stable's size, where the stage changes it. */
  stableReplicas?: number;
  /** Which side the user's Services reach. */
  pinTo: "stable" | "both" | "canary";
  split?: Split;
}

export interface Capacity {
  size: number;
  shrinkable: boolean;
}

const atLeastOne = (pods: number): number => Math.max(1, pods);

function mirrorPercent({ mirror = 0 }: Stage): number {
  return mirror === true ? 100 : Number(mirror);
}

/** Whether the stage sends the new version no requests at all. */
export function receivesNoTraffic(plan: Plan, index: number): boolean {
  const stage = splitStage(plan.stages, index);
  if (!hasCanary(plan) || stage.weight || stage.match || stage.mirror) return false;
  const byRatio = !hasRouter(plan) && plan.strategy !== "blue-green";
  return !(byRatio && stage.replicas !== undefined && stage.weight === undefined);
}

/** The user's Service spans both sets of pods, so the share is their ratio. */
function byRatio({ weight, replicas }: Stage, { size, shrinkable }: Capacity): StageTarget {
  if (weight === undefined) return { newPods: replicas ?? 1, pinTo: "both" };
  if (weight === 100) return { newPods: replicas ?? atLeastOne(size), pinTo: "canary" };
  const newPods = replicas ?? atLeastOne(Math.min(size, Math.round((size * weight) / (100 - weight))));
  const fixesStable = shrinkable && (replicas !== undefined || weight > 50);
  const stable = atLeastOne(Math.round((newPods * (100 - weight)) / weight));
  return { newPods, stableReplicas: fixesStable && stable !== size ? stable : undefined, pinTo: "both" };
}

export function stageTargetOf(plan: Plan, index: number, room: Capacity): StageTarget {
  const stage = splitStage(plan.stages, index);
  const { weight = 0, replicas, match = [] } = stage;
  const forShare = (percent: number): number => replicas ?? atLeastOne(Math.ceil((room.size * percent) / 100));
  if (!hasCanary(plan)) {
    const count = replicas ?? atLeastOne(Math.round((room.size * weight) / 100));
    return { newPods: Math.min(room.size, plan.strategy === "recreate" ? room.size : count), pinTo: "both" };
  }
  if (!hasRouter(plan) && !receivesNoTraffic(plan, index)) return byRatio(stage, room);
  // Nobody knows what share of requests will match, so the canary is made ready for all of them.
  const whole = plan.strategy === "blue-green" || match.length > 0;
  const mirror = mirrorPercent(stage);
  return {
    newPods: forShare(whole ? 100 : Math.min(100, weight + mirror)),
    pinTo: "stable",
    split: hasRouter(plan) ? { weight, match, mirror, sticky: weight > 0 } : undefined,
  };
}
