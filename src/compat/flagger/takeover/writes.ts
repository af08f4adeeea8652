import { type KubeObject, type ManagedFields, type ObjectRef, refOf } from "../../../base/object.ts";
import { valueAt, withValue } from "../../../base/value.ts";
import { PATCH_MANAGER } from "../../../sync/adoption.ts";
import { without } from "../../../sync/field-paths.ts";
import { isBelayApply } from "../../../sync/managed-fields.ts";
import { hasCanaryOwner, isCanaryOwner, type TakeoverContext } from "./resources.ts";

export function get({ cluster, signal }: TakeoverContext, ref: ObjectRef): Promise<KubeObject | undefined> {
  return cluster.get(ref, { signal });
}

export function patch({ cluster, signal }: TakeoverContext, live: KubeObject, change: object): Promise<KubeObject> {
  return cluster.patch(refOf(live), change, { fieldManager: PATCH_MANAGER, signal });
}

export function remove({ cluster, signal }: TakeoverContext, live: KubeObject): Promise<void> {
  return cluster.delete(refOf(live), { uid: live.metadata.uid, signal });
}

/** Otherwise deleting the Canary would delete the object. */
export async function removeCanaryOwner(scene: TakeoverContext, live: KubeObject): Promise<void> {
  if (!hasCanaryOwner(live)) return;
  const { ownerReferences = [], resourceVersion } = live.metadata;
  const others = ownerReferences.filter((owner) => !isCanaryOwner(owner));
  await patch(scene, live, { metadata: { resourceVersion, ownerReferences: others.length > 0 ? others : null } });
}

/**
 * Gives the object these parts of `wanted`, whole, and makes Belay their only owner. An apply alone would leave what
 * others had put there, and git could never remove it. Each of the writes is safe to repeat.
 */
export async function overwrite(scene: TakeoverContext, wanted: KubeObject, parts: string[][]): Promise<void> {
  const { cluster, signal } = scene;
  const withParts = (base: KubeObject): KubeObject =>
    parts.reduce((object, path) => withValue(object, path, valueAt(wanted, path)) as KubeObject, base);
  const live = await get(scene, refOf(wanted));
  const options = { fieldManager: PATCH_MANAGER, signal };
  await (live ? cluster.update(withParts(live), options) : cluster.create(wanted, options));
  const { apiVersion, kind, name, namespace } = refOf(wanted);
  const applied = await cluster.apply(withParts({ apiVersion, kind, metadata: { name, namespace } }), { signal });
  const owned = parts.map((path) => path.map((step) => `f:${step}`));
  const managedFields = (applied.metadata.managedFields ?? []).map(
    (entry): ManagedFields =>
      isBelayApply(entry) ? entry : { ...entry, fieldsV1: without(entry.fieldsV1 ?? {}, owned) },
  );
  // A workload's status moves all the time, so no version is asked for. Only its entry could be out of date.
  await patch(scene, applied, { metadata: { managedFields } });
}
