// An idealised cluster with one Deployment. It reaches a release's desired state instantly, and its pods are ready
// instantly.

import type { KubeObject } from "../base/object.ts";
import { hasCanary } from "../policy/release-plan.ts";
import type { Policy } from "../policy/schema/rollout.ts";
import { newRecord } from "../release/machine/apply-spec.ts";
import type { Observed } from "../release/model/observed.ts";
import type { PodSummary } from "../release/model/pods.ts";
import type { WorkloadRecord, WorkloadSpec } from "../release/model/record.ts";
import type { Release } from "../release/model/release.ts";
import { canaryName } from "../release/model/services.ts";
import { versionOf } from "../release/model/version.ts";
import type { PodLoad } from "./simulated-pods.ts";

const NAME = "web";
const LABELS = { app: NAME };
/** The share of requests that are assumed to meet a stage's `match`. */
const MATCHED_SHARE = 0.05;
/** The requests per second that a `rollout` hook is assumed to send to the canary. */
const HOOK_RATE = 10;

function deployment(image: string, replicas: number): KubeObject {
  return {
    apiVersion: "apps/v1",
    kind: "Deployment",
    metadata: { name: NAME, namespace: "default" },
    spec: {
      replicas,
      selector: { matchLabels: LABELS },
      template: { metadata: { labels: LABELS }, spec: { containers: [{ name: NAME, image }] } },
    },
    status: { replicas, updatedReplicas: replicas, availableReplicas: replicas },
  };
}

/** The record of a workload whose new version has just been pushed. */
export function recordAfterPush(policy: Policy, replicas: number, nowMs: number): WorkloadRecord {
  const service = {
    apiVersion: "v1",
    kind: "Service",
    metadata: { name: NAME, namespace: "default" },
    spec: { selector: LABELS },
  };
  const [old, workload] = [deployment("web:1", replicas), deployment("web:2", replicas)];
  const version = (of: KubeObject): ReturnType<typeof versionOf> =>
    versionOf(of, () => undefined, Buffer.alloc(0), [service]);
  const spec: WorkloadSpec = {
    workload,
    services: [service],
    routes: [],
    version: version(workload),
    acceptedMs: nowMs,
    policy,
    sharedServices: {},
    autoscaled: false,
    peers: [],
  };
  return newRecord("simulated", spec, { ...version(old), promotedMs: 0 });
}

function podsOf(workload: string, hash: string, count: number): PodSummary[] {
  const owner = `${workload}-${hash}`;
  const healthy = { ready: true, terminating: false, restarts: 0, unschedulable: false };
  return Array.from({ length: count }, (_, index) => ({
    name: `${owner}-${index}`,
    owner,
    hash,
    canary: workload !== NAME,
    ...healthy,
  }));
}

export function observedCluster(
  { release, spec }: WorkloadRecord,
  size: number,
): Pick<Observed, "workload" | "canary" | "pods"> {
  const { workload = "old", newPods = 0, stableReplicas = size } = release?.desired ?? {};
  const canaryPods = release && hasCanary(release.plan) ? newPods : 0;
  const updatedPods = release?.phase.name === "probation" ? size : { old: 0, staged: newPods, new: size }[workload];
  return {
    workload: spec.workload,
    canary: canaryPods > 0 ? deployment("web:2", canaryPods) : undefined,
    pods: [
      ...podsOf(NAME, "old", stableReplicas - updatedPods),
      ...podsOf(NAME, "new", updatedPods),
      ...podsOf(canaryName(NAME), "new", canaryPods),
    ],
  };
}

export function loadsOf({ release, spec }: WorkloadRecord, pods: PodSummary[], requestsPerSecond: number): PodLoad[] {
  const { share, copies } = release ? routingOf(release) : { share: 0, copies: 0 };
  const loadHooks = spec.policy.hooks.filter(({ type }) => type === "rollout");
  const copied = copies * requestsPerSecond + loadHooks.reduce((sum, { load }) => sum + (load?.rate ?? HOOK_RATE), 0);
  const newPods = pods.filter(({ hash }) => hash === "new").length;
  return pods.map(({ name, hash }) =>
    hash === "new"
      ? { name, isNew: true, live: (share * requestsPerSecond) / newPods, copied: copied / newPods }
      : { name, isNew: false, live: ((1 - share) * requestsPerSecond) / (pods.length - newPods), copied: 0 },
  );
}

function routingOf({ weight, desired: { split } }: Release): { share: number; copies: number } {
  if (typeof split !== "object") return { share: weight / 100, copies: 0 };
  const matched = split.match.length > 0 ? MATCHED_SHARE : 0;
  const share = matched + ((1 - matched) * weight) / 100;
  return { share, copies: ((1 - share) * split.mirror) / 100 };
}
