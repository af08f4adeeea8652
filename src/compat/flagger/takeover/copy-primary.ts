// Copies the pod template and config of `<target>-primary` to the target. What the primary serves is the stable
// version, even if git holds a newer one.

import { deepEqual } from "../../../base/digest.ts";
import { type KubeObject, type ObjectRef, refKey } from "../../../base/object.ts";
import { referencesOf, withConfigNames } from "../../../base/pod-references.ts";
import { type PodTemplate, templateOf, withSpec } from "../../../base/pod-template.ts";
import { mapScalars } from "../../../base/value.ts";
import { primaryName } from "../canary.ts";
import { FLAGGER_ID, hasCanaryOwner, type TakeoverContext } from "./resources.ts";
import { get, overwrite } from "./writes.ts";

const DROPPED_KEYS = [FLAGGER_ID, "kubectl.kubernetes.io/restartedAt"];

interface Copy {
  copy: KubeObject;
  ref: ObjectRef;
  original?: KubeObject;
}

/**
 * The ConfigMaps and Secrets that Flagger copied for the primary. A user's object whose name merely ends in `-primary`
 * is not included.
 */
export async function configCopiesOf(context: TakeoverContext, primary: KubeObject): Promise<Copy[]> {
  const { namespace } = primary.metadata;
  const own = referencesOf(templateOf(context.resources.workload), namespace).map(({ key }) => key);
  const copies: Copy[] = [];
  for (const { key, kind, name, readByContainers } of referencesOf(templateOf(primary), namespace)) {
    if (!readByContainers || !name.endsWith("-primary") || own.includes(key) || context.objects.has(key)) continue;
    const ref = { apiVersion: "v1", kind, namespace, name: name.slice(0, -"-primary".length) };
    const [copy, original] = await Promise.all([get(context, { ...ref, name }), get(context, ref)]);
    if (copy && (original || hasCanaryOwner(copy))) copies.push({ copy, ref, original });
  }
  return copies;
}

/** Flagger omits Flux's labels and annotations from the primary, so those are taken from git. */
function mergeKeys(served: Record<string, string> = {}, declared: Record<string, string> = {}): Record<string, string> {
  return Object.fromEntries([
    ...Object.entries(served).filter(([key]) => !DROPPED_KEYS.includes(key)),
    ...Object.entries(declared).filter(([key]) => key.includes("toolkit.fluxcd.io")),
  ]);
}

function servedTemplate(
  { resources: { workload, label } }: TakeoverContext,
  primary: KubeObject,
  copies: Copy[],
): PodTemplate {
  const { metadata, spec = {} } = withConfigNames(
    templateOf(primary),
    (kind, name) => copies.find(({ copy }) => copy.kind === kind && copy.metadata.name === name)?.ref.name,
  );
  const declared = templateOf(workload).metadata;
  const { name } = workload.metadata;
  const unsuffixed = (field: string): object =>
    spec[field] ? { [field]: mapScalars(spec[field], (value) => (value === primaryName(name) ? name : value)) } : {};
  const annotations = mergeKeys(metadata?.annotations, declared?.annotations);
  return {
    metadata: {
      labels: { ...mergeKeys(metadata?.labels, declared?.labels), ...Object.fromEntries(label ? [label] : []) },
      ...(Object.keys(annotations).length > 0 && { annotations }),
    },
    spec: { ...spec, ...unsuffixed("affinity"), ...unsuffixed("topologySpreadConstraints") },
  };
}

/**
 * Copies the primary's config to the original object. An original that is not in git is never overwritten, because
 * another tool manages it.
 */
async function restoreConfig(context: TakeoverContext, { copy, ref, original }: Copy): Promise<void> {
  if (original && (deepEqual(original.data, copy.data) || !context.objects.has(refKey(ref)))) return;
  const { apiVersion, kind, name, namespace } = ref;
  const wanted = { apiVersion, kind, metadata: { name, namespace }, type: copy.type, data: copy.data ?? {} };
  await overwrite(context, wanted, [["data"]]);
}

/**
 * Gives the target the primary's template and config. Belay then adopts that as stable, and releases any difference
 * from git.
 */
export async function copyPrimaryToTarget(context: TakeoverContext, primary: KubeObject): Promise<void> {
  const copies = await configCopiesOf(context, primary);
  for (const copy of copies) await restoreConfig(context, copy);
  const template = servedTemplate(context, primary, copies);
  await overwrite(context, withSpec(context.resources.workload, { template }), [["spec", "template"]]);
}
