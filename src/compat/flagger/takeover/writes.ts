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

/** Removes the Canary from the object's owners, so that deleting the Canary does not garbage-collect the object. */
export async function removeCanaryOwner(context: TakeoverContext, live: KubeObject): Promise<void> {
  if (!hasCanaryOwner(live)) return;
  const { ownerReferences = [], resourceVersion } = live.metadata;
  const others = ownerReferences.filter((owner) => !isCanaryOwner(owner));
  await patch(context, live, { metadata: { resourceVersion, ownerReferences: others.length > 0 ? others : null } });
}

/**
 * Replaces the given `parts` of the live object with those of `wanted`, and makes Belay their only field manager.
 * Server-side apply alone would keep other managers' fields, which a commit could then never remove. Each write is safe
 * to repeat.
 */
export async function overwrite(context: TakeoverContext, wanted: KubeObject, parts: string[][]): Promise<void> {
  const { cluster, signal } = context;
  const withParts = (base: KubeObject): KubeObject =>
    parts.reduce((object, path) => withValue(object, path, valueAt(wanted, path)) as KubeObject, base);
  const live = await get(context, refOf(wanted));
  const options = { fieldManager: PATCH_MANAGER, signal };
  await (live ? cluster.update(withParts(live), options) : cluster.create(wanted, options));
  const { apiVersion, kind, name, namespace } = refOf(wanted);
  const applied = await cluster.apply(withParts({ apiVersion, kind, metadata: { name, namespace } }), { signal });
  const owned = parts.map((path) => path.map((step) => `f:${step}`));
  const managedFields = (applied.metadata.managedFields ?? []).map(
    (entry): ManagedFields =>
      isBelayApply(entry) ? entry : { ...entry, fieldsV1: without(entry.fieldsV1 ?? {}, owned) },
  );
  // The patch has no resourceVersion, because a workload's status changes constantly. Only the status's entry in
  // managedFields could be stale.
  await patch(context, applied, { metadata: { managedFields } });
}
