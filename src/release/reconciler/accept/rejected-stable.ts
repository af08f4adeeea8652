import { type KubeObject, refOf } from "../../../base/object.ts";
import { withSpec } from "../../../base/pod-template.ts";
import { ClusterError } from "../../../cluster/port.ts";
import { isReleaseDue } from "../../model/quarantine.ts";
import type { WorkloadRecord, WorkloadSpec } from "../../model/record.ts";
import { versionsDiffer } from "../../model/version.ts";
import { driverOf } from "../../workloads/registry.ts";
import { dryRun } from "../calls/preflight.ts";
import type { ReconcilerContext } from "../context.ts";

function mayServe(live: KubeObject): boolean {
  const { readyReplicas, numberReady } = (live.status ?? {}) as { readyReplicas?: number; numberReady?: number };
  return driverOf(live).revisions !== undefined || Boolean(readyReplicas || numberReady);
}

/**
 * Whether the spec replaces a first version that never ran, because the API server rejects its template or its config.
 * A release could not begin from that version, since it writes stable's objects too.
 */
export async function replacesRejectedStable(
  context: ReconcilerContext,
  record: WorkloadRecord,
  spec: WorkloadSpec,
): Promise<boolean> {
  const { cluster, signal } = context;
  const { stable, earlier, release } = record;
  const isNewVersion = versionsDiffer(record.spec.version, spec.version) && versionsDiffer(stable, spec.version);
  if (!isNewVersion || earlier.length > 0 || release || isReleaseDue(record)) return false;
  const live = await cluster.get(refOf(spec.workload), { signal });
  if (live && mayServe(live)) return false;
  const workload = withSpec(record.spec.workload, { template: stable.template, selector: stable.selector });
  for (const object of [...(live ? [] : [workload]), ...stable.config]) {
    if (await cluster.get(refOf(object), { signal })) continue;
    const result = await dryRun(context, object);
    // A 404 means that the namespace or the kind is missing, which is no fault of the version.
    if (result instanceof ClusterError && result.status !== 404) return true;
  }
  return false;
}
