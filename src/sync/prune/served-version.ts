import { groupOf, type ObjectRef } from "../../base/object.ts";
import { itemsOf, valueAt } from "../../base/value.ts";
import { type Cluster, ClusterError } from "../../cluster/port.ts";

/**
 * Returns the reference in an API version that the cluster serves, or undefined if there is none. An object outlives
 * the version in which it was applied, so a missing version does not mean that the object is gone.
 */
export async function inServedVersion(
  cluster: Cluster,
  ref: ObjectRef,
  signal: AbortSignal,
): Promise<ObjectRef | undefined> {
  if (await cluster.describe(ref, { signal })) return ref;
  const name = groupOf(ref.apiVersion);
  if (name === "") return undefined;
  const group = await cluster.read(`/apis/${encodeURIComponent(name)}`, { signal }).catch((error: unknown) => {
    if (!(error instanceof ClusterError && error.status === 404)) throw error;
  });
  for (const version of itemsOf(valueAt(group, ["versions"]))) {
    const other = { ...ref, apiVersion: String(valueAt(version, ["groupVersion"])) };
    if (await cluster.describe(other, { signal })) return other;
  }
  return undefined;
}
