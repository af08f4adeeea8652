// The Deployment controller's arithmetic: how large each ReplicaSet should be next.
import type { KubeObject } from "../../base/object.ts";
import { type Condition, resolveIntOrPercent } from "./pods.ts";
import type { ReplicaSet } from "./replica-set.ts";

export interface Deployment extends KubeObject {
  spec: ReplicaSet["spec"] & {
    paused?: boolean;
    progressDeadlineSeconds: number;
    revisionHistoryLimit: number;
    strategy: { type: string; rollingUpdate?: { maxSurge?: number | string; maxUnavailable?: number | string } };
  };
  status: ReplicaSet["status"] & { updatedReplicas?: number; conditions?: Condition[] };
}

export interface ReplicaSets {
  /** The ReplicaSet whose template matches the Deployment's. */
  current?: ReplicaSet;
  /** Oldest first. */
  old: ReplicaSet[];
}

export type ReplicaCounts = Map<ReplicaSet, number>;

export const DESIRED_REPLICAS_ANNOTATION = "deployment.kubernetes.io/desired-replicas";
export const MAX_REPLICAS_ANNOTATION = "deployment.kubernetes.io/max-replicas";

export function allOf({ current, old }: ReplicaSets): ReplicaSet[] {
  return current ? [...old, current] : old;
}

export function total(sets: ReplicaSet[], count: (set: ReplicaSet) => number | undefined): number {
  return sets.reduce((sum, set) => sum + (count(set) ?? 0), 0);
}

const size = (set: ReplicaSet): number => set.spec.replicas;
const available = (set: ReplicaSet): number => set.status.availableReplicas ?? 0;

export function rollingLimits({ spec }: Deployment): { surge: number; unavailable: number } {
  if (spec.strategy.type !== "RollingUpdate") return { surge: 0, unavailable: 0 };
  const surge = resolveIntOrPercent(spec.strategy.rollingUpdate?.maxSurge, spec.replicas, Math.ceil);
  const unavailable = resolveIntOrPercent(spec.strategy.rollingUpdate?.maxUnavailable, spec.replicas, Math.floor);
  return { surge, unavailable: Math.min(spec.replicas, surge === 0 ? Math.max(1, unavailable) : unavailable) };
}

export function wasScaled(deployment: Deployment, sets: ReplicaSets): boolean {
  const desired = String(deployment.spec.replicas);
  return allOf(sets).some(
    (set) => size(set) > 0 && set.metadata.annotations?.[DESIRED_REPLICAS_ANNOTATION] !== desired,
  );
}

/**
 * For a Deployment that is paused or was just scaled. The rollout does not advance, and a change of size is spread over
 * the active ReplicaSets.
 */
export function rescale(deployment: Deployment, sets: ReplicaSets): ReplicaCounts {
  const { replicas, strategy } = deployment.spec;
  const active = allOf(sets).filter((set) => size(set) > 0);
  if (active.length <= 1) {
    const only = active[0] ?? sets.current ?? sets.old.at(-1);
    return new Map(only ? [[only, replicas]] : []);
  }
  const { current } = sets;
  const atFullSize = current && [
    size(current),
    available(current),
    Number(current.metadata.annotations?.[DESIRED_REPLICAS_ANNOTATION]),
  ];
  if (atFullSize?.every((count) => count === replicas)) return new Map(sets.old.map((set) => [set, 0]));
  return strategy.type === "RollingUpdate" ? scaleProportionally(deployment, active) : new Map();
}

function scaleProportionally(deployment: Deployment, active: ReplicaSet[]): ReplicaCounts {
  const allowed = deployment.spec.replicas > 0 ? deployment.spec.replicas + rollingLimits(deployment).surge : 0;
  const toAdd = allowed - total(active, size);
  const largestFirst = (toAdd > 0 ? active.toReversed() : active).toSorted((a, b) => size(b) - size(a));
  const sizes: ReplicaCounts = new Map();
  let left = toAdd;
  for (const set of largestFirst) {
    const before = Number(set.metadata.annotations?.[MAX_REPLICAS_ANNOTATION]) || (deployment.status.replicas ?? 1);
    const fraction = Math.round((size(set) * allowed) / before) - size(set);
    const share = left === 0 ? 0 : (toAdd > 0 ? Math.min : Math.max)(fraction, left);
    sizes.set(set, size(set) + share);
    left -= share;
  }
  const [largest] = largestFirst;
  if (largest) sizes.set(largest, Math.max(0, (sizes.get(largest) ?? 0) + left));
  return sizes;
}

/**
 * One step of a rolling update. The new ReplicaSet grows if `maxSurge` allows. Otherwise the old ones shrink as far as
 * `maxUnavailable` allows.
 */
export function rollingUpdateStep(deployment: Deployment, current: ReplicaSet, old: ReplicaSet[]): ReplicaCounts {
  const { replicas } = deployment.spec;
  const { surge, unavailable } = rollingLimits(deployment);
  const all = [...old, current];
  const grown = Math.min(replicas, size(current) + Math.max(0, replicas + surge - total(all, size)));
  if (grown !== size(current)) return new Map([[current, grown]]);

  const minAvailable = replicas - unavailable;
  let removable = total(all, size) - minAvailable - (size(current) - available(current));
  if (removable <= 0) return new Map();
  let spare = Math.max(0, total(all, available) - minAvailable);
  const sizes: ReplicaCounts = new Map();
  for (const set of old) {
    const unhealthy = Math.min(removable, Math.max(0, size(set) - available(set)));
    const healthy = Math.min(spare, size(set) - unhealthy);
    removable -= unhealthy;
    spare -= healthy;
    if (unhealthy + healthy > 0) sizes.set(set, size(set) - unhealthy - healthy);
  }
  return sizes;
}
