// Pods that a workload's own controller would never replace.
import { keyOf } from "../../../base/object.ts";
import type { PodSummary } from "../../model/pods.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import { podViewOf } from "../../workloads/pod-view.ts";
import type { ReconcilerContext } from "../context.ts";
import type { WorkloadInformer } from "../observe/workload-informer.ts";

/** The pods that Belay itself must delete for the workload to reach its posture. */
function podsToEvict({ release }: WorkloadRecord, seen: WorkloadInformer["observed"]): PodSummary[] {
  const frozen = release?.phase === "probation" || release?.hold?.kind === "suspended";
  if (!release?.touched || !seen.workload || frozen) return [];
  const { driver, updated } = podViewOf(release, seen);
  const { workload, batch, count } = release.posture;
  const pods = seen.pods.filter((pod) => driver.owns(release.workload.metadata.name, pod));
  const staging = workload === "staged" && batch ? { ...batch, count } : undefined;
  return driver.podsToEvict?.({ live: seen.workload, pods, updated, batch: staging }) ?? [];
}

/**
 * A pod that a stale watch shows as broken may be the only one that serves, so the choice is made on a fresh read.
 * Resolves to whether that read showed otherwise, and so calls for a new decision.
 */
export async function evictPods(
  { cluster, records, signal }: ReconcilerContext,
  record: WorkloadRecord,
  sight: WorkloadInformer,
): Promise<boolean> {
  if (podsToEvict(record, sight.observed).length === 0) return false;
  await sight.readAll();
  const { workload } = record.declared;
  const pods = podsToEvict(record, sight.observed);
  for (const { name, uid } of pods) {
    await records.assertUnchanged(keyOf(workload), signal);
    await cluster.delete(
      { apiVersion: "v1", kind: "Pod", namespace: workload.metadata.namespace, name },
      { uid, signal },
    );
  }
  return pods.length === 0;
}
