import type { KubeObject } from "../../base/object.ts";
import { specOf, withSpec } from "../../base/pod-template.ts";
import { isGenerationObserved, type RollingBatch, statusCountsOf, type WorkloadDriver } from "./driver.ts";

export interface DeploymentStrategy {
  type?: string;
  rollingUpdate?: { maxSurge?: number | string; maxUnavailable?: number | string };
}

const DEFAULT_ROLLING_UPDATE = { maxSurge: "25%", maxUnavailable: "25%" };
/** Thirty years. */
const NEVER_SECONDS = 1e9;
/** The API server cuts a generated name's prefix to this. */
const MAX_NAME_PREFIX_LENGTH = 58;

function podsOf(value: number | string, size: number, round: (pods: number) => number): number {
  return typeof value === "number" ? value : round((Number.parseFloat(value) * size) / 100);
}

/**
 * New pods never count as available, so the controller stops at exactly maxSurge + maxUnavailable new pods and
 * size - maxUnavailable old ones. Pausing at the right moment would be a race, and one that a crash could lose.
 * The two numbers rise only as new pods turn ready, which keeps the user's own surge and unavailability.
 */
function withBatch(workload: KubeObject, { size, count, ready }: RollingBatch): KubeObject {
  // There is nothing left to hold back. And with no pod available, a restart would remove them all at once.
  if (count >= size) return workload;
  const declared = specOf(workload).strategy as DeploymentStrategy | undefined;
  const { maxSurge, maxUnavailable } = { ...DEFAULT_ROLLING_UPDATE, ...declared?.rollingUpdate };
  const surge = podsOf(maxSurge, size, Math.ceil);
  const unavailable = Math.max(podsOf(maxUnavailable, size, Math.floor), surge ? 0 : 1);
  const gone = Math.min(count, ready + unavailable);
  const extra = Math.min(count - gone, surge);
  return withSpec(workload, {
    minReadySeconds: NEVER_SECONDS,
    progressDeadlineSeconds: 2 * NEVER_SECONDS,
    strategy: { type: "RollingUpdate", rollingUpdate: { maxSurge: extra, maxUnavailable: gone } },
  });
}

/**
 * The API server fills in `rollingUpdate`, refuses it beside the type Recreate, and lets an apply remove only what
 * the same manager applied. So Belay first claims those fields, and then changes the type.
 */
export function withRecreateStrategy(workload: KubeObject, step: "claim" | "change"): KubeObject {
  const declared = specOf(workload).strategy as DeploymentStrategy | undefined;
  if (step === "change" || declared?.type === "Recreate") return withSpec(workload, { strategy: { type: "Recreate" } });
  const rollingUpdate = { ...DEFAULT_ROLLING_UPDATE, ...declared?.rollingUpdate };
  return withSpec(workload, { strategy: { type: "RollingUpdate", rollingUpdate } });
}

/** The Deployment, able to roll with no room for an extra pod. */
export function withoutSurge(workload: KubeObject, size: number): KubeObject {
  const declared = specOf(workload).strategy as DeploymentStrategy | undefined;
  const pace = { ...DEFAULT_ROLLING_UPDATE, ...declared?.rollingUpdate };
  if (declared?.type === "Recreate" || podsOf(pace.maxUnavailable, size, Math.floor) > 0) return workload;
  return withSpec(workload, { strategy: { type: "RollingUpdate", rollingUpdate: { ...pace, maxUnavailable: 1 } } });
}

const size = (live: KubeObject): number => specOf(live).replicas ?? 1;

export const deployment: WorkloadDriver = {
  group: "apps",
  kind: "Deployment",
  supportsCanary: true,
  hashLabel: "pod-template-hash",
  size,
  isRolledOut(live) {
    const { replicas = 0, updatedReplicas = 0, availableReplicas = 0 } = statusCountsOf(live);
    return isGenerationObserved(live) && replicas === updatedReplicas && availableReplicas >= size(live);
  },
  owns: (name, { owner, hash }) => owner === `${name}-${hash}`,
  podNamePattern: ({ owner = "" }) => (owner.length < MAX_NAME_PREFIX_LENGTH ? `${owner}-[a-z0-9]+` : undefined),
  withBatch,
  withFullRollout: (workload) => workload,
};
