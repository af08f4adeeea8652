// Deletes the objects that only Flagger needed, once traffic has left them.
import { INSTANCE_LABEL, type KubeObject, keyOf, type ObjectRef, refKey } from "../../../base/object.ts";
import { referencesOf } from "../../../base/pod-references.ts";
import { templateOf } from "../../../base/pod-template.ts";
import { primaryName } from "../canary.ts";
import { configCopiesOf } from "./copy-primary.ts";
import { hasCanaryOwner, stepOf, type TakeoverContext } from "./resources.ts";
import { get, remove } from "./writes.ts";

/**
 * Never deletes an object that git declares or that Belay created. If there is no primary to prove that Flagger ran
 * here, deletes only objects that a Canary owns.
 */
export async function deleteObsolete(
  context: TakeoverContext,
  refs: ObjectRef[],
  primary: KubeObject | undefined,
): Promise<void> {
  for (const ref of refs) {
    const live = context.objects.has(refKey(ref)) ? undefined : await get(context, ref);
    if (live && !live.metadata.labels?.[INSTANCE_LABEL] && (primary || hasCanaryOwner(live)))
      await remove(context, live);
  }
}

/**
 * Deletes Flagger's copies of config. A copy that another primary still reads is deleted with the last such primary.
 */
async function removeCopies(context: TakeoverContext, primary: KubeObject): Promise<void> {
  const { cluster, signal } = context;
  const { namespace } = primary.metadata;
  const copies = await configCopiesOf(context, primary);
  if (copies.length === 0) return;
  const kinds = ["Deployment", "DaemonSet", "StatefulSet"];
  const lists = await Promise.all(
    kinds.map((kind) => cluster.list({ apiVersion: "apps/v1", kind, namespace }, { signal })),
  );
  const remaining = lists.flat().filter((workload) => stepOf(workload).step !== "switched");
  const read = new Set(
    remaining.flatMap((workload) => referencesOf(templateOf(workload), namespace).map(({ key }) => key)),
  );
  for (const { copy } of copies) if (!read.has(keyOf(copy))) await remove(context, copy);
}

/** The primary is deleted last, because a restarted Belay resumes this clean-up only while the primary exists. */
export async function deleteFlaggerObjects(context: TakeoverContext, primary: KubeObject | undefined): Promise<void> {
  const { autoscaler, canaryService } = context.resources;
  const primaryAutoscaler = autoscaler ? [{ ...autoscaler, name: primaryName(autoscaler.name) }] : [];
  await deleteObsolete(context, [canaryService, ...primaryAutoscaler], primary);
  if (!primary) return;
  await removeCopies(context, primary);
  await remove(context, primary);
}
