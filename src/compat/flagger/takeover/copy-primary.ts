// What `<target>-primary` serves, under the target's own names. That is stable, whatever git says.
import { type KubeObject, type ObjectRef, refKey } from "../../../base/object.ts";
import { referencesOf, withConfigNames } from "../../../base/pod-references.ts";
import { type PodTemplate, templateOf, withSpec } from "../../../base/pod-template.ts";
import { isEqual, mapScalars } from "../../../base/value.ts";
import { primaryName } from "../canary.ts";
import { FLAGGER_ID, hasCanaryOwner, type TakeoverContext } from "./resources.ts";
import { get, overwrite } from "./writes.ts";

const DROPPED = [FLAGGER_ID, "kubectl.kubernetes.io/restartedAt"];

interface Copy {
  copy: KubeObject;
  ref: ObjectRef;
  original?: KubeObject;
}

/** The ConfigMaps and Secrets that Flagger copied for the primary. One that only has such a name is the user's. */
export async function configCopiesOf(scene: TakeoverContext, primary: KubeObject): Promise<Copy[]> {
  const { namespace } = primary.metadata;
  const own = referencesOf(templateOf(scene.estate.workload), namespace).map(({ key }) => key);
  const copies: Copy[] = [];
  for (const { key, kind, name, content } of referencesOf(templateOf(primary), namespace)) {
    if (!content || !name.endsWith("-primary") || own.includes(key) || scene.objects.has(key)) continue;
    const ref = { apiVersion: "v1", kind, namespace, name: name.slice(0, -"-primary".length) };
    const [copy, original] = await Promise.all([get(scene, { ...ref, name }), get(scene, ref)]);
    if (copy && (original || hasCanaryOwner(copy))) copies.push({ copy, ref, original });
  }
  return copies;
}

/** Flagger leaves Flux's keys out of its copy, so those come from git. */
function ownKeys(served: Record<string, string> = {}, declared: Record<string, string> = {}): Record<string, string> {
  return Object.fromEntries([
    ...Object.entries(served).filter(([key]) => !DROPPED.includes(key)),
    ...Object.entries(declared).filter(([key]) => key.includes("toolkit.fluxcd.io")),
  ]);
}

function servedTemplate(
  { estate: { workload, label } }: TakeoverContext,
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
  const annotations = ownKeys(metadata?.annotations, declared?.annotations);
  return {
    metadata: {
      labels: { ...ownKeys(metadata?.labels, declared?.labels), ...Object.fromEntries(label ? [label] : []) },
      ...(Object.keys(annotations).length > 0 && { annotations }),
    },
    spec: { ...spec, ...unsuffixed("affinity"), ...unsuffixed("topologySpreadConstraints") },
  };
}

/** Config from outside git is never written over: whatever keeps it has the last word. */
async function restoreConfig(scene: TakeoverContext, { copy, ref, original }: Copy): Promise<void> {
  if (original && (isEqual(original.data, copy.data) || !scene.objects.has(refKey(ref)))) return;
  const { apiVersion, kind, name, namespace } = ref;
  const wanted = { apiVersion, kind, metadata: { name, namespace }, type: copy.type, data: copy.data ?? {} };
  await overwrite(scene, wanted, [["data"]]);
}

/** Gives the target the primary's template and config. Releases then find that running, and release any difference. */
export async function copyPrimaryToTarget(scene: TakeoverContext, primary: KubeObject): Promise<void> {
  const copies = await configCopiesOf(scene, primary);
  for (const copy of copies) await restoreConfig(scene, copy);
  const template = servedTemplate(scene, primary, copies);
  await overwrite(scene, withSpec(scene.estate.workload, { template }), [["spec", "template"]]);
}
