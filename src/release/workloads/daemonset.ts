// A DaemonSet cannot be told to update only some pods. For a batch, Belay sets OnDelete and deletes old pods itself.
import type { KubeObject } from "../../base/object.ts";
import { specOf, withSpec } from "../../base/pod-template.ts";
import { isGenerationObserved, statusCountsOf, type WorkloadDriver } from "./driver.ts";

const size = (live: KubeObject): number => statusCountsOf(live).desiredNumberScheduled ?? 0;

function withStrategy(workload: KubeObject, type: string): KubeObject {
  return withSpec(workload, { updateStrategy: { ...(specOf(workload).updateStrategy as object | undefined), type } });
}

export const daemonSet: WorkloadDriver = {
  group: "apps",
  kind: "DaemonSet",
  supportsCanary: false,
  hashLabel: "controller-revision-hash",
  size,
  isRolledOut(live) {
    const { updatedNumberScheduled = 0, numberAvailable = 0 } = statusCountsOf(live);
    return isGenerationObserved(live) && updatedNumberScheduled >= size(live) && numberAvailable >= size(live);
  },
  owns: (name, { owner }) => owner === name,
  withBatch: (workload) => withStrategy(workload, "OnDelete"),
  withFullRollout: (workload) => withStrategy(workload, "RollingUpdate"),
  // One pod at a time, chosen by name, so that a lagging watch picks the pod that is already gone and not a second.
  podsToEvict({ live, pods, updated, batch }) {
    if (!batch || !isGenerationObserved(live) || updated.length >= batch.count) return [];
    const busy =
      pods.length < size(live) || pods.some(({ terminating }) => terminating) || updated.some(({ ready }) => !ready);
    const old = pods.filter((pod) => !updated.includes(pod));
    old.sort((a, b) => Number(a.ready) - Number(b.ready) || a.name.localeCompare(b.name));
    return busy ? [] : old.slice(0, 1);
  },
};
