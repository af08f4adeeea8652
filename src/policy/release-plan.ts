import { toMs } from "../base/duration.ts";
import type { FieldError } from "../base/problem.ts";
import type { Policy, RolloutSpec, Stage } from "./schema/rollout.ts";
import type { Traffic } from "./schema/traffic.ts";

type Strategy = Exclude<Policy["strategy"], "auto">;

/** The part of a policy that is fixed when a release begins. The rest takes effect on push. */
export interface Plan {
  strategy: Strategy;
  stages: Stage[];
  traffic: Traffic;
}

const CANARY_STAGES: Stage[] = [
  { weight: 17, duration: "3m" },
  { weight: 50, duration: "3m" },
  { weight: 83, duration: "2m" },
];

export const PRESETS: Record<Policy["strategy"], Stage[]> = {
  auto: CANARY_STAGES,
  canary: CANARY_STAGES,
  "blue-green": [{ weight: 0, duration: "30s" }],
  "ab-test": [],
  shadow: [{ mirror: true, duration: "5m" }],
  rolling: [25, 50, 100].map((weight) => ({ weight, duration: "1m" })),
  recreate: [{ weight: 100, duration: "1m" }],
};

export const BY_REPLICAS: Traffic = { router: "replicas", options: {} };

export function stagesOf(policy: RolloutSpec): Stage[] {
  return policy.stages ?? PRESETS[policy.strategy];
}

/** Whether the new version runs in a Deployment of its own, beside stable. */
export function hasCanary({ strategy }: Pick<Plan, "strategy">): boolean {
  return strategy !== "rolling" && strategy !== "recreate";
}

export function hasRouter({ traffic }: Pick<Plan, "traffic">): boolean {
  return traffic.router !== BY_REPLICAS.router;
}

/** Whether the release is wrong, rather than merely rougher, where a Service cannot be pinned. */
export function needsPin(plan: Plan): boolean {
  const oneSided = plan.stages.some((_, index) => {
    const { weight, replicas } = splitStage(plan.stages, index);
    return weight === 0 || (weight === undefined && replicas === undefined);
  });
  return hasCanary(plan) && (hasRouter(plan) || plan.strategy === "blue-green" || oneSided);
}

/** The stage whose split is in force: one that only waits keeps the split before it. */
export function splitStage(stages: readonly Stage[], index: number): Stage {
  const setsSplit = ({ weight, replicas, match, mirror }: Stage): boolean =>
    [weight, replicas, match, mirror].some((field) => field !== undefined);
  return stages.slice(0, index + 1).findLast(setsSplit) ?? {};
}

/** With pods that start at once, and no gate closed. */
export function shortestMs(plan: Plan, policy: RolloutSpec): number {
  const stagesMs = plan.stages.reduce((sum, { duration = "0" }) => sum + toMs(duration), 0);
  if (!hasCanary(plan)) return stagesMs;
  const drainMs = toMs(policy.drain);
  const switchMs = plan.strategy === "blue-green" ? Math.max(drainMs, toMs(policy.keepOld)) : drainMs;
  return stagesMs + drainMs + (policy.promotion === "handover" ? switchMs : 0);
}

function stageFaults(policy: RolloutSpec, stage: Stage, index: number): [string, string][] {
  const before = splitStage(stagesOf(policy), index - 1);
  const faults: [string, string][] = [];
  const refuse = (field: keyof Stage, wrong: boolean, why: string): void => {
    if (wrong && stage[field] !== undefined) faults.push([field, why]);
  };
  const preview = "blue-green sends no traffic to the preview before its one switch";
  for (const field of ["weight", "match"] as const)
    refuse(field, policy.strategy === "blue-green" && !!stage[field], preview);
  refuse("weight", policy.strategy === "recreate" && stage.weight !== 100, "recreate replaces every pod at once");
  refuse("replicas", policy.strategy === "recreate", "recreate replaces every pod at once");
  refuse("weight", policy.strategy === "rolling" && stage.weight === 0, "a batch of rolling needs at least one pod");
  const falling = "may not fall: removing pods that serve would drop requests";
  refuse("replicas", (stage.replicas ?? 0) < (before.replicas ?? 0), `replicas ${falling}`);
  refuse(
    "weight",
    !hasRouter(policy) && (stage.weight ?? 0) < (before.weight ?? 0),
    `with no router, weight ${falling}`,
  );
  return faults;
}

/** Fields that are each valid, but do not fit together. */
export function policyFaults(policy: RolloutSpec): FieldError[] {
  const { strategy } = policy;
  const stages = stagesOf(policy);
  const faults: FieldError[] = stages.flatMap((stage, index) =>
    stageFaults(policy, stage, index).map(([field, message]) => ({ path: ["stages", index, field], message })),
  );
  const lacks = (field: "match" | "mirror", example: string): void => {
    if (stages.some((stage) => stage[field])) return;
    const message = `strategy ${strategy} needs a stage with ${field}`;
    faults.push({ path: [policy.stages ? "stages" : "strategy"], message, remedy: `Add one, such as ${example}.` });
  };
  if (strategy === "ab-test") lacks("match", '{ match: { headers: { x-beta: "yes" } }, duration: 10m }');
  if (strategy === "shadow") lacks("mirror", "{ mirror: true, duration: 5m }");
  if ((strategy === "rolling" || strategy === "recreate") && hasRouter(policy)) {
    const message = `strategy ${strategy} replaces pods in place, so there is no canary to route to`;
    faults.push({ path: ["traffic", "router"], message, remedy: "Remove the router, or use strategy canary." });
  }
  if (policy.stages?.length === 0) {
    const remedy = "Add a stage, or write skipAnalysis: always.";
    faults.push({ path: ["stages"], message: "with no stages, nothing would be checked", remedy });
  }
  return faults;
}
