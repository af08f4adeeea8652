// Cleans up after a release whose record was lost, such as when Belay's namespace was deleted in mid-release.

import type { KubeObject } from "../../base/object.ts";
import { specOf } from "../../base/pod-template.ts";
import { BY_REPLICAS, hasRouter } from "../../policy/release-plan.ts";
import { ALL_STABLE } from "../../traffic/port.ts";
import type { WorkloadRecord } from "../model/record.ts";
import { AT_REST } from "../model/release.ts";
import { pinOf } from "../model/services.ts";
import { RELEASE_ANNOTATION } from "../objects/overlay.ts";
import { newReleaseBase, withNewRelease } from "./start.ts";

/** The live objects of a release whose record was lost. */
export interface OrphanedRelease {
  workload: KubeObject;
  canary?: KubeObject;
  services: KubeObject[];
  /** A release with no stages makes no Service for its canary, and uses no router. */
  hasCanaryService: boolean;
}

/** The record with a release whose desired state is what the cluster has now, and which rolls back from there. */
export function startRecovery(
  record: WorkloadRecord,
  { workload, services, canary, hasCanaryService }: OrphanedRelease,
  nowMs: number,
): WorkloadRecord {
  const { policy, routeError } = record.spec;
  const newPods = canary ? Math.max(1, specOf(canary).replicas ?? 1) : 0;
  const pin = services.map(pinOf).find(Boolean);
  const routed = hasRouter(policy) && !routeError && (hasCanaryService || newPods === 0);
  const reason = "Its record was lost, so what runs is taken as stable.";
  return withNewRelease(record, {
    ...newReleaseBase(record, record.stable, nowMs),
    kind: "recovery",
    phase: { name: "restoring", timers: {}, ending: { result: "superseded", reason, atMs: nowMs, weight: 0 } },
    shortcut: undefined,
    plan: {
      strategy: newPods > 0 || pin ? "canary" : "rolling",
      stages: [],
      traffic: routed ? policy.traffic : BY_REPLICAS,
    },
    desired: {
      ...AT_REST,
      canaryResources: true,
      newPods,
      pin,
      paused: specOf(workload).paused ?? false,
      split: routed && newPods > 0 ? { ...ALL_STABLE, weight: pin?.to === "canary" ? 100 : 0 } : undefined,
    },
    canaryWasReady: newPods > 0,
    stableUpdated: workload.metadata.annotations?.[RELEASE_ANNOTATION] !== "old",
  });
}
