import { INSTANCE_LABEL, type KubeObject, keyOf, type ObjectRef, refKey } from "../../../base/object.ts";
import { referencesOf } from "../../../base/pod-references.ts";
import { templateOf } from "../../../base/pod-template.ts";
import { primaryName } from "../canary.ts";
import { configCopiesOf } from "./copy-primary.ts";
import { hasCanaryOwner, stepOf, type TakeoverContext } from "./resources.ts";
import { get, remove } from "./writes.ts";

/** Never what git declares or Belay made. With no primary to vouch for it, only what a Canary owns. */
export async function deleteObsolete(
  scene: TakeoverContext,
  refs: ObjectRef[],
  primary: KubeObject | undefined,
): Promise<void> {
  for (const ref of refs) {
    const live = scene.objects.has(refKey(ref)) ? undefined : await get(scene, ref);
    if (live && !live.metadata.labels?.[INSTANCE_LABEL] && (primary || hasCanaryOwner(live))) await remove(scene, live);
  }
}

/** A copy that another primary reads goes with the last of them. */
async function removeCopies(scene: TakeoverContext, primary: KubeObject): Promise<void> {
  const { cluster, signal } = scene;
  const { namespace } = primary.metadata;
  const copies = await configCopiesOf(scene, primary);
  if (copies.length === 0) return;
  const kinds = ["Deployment", "DaemonSet", "StatefulSet"];
  const lists = await Promise.all(
    kinds.map((kind) => cluster.list({ apiVersion: "apps/v1", kind, namespace }, { signal })),
  );
  const staying = lists.flat().filter((workload) => stepOf(workload).step !== "switched");
  const read = new Set(
    staying.flatMap((workload) => referencesOf(templateOf(workload), namespace).map(({ key }) => key)),
  );
  for (const { copy } of copies) if (!read.has(keyOf(copy))) await remove(scene, copy);
}

/** The primary goes last: while it exists, a restarted Belay comes back here. */
export async function deleteFlaggerObjects(scene: TakeoverContext, primary: KubeObject | undefined): Promise<void> {
  const { autoscaler, canaryService } = scene.estate;
  const twin = autoscaler ? [{ ...autoscaler, name: primaryName(autoscaler.name) }] : [];
  await deleteObsolete(scene, [canaryService, ...twin], primary);
  if (!primary) return;
  await removeCopies(scene, primary);
  await remove(scene, primary);
}
