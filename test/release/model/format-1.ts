// Builds workload records as format 1 stored them.
import { configMap, service, workload } from "../../support/manifests.ts";

export const OBJECTS = { workload: workload("web:v2"), services: [service("web")], routes: [] };
export const ACCOUNT = { apiVersion: "v1", kind: "ServiceAccount", metadata: { name: "web", namespace: "shop" } };
export const PLAN = { strategy: "canary", stages: [{ weight: 50 }], traffic: { router: "replicas", options: {} } };
export const PODS = { stable: { ready: 4, total: 4 }, canary: { ready: 1, total: 2 } };

/** The fields of a version that both formats share. */
export function versionFields(tag: string) {
  const { template, selector } = workload(`web:${tag}`).spec;
  const config = [configMap("web", { TOKEN: `secret-of-${tag}` })];
  return { id: tag, revision: `commit-${tag}`, template, selector, config, services: OBJECTS.services };
}

export const oldVersion = (tag: string) => ({ ...versionFields(tag), companions: [ACCOUNT] });

export function oldRelease(fields: object = {}) {
  return {
    ...OBJECTS,
    id: "stream-3",
    version: oldVersion("v2"),
    plan: PLAN,
    startedMs: 1000,
    phase: "queued",
    posture: { workload: "old", config: "old", count: 0, extras: false, paused: false },
    timers: {},
    progress: 1,
    stage: 0,
    announced: 0,
    needed: 2,
    milestone: 0,
    autoscaled: false,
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
    pods: PODS,
    ...fields,
  };
}

export function oldRecord(fields: object = {}) {
  const declared = { ...OBJECTS, version: oldVersion("v2"), sinceMs: 900, policy: { name: "shop" } };
  return {
    stream: "stream",
    sequence: 7,
    releases: 3,
    declared: { ...declared, shared: {}, autoscaled: false, peers: [] },
    stable: { ...oldVersion("v1"), promotedMs: 500 },
    earlier: [],
    rejected: [],
    commands: [],
    outbox: [],
    ...fields,
  };
}
