import { type KubeObject, refOf } from "../../base/object.ts";
import type { Cluster } from "../../cluster/port.ts";
import { ignoredPaths } from "../annotations.ts";
import { toApplyBody } from "../request-body.ts";
import { toUpdateBody } from "./write.ts";

/**
 * Returns the object as the API server would store it if Belay applied it now: with ignored fields at their live values,
 * and with the fields that other controllers own. Throws a ClusterError.
 */
export async function dryRunApply(
  { cluster, instance }: { cluster: Cluster; instance: string },
  object: KubeObject,
  signal: AbortSignal,
): Promise<KubeObject> {
  const body = toApplyBody(object, instance);
  const live = ignoredPaths(object).length > 0 ? await cluster.get(refOf(object), { signal }) : undefined;
  return cluster.apply(live ? toUpdateBody(body, live, false) : body, { dryRun: true, signal });
}
