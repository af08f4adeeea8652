import type { KubeObject } from "../../base/object.ts";
import { specOf, withSpec } from "../../base/pod-template.ts";
import type { PodSummary } from "../model/pods.ts";
import { isGenerationObserved, statusCountsOf, type WorkloadDriver } from "./driver.ts";

interface UpdateStrategy {
  type?: string;
  rollingUpdate?: { partition?: number };
}

const size = (live: KubeObject): number => specOf(live).replicas ?? 1;
const strategyOf = (workload: KubeObject): UpdateStrategy => specOf(workload).updateStrategy ?? {};

/** The pod's ordinal counted from 0, which is how a partition counts. */
function indexOf(live: KubeObject, { name }: PodSummary): number {
  const { start = 0 } = (specOf(live).ordinals ?? {}) as { start?: number };
  return Number(name.slice(name.lastIndexOf("-") + 1)) - start;
}

function partitioned(workload: KubeObject, partition: number): KubeObject {
  const rollingUpdate = { ...strategyOf(workload).rollingUpdate, partition };
  return withSpec(workload, { updateStrategy: { type: "RollingUpdate", rollingUpdate } });
}

export const statefulSet: WorkloadDriver = {
  group: "apps",
  kind: "StatefulSet",
  supportsCanary: false,
  reusesPodNames: true,
  hashLabel: "controller-revision-hash",
  size,
  isRolledOut(live) {
    const { updatedReplicas = 0, availableReplicas = 0 } = statusCountsOf(live);
    return isGenerationObserved(live) && updatedReplicas >= size(live) && availableReplicas >= size(live);
  },
  owns: (name, { owner }) => owner === name,
  withBatch: (workload, { size, count }) => partitioned(workload, Math.max(0, size - count)),
  withFullRollout: (workload) => partitioned(workload, 0),
  // The controller updates no pod while one with a lower ordinal is unready, so a fix must reach the lowest broken pod.
  minNewPods(live, old) {
    const broken = old.filter(({ ready, problem }) => !ready && problem).map((pod) => indexOf(live, pod));
    return size(live) - Math.min(size(live), ...broken);
  },
  // The controller waits for ever on an unready pod, even one whose template has since been replaced.
  podsToEvict({ live, pods }) {
    const { updateRevision } = (live.status ?? {}) as { updateRevision?: string };
    const partition = strategyOf(live).rollingUpdate?.partition ?? 0;
    if (!isGenerationObserved(live) || !updateRevision) return [];
    return pods.filter(
      (pod) => !pod.ready && !pod.terminating && pod.hash !== updateRevision && indexOf(live, pod) >= partition,
    );
  },
};
