import { hasCanary, hasRouter, type Plan, splitStage } from "../policy/release-plan.ts";
import type { Stage } from "../policy/schema/rollout.ts";
import type { Split } from "../traffic/port.ts";

/** What one stage asks of the cluster. */
export interface Aim {
  /** Pods of the new version. */
  count: number;
  /** Stable's size, where the stage changes it. */
  replicas?: number;
  /** Which side the user's Services reach. */
  reach: "stable" | "both" | "canary";
  split?: Split;
}

export interface Room {
  size: number;
  shrinkable: boolean;
}

const atLeastOne = (pods: number): number => Math.max(1, pods);

function mirrorPercent({ mirror = 0 }: Stage): number {
  return mirror === true ? 100 : Number(mirror);
}

/** Whether the stage sends the new version no requests at all. */
export function isDark(plan: Plan, index: number): boolean {
  const stage = splitStage(plan.stages, index);
  if (!hasCanary(plan) || stage.weight || stage.match || stage.mirror) return false;
  const byRatio = !hasRouter(plan) && plan.strategy !== "blue-green";
  return !(byRatio && stage.replicas !== undefined && stage.weight === undefined);
}

/** The user's Service spans both sets of pods, so the share is their ratio. */
function byRatio({ weight, replicas }: Stage, { size, shrinkable }: Room): Aim {
  if (weight === undefined) return { count: replicas ?? 1, reach: "both" };
  if (weight === 100) return { count: replicas ?? atLeastOne(size), reach: "canary" };
  const count = replicas ?? atLeastOne(Math.min(size, Math.round((size * weight) / (100 - weight))));
  const fixesStable = shrinkable && (replicas !== undefined || weight > 50);
  const stable = atLeastOne(Math.round((count * (100 - weight)) / weight));
  return { count, replicas: fixesStable && stable !== size ? stable : undefined, reach: "both" };
}

export function aimOf(plan: Plan, index: number, room: Room): Aim {
  const stage = splitStage(plan.stages, index);
  const { weight = 0, replicas, match = [] } = stage;
  const forShare = (percent: number): number => replicas ?? atLeastOne(Math.ceil((room.size * percent) / 100));
  if (!hasCanary(plan)) {
    const count = replicas ?? atLeastOne(Math.round((room.size * weight) / 100));
    return { count: Math.min(room.size, plan.strategy === "recreate" ? room.size : count), reach: "both" };
  }
  if (!hasRouter(plan) && !isDark(plan, index)) return byRatio(stage, room);
  // Nobody knows what share of requests will match, so the canary is made ready for all of them.
  const whole = plan.strategy === "blue-green" || match.length > 0;
  const mirror = mirrorPercent(stage);
  return {
    count: forShare(whole ? 100 : Math.min(100, weight + mirror)),
    reach: "stable",
    split: hasRouter(plan) ? { weight, match, mirror, sticky: weight > 0 } : undefined,
  };
}
