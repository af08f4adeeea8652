import { toMs } from "../base/duration.ts";
import type { KubeObject } from "../base/object.ts";
import type { FieldFault } from "../base/problem.ts";
import type { Policy, RolloutSpec, Stage } from "../policy/schema/rollout.ts";
import type { Traffic } from "../policy/schema/traffic.ts";
import { referencesOf } from "./config.ts";
import { specOf } from "./template.ts";
import { templateOf } from "./workload.ts";
import type { DeploymentStrategy } from "./workloads/deployment.ts";
import { driverOf, isRouterOfKind } from "./workloads/registry.ts";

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

const PRESETS: Record<Policy["strategy"], Stage[]> = {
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

function cannotRunTwice(workload: KubeObject, objects: Iterable<KubeObject>): boolean {
  if ((specOf(workload).strategy as DeploymentStrategy | undefined)?.type === "Recreate") return true;
  const { namespace } = workload.metadata;
  const claims = referencesOf(templateOf(workload), namespace).filter(({ kind }) => kind === "PersistentVolumeClaim");
  if (claims.length === 0) return false;
  return [...objects].some(({ kind, metadata, spec }) => {
    const used =
      metadata.namespace === namespace && claims.some((claim) => claim.kind === kind && claim.name === metadata.name);
    const modes = used ? String((spec as { accessModes?: string[] } | undefined)?.accessModes) : "";
    return modes.includes("ReadWriteOnce") && !modes.includes("Many");
  });
}

/** A workload that cannot run twice goes out whole, and is watched for as long as all the stages would take. */
function asOneStage(stages: Stage[]): Stage[] {
  const totalMs = stages.reduce((sum, { duration = "0" }) => sum + toMs(duration), 0);
  const approval = stages.some((stage) => stage.approval) || undefined;
  return [{ weight: 100, duration: `${totalMs / 1000}s`, approval }];
}

/** What a policy makes of one workload. `objects` is searched for the volume claims that it mounts. */
export function planRelease(
  policy: RolloutSpec,
  workload: KubeObject,
  objects: Iterable<KubeObject>,
): { plan: Plan } | { refusal: string; remedy: string } {
  const { strategy, traffic } = policy;
  const stages = stagesOf(policy);
  const { clones, revisions } = driverOf(workload);
  const inPlace = ["auto", "canary", "rolling"].includes(strategy);
  if (revisions) {
    const { router } = revisions;
    if (!inPlace || (hasRouter(policy) && traffic.router !== router)) {
      const remedy = `Give it a policy with strategy canary and router ${router}.`;
      return { refusal: "it splits requests between its own revisions, by weight alone", remedy };
    }
    const plan: Plan = { strategy: "rolling", stages, traffic: { ...traffic, router } };
    return revisions.refusal(workload, stages, policy) ?? { plan };
  }
  if (isRouterOfKind(traffic.router)) {
    return { refusal: `router ${traffic.router} cannot split a ${workload.kind}`, remedy: "Choose another router." };
  }
  if (!clones) {
    if (inPlace && !hasRouter(policy)) return { plan: { strategy: "rolling", stages, traffic } };
    const asked = inPlace ? `router ${traffic.router}` : `strategy ${strategy}`;
    return {
      refusal: `${asked} does not fit a ${workload.kind}, whose pods are replaced in place`,
      remedy: "Give it a policy with strategy rolling and no router.",
    };
  }
  if (strategy !== "auto") return { plan: { strategy, stages, traffic } };
  if (!cannotRunTwice(workload, objects)) return { plan: { strategy: "canary", stages, traffic } };
  const whole = policy.stages ? asOneStage(policy.stages) : PRESETS.recreate;
  return { plan: { strategy: "recreate", stages: whole, traffic: BY_REPLICAS } };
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
export function policyFaults(policy: RolloutSpec): FieldFault[] {
  const { strategy } = policy;
  const stages = stagesOf(policy);
  const faults: FieldFault[] = stages.flatMap((stage, index) =>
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
