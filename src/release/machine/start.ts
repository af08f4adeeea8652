// Creates a release, and decides whether it may skip its stages.

import type { KubeObject } from "../../base/object.ts";
import { BY_REPLICAS, hasCanary, type ReleasePlan } from "../../policy/release-plan.ts";
import type { Policy } from "../../policy/schema/rollout.ts";
import { ignoredPaths } from "../../sync/annotations.ts";
import { without } from "../../sync/field-paths.ts";
import { replicasOf } from "../../sync/request-body.ts";
import type { WorkloadRecord, WorkloadSpec } from "../model/record.ts";
import { AT_REST, type Release, type ReleaseBase, type Shortcut } from "../model/release.ts";
import { type Version, versionsDiffer } from "../model/version.ts";
import { planRelease } from "../workloads/plan-release.ts";

const NO_PODS = { ready: 0, total: 0 };
const SKIP_ANNOTATION = "belay/skip-analysis";

/** With no stages there is nothing to route: the pin alone hands traffic over, whatever the router. */
export function withoutStages(plan: ReleasePlan): ReleasePlan {
  return { strategy: hasCanary(plan) ? "canary" : plan.strategy, stages: [], traffic: BY_REPLICAS };
}

/** Only a new value of the annotation asks to skip the stages, so one left in the manifest skips no later release. */
export function asksToSkip(before: KubeObject | undefined, after: KubeObject): boolean {
  const value = after.metadata.annotations?.[SKIP_ANNOTATION];
  return Boolean(value) && value !== "false" && value !== before?.metadata.annotations?.[SKIP_ANNOTATION];
}

export function skipsStages({ skipAnalysis }: Policy, asked: boolean): boolean {
  return skipAnalysis === "always" || (skipAnalysis === "on-request" && asked);
}

function shortcutFor({ earlier, spec }: WorkloadRecord, version: Version): Shortcut | undefined {
  if (earlier.some((promoted) => !versionsDiffer(promoted, version))) return "going-back";
  if (spec.requestedStrategy === "canary") return undefined;
  return skipsStages(spec.policy, spec.requestedStrategy === "rollout") ? "skipped" : undefined;
}

/** A replica count that Belay is told to ignore belongs to the cluster, just as one that an autoscaler owns. */
export function isSizedByCluster({ autoscaled, workload }: WorkloadSpec): boolean {
  return autoscaled || replicasOf(without(workload, ignoredPaths(workload))) !== replicasOf(workload);
}

/** The fields that every kind of release starts with. The plan is provisional until the release leaves the queue. */
export function newReleaseBase(record: WorkloadRecord, version: Version, nowMs: number): ReleaseBase {
  const { workload, services, routes, policy } = record.spec;
  const shortcut = shortcutFor(record, version);
  const planned = planRelease(policy, workload, []);
  const plan: ReleasePlan =
    "plan" in planned ? planned.plan : { strategy: "rolling", stages: [], traffic: BY_REPLICAS };
  return {
    id: `${record.stream}-${record.releaseCount + 1}`,
    version,
    workload,
    services,
    routes,
    plan: shortcut ? withoutStages(plan) : plan,
    shortcut,
    startedMs: nowMs,
    desired: AT_REST,
    autoscaled: isSizedByCluster(record.spec),
    usesConfigCopies: true,
    oldPods: { hashes: [], namePattern: "" },
    canaryWasReady: false,
    stableUpdated: false,
    milestone: 0,
    checks: { count: 0, failed: 0, results: [], noDataSinceMs: {} },
    loggedWaits: [],
    weight: 0,
    pods: { stable: NO_PODS, canary: NO_PODS },
  };
}

export function withNewRelease(record: WorkloadRecord, release: Release): WorkloadRecord {
  // A revert that is still pending for this very version would undo its new release.
  const pendingRevert = record.pendingRevert?.versionId === release.version.id ? undefined : record.pendingRevert;
  return { ...record, releaseCount: record.releaseCount + 1, release, pendingRevert };
}

/** The record with a forward release of this version in the queue. */
export function queueRelease(record: WorkloadRecord, version: Version, nowMs: number): WorkloadRecord {
  return withNewRelease(record, {
    ...newReleaseBase(record, version, nowMs),
    kind: "forward",
    phase: { name: "queued", timers: {} },
    stage: -1,
    excusedRestarts: 0,
    passedGates: [],
    verification: { pods: [], batches: 0 },
  });
}
