import { type KubeObject, refOf } from "../../base/object.ts";
import type { Reconciler } from "./loop.ts";

interface Autoscaler extends KubeObject {
  spec: { scaleTargetRef: { kind: string; name: string }; minReplicas: number; maxReplicas: number };
}

const PERIOD_MS = 15_000;

/**
 * The HorizontalPodAutoscaler controller. `demand` holds the replica count that each workload's load needs, by
 * `namespace/name`. A workload that is not listed keeps its size, within the autoscaler's bounds.
 */
export function autoscalers(demand: ReadonlyMap<string, number>): Reconciler<Autoscaler> {
  return {
    kind: { apiVersion: "autoscaling/v2", kind: "HorizontalPodAutoscaler" },
    reconcile(autoscaler, api, nowMs) {
      const { scaleTargetRef, minReplicas, maxReplicas } = autoscaler.spec;
      const { namespace } = autoscaler.metadata;
      const target = { apiVersion: "apps/v1", namespace, kind: scaleTargetRef.kind, name: scaleTargetRef.name };
      const currentReplicas = (api.store.get(target)?.spec as { replicas?: number } | undefined)?.replicas;
      // Kubernetes does not autoscale a workload that has zero replicas.
      if (currentReplicas) {
        const wanted = demand.get(`${namespace}/${target.name}`) ?? currentReplicas;
        const replicas = Math.min(maxReplicas, Math.max(minReplicas, wanted));
        const write = { fieldManager: "kube-controller-manager", subresource: "scale" } as const;
        if (replicas !== currentReplicas) api.patch(target, { spec: { replicas } }, write);
        api.setStatus(refOf(autoscaler), { currentReplicas: replicas, desiredReplicas: replicas });
      }
      return (Math.floor(nowMs / PERIOD_MS) + 1) * PERIOD_MS;
    },
  };
}
