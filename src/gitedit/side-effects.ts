// One value often gives the image of several objects, and labels and checksums that repeat its tag. An edit to that
// value cannot leave those alone, so they are allowed to follow it.

import { deepEqual } from "../base/digest.ts";
import { formatImage, parseImage } from "../base/image-reference.ts";
import { referencesOf } from "../base/pod-references.ts";
import { templateOf } from "../base/pod-template.ts";
import { differences, type ValuePath } from "../base/value.ts";
import type { DeclaredObject, Source } from "../source/port.ts";
import type { ImageUpdate } from "../source/renderers/port.ts";
import { hookOf } from "../sync/hooks/hook.ts";

/** One field, before and after an edit. */
export interface FieldChange {
  path: ValuePath;
  before: unknown;
  after: unknown;
}

/** Such an object is made anew for each change, often under a name that holds the version. */
export function isTransientHook(declared: DeclaredObject | undefined): boolean {
  return declared !== undefined && hookOf(declared)?.transient === true;
}

/**
 * Whether the object only holds variables or chart values for one of the workloads, so that editing those must change
 * it. No pod may read it. A Secret is restored as a whole file, which must then undo no second value.
 */
export function holdsInputsOf(workloads: readonly string[], key: string, before: Source, after: Source): boolean {
  const [was, is] = [before.objects.get(key), after.objects.get(key)];
  const [config, source] = was ? [was, before] : [is, after];
  const changes = (): number => [...differences(was?.object, is?.object)].length;
  const isConfig =
    config?.object.kind === "ConfigMap" || (config?.object.kind === "Secret" && was && is && changes() === 1);
  if (!config || !isConfig || was?.object === is?.object) return false;
  const isInput = workloads.some((workload) => {
    const origin = source.objects.get(workload)?.origin;
    return origin?.inputs.includes(config.at.file) && !deepEqual(origin, config.origin);
  });
  const readsIt = ({ object }: DeclaredObject): boolean =>
    referencesOf(templateOf(object), object.metadata.namespace).some((reference) => reference.key === key);
  return isInput && ![...source.objects.values()].some(readsIt);
}

/** Whether a value changed only because it repeats the image or its tag, as a version label often does. */
export function followsImage({ before, after }: FieldChange, { from, to }: ImageUpdate): boolean {
  if (typeof before !== "string" || typeof after !== "string") return false;
  if (after === before.replaceAll(formatImage(from), formatImage(to))) return true;
  if (!from.tag) return false;
  const image = parseImage(before);
  const retagged = image.tag === from.tag && formatImage({ ...image, tag: to.tag, digest: to.digest });
  return after === retagged || after === before.replaceAll(from.tag, to.tag ?? "");
}

/** A checksum of other objects changes with their labels. A change to their content is caught in those objects. */
export function isChecksum({ path, before, after }: FieldChange): boolean {
  const isHash = (value: unknown): boolean => typeof value === "string" && /^[0-9a-f]{32,128}$/.test(value);
  return path.at(-2) === "annotations" && isHash(before) && isHash(after);
}

/** Whether the field is in the object's own metadata, where a change restarts no pod. */
export function isInMetadata(path: ValuePath): boolean {
  return path[0] === "metadata";
}

/** Whether the field says what the object's pods run. */
export function isInPods(path: ValuePath): boolean {
  return path.includes("template") || path.at(-1) === "image";
}
