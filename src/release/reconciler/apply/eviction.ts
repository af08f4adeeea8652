// Deletes pods that a workload's own controller would never replace, such as a StatefulSet's stuck pod.

import { keyOf } from "../../../base/object.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import { podsToEvict } from "../../workloads/pods-to-evict.ts";
import type { ReconcilerContext } from "../context.ts";
import type { WorkloadInformer } from "../observe/workload-informer.ts";

/**
 * A pod that a stale watch shows as broken may be the only one that serves, so the choice is made on a fresh read.
 * Resolves to true if that read showed nothing to evict after all, which calls for a new decision.
 */
export async function evictPods(
  { cluster, records, signal }: ReconcilerContext,
  record: WorkloadRecord,
  informer: WorkloadInformer,
): Promise<boolean> {
  if (podsToEvict(record.release, informer.observed).length === 0) return false;
  await informer.readAll();
  const { workload } = record.spec;
  const pods = podsToEvict(record.release, informer.observed);
  for (const { name, uid } of pods) {
    await records.assertUnchanged(keyOf(workload));
    await cluster.delete(
      { apiVersion: "v1", kind: "Pod", namespace: workload.metadata.namespace, name },
      { uid, signal },
    );
  }
  return pods.length === 0;
}
