import type { KubeObject } from "../../base/object.ts";
import { specOf } from "../../base/pod-template.ts";
import { BY_REPLICAS, hasRouter } from "../../policy/release-plan.ts";
import { ALL_STABLE } from "../../traffic/port.ts";
import { AT_REST, type WorkloadRecord } from "../model/record.ts";
import { pinOf } from "../model/services.ts";
import { RELEASE_ANNOTATION } from "../objects/overlay.ts";
import { queueRelease } from "./start.ts";

/** The live objects of a release whose record was lost. */
export interface OrphanedRelease {
  workload: KubeObject;
  canary?: KubeObject;
  services: KubeObject[];
  /** Whether the canary has a Service. A release with no stages makes none, and uses no router. */
  hasCanaryService: boolean;
}

/** The record with a release that takes up the wreck's posture, and withdraws from there as any rollback does. */
export function startRecovery(
  record: WorkloadRecord,
  { workload, services, canary, hasCanaryService }: OrphanedRelease,
  nowMs: number,
): WorkloadRecord {
  const { policy, unroutable } = record.declared;
  const count = canary ? Math.max(1, specOf(canary).replicas ?? 1) : 0;
  const pin = services.map(pinOf).find(Boolean);
  const routed = hasRouter(policy) && !unroutable && (hasCanaryService || count === 0);
  return queueRelease(record, record.stable, nowMs, {
    salvage: true,
    shortcut: undefined,
    plan: {
      strategy: count > 0 || pin ? "canary" : "rolling",
      stages: [],
      traffic: routed ? policy.traffic : BY_REPLICAS,
    },
    phase: "restoring",
    posture: {
      ...AT_REST,
      extras: true,
      count,
      pin,
      paused: specOf(workload).paused ?? false,
      split: routed && count > 0 ? { ...ALL_STABLE, weight: pin?.to === "canary" ? 100 : 0 } : undefined,
    },
    exposed: count > 0,
    touched: workload.metadata.annotations?.[RELEASE_ANNOTATION] !== "old",
    ending: {
      result: "superseded",
      reason: "Its record was lost, so what runs is taken as stable.",
      atMs: nowMs,
      weight: 0,
    },
  });
}
