import type { KubeObject } from "../../base/object.ts";
import { BY_REPLICAS, hasCanary, type Plan } from "../../policy/release-plan.ts";
import type { Policy } from "../../policy/schema/rollout.ts";
import { AT_REST, type Release, type WorkloadRecord } from "../model/record.ts";
import { type Version, versionsDiffer } from "../model/version.ts";
import { planRelease } from "../workloads/plan-release.ts";

const NO_PODS = { ready: 0, total: 0 };

/** With no stages there is nothing to route: the pin alone hands traffic over, whatever the router. */
export function withoutStages(plan: Plan): Plan {
  return { strategy: hasCanary(plan) ? "canary" : plan.strategy, stages: [], traffic: BY_REPLICAS };
}

const SKIP_ANNOTATION = "belay/skip-analysis";

/** Only a value that is new asks to skip the stages, so one that is left in the manifest skips nothing later. */
export function asksToSkip(before: KubeObject | undefined, after: KubeObject): boolean {
  const value = after.metadata.annotations?.[SKIP_ANNOTATION];
  return Boolean(value) && value !== "false" && value !== before?.metadata.annotations?.[SKIP_ANNOTATION];
}

export function skipsStages({ skipAnalysis }: Policy, asked: boolean): boolean {
  return skipAnalysis === "always" || (skipAnalysis === "on-request" && asked);
}

function shortcutFor(
  { earlier, declared: { policy, requested } }: WorkloadRecord,
  version: Version,
): Release["shortcut"] {
  if (earlier.some((promoted) => !versionsDiffer(promoted, version))) return "going-back";
  if (requested === "canary") return undefined;
  return skipsStages(policy, requested === "rollout") ? "skipped" : undefined;
}

/** The record with a release of this version queued. Its plan is settled when it leaves the queue. */
export function queueRelease(
  record: WorkloadRecord,
  version: Version,
  nowMs: number,
  fields: Partial<Release> = {},
): WorkloadRecord & { release: Release } {
  const { workload, services, routes, policy, autoscaled } = record.declared;
  const shortcut = shortcutFor(record, version);
  const planned = planRelease(policy, workload, []);
  const plan: Plan = "plan" in planned ? planned.plan : { strategy: "rolling", stages: [], traffic: BY_REPLICAS };
  const release: Release = {
    id: `${record.stream}-${record.releases + 1}`,
    version,
    workload,
    services,
    routes,
    plan: shortcut ? withoutStages(plan) : plan,
    shortcut,
    startedMs: nowMs,
    phase: "queued",
    posture: AT_REST,
    timers: {},
    progress: 0,
    stage: -1,
    announced: -1,
    needed: 0,
    milestone: 0,
    autoscaled,
    copies: true,
    oldHashes: [],
    oldPods: "",
    exposed: false,
    touched: false,
    checks: { count: 0, failed: 0, results: [], silentMs: {} },
    excusedRestarts: 0,
    opened: [],
    verification: { pods: [], batches: 0 },
    told: [],
    weight: 0,
    pods: { stable: NO_PODS, canary: NO_PODS },
    ...fields,
  };
  // A revert still owed for this very version would undo its new release.
  const debt = record.debt?.id === version.id ? undefined : record.debt;
  return { ...record, releases: record.releases + 1, release, debt };
}
