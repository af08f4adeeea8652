// Deletes pods that a workload's own controller would never replace, such as a StatefulSet's stuck pod.

import { keyOf } from "../../../base/object.ts";
import type { PodSummary } from "../../model/pods.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import { isInPhase, isSuspended } from "../../model/release.ts";
import { podViewOf } from "../../workloads/pod-view.ts";
import type { ReconcilerContext } from "../context.ts";
import type { WorkloadInformer } from "../observe/workload-informer.ts";

/** The pods that Belay itself must delete for the workload to reach its desired state. */
function podsToEvict({ release }: WorkloadRecord, observed: WorkloadInformer["observed"]): PodSummary[] {
  const frozen = isInPhase(release, "probation") || isSuspended(release);
  if (!release?.stableUpdated || !observed.workload || frozen) return [];
  const { driver, updated } = podViewOf(release, observed);
  const { workload, batch, newPods } = release.desired;
  const pods = observed.pods.filter((pod) => driver.owns(release.workload.metadata.name, pod));
  const staging = workload === "staged" && batch ? { ...batch, count: newPods } : undefined;
  return driver.podsToEvict?.({ live: observed.workload, pods, updated, batch: staging }) ?? [];
}

/**
 * A pod that a stale watch shows as broken may be the only one that serves, so the choice is made on a fresh read.
 * Resolves to true if that read showed nothing to evict after all, which calls for a new decision.
 */
export async function evictPods(
  { cluster, records, signal }: ReconcilerContext,
  record: WorkloadRecord,
  informer: WorkloadInformer,
): Promise<boolean> {
  if (podsToEvict(record, informer.observed).length === 0) return false;
  await informer.readAll();
  const { workload } = record.spec;
  const pods = podsToEvict(record, informer.observed);
  for (const { name, uid } of pods) {
    await records.assertUnchanged(keyOf(workload));
    await cluster.delete(
      { apiVersion: "v1", kind: "Pod", namespace: workload.metadata.namespace, name },
      { uid, signal },
    );
  }
  return pods.length === 0;
}
