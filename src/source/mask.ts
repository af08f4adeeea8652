import type { KubeObject } from "../base/object.ts";
import { formatPath, isFields, mapScalars, type ValuePath } from "../base/value.ts";

const MASK = "***";

/** kubectl keeps a copy of the whole object in this annotation, and exported manifests often still have it. */
const LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration";

function maskValues(values: unknown): unknown {
  if (!isFields(values)) return values === null ? null : MASK;
  return Object.fromEntries(Object.keys(values).map((key) => [key, MASK]));
}

/** The object with a Secret's values hidden, and its keys still shown. */
function maskSecret(object: KubeObject): KubeObject {
  if (object.kind !== "Secret") return object;
  const { metadata } = object;
  const copy = { ...object };
  for (const field of Object.keys(copy)) {
    // All other fields are masked, because a misspelled `data` would hold the same values.
    if (!["apiVersion", "kind", "metadata", "type", "immutable"].includes(field)) copy[field] = maskValues(copy[field]);
  }
  if (metadata.annotations?.[LAST_APPLIED] === undefined) return copy;
  return { ...copy, metadata: { ...metadata, annotations: { ...metadata.annotations, [LAST_APPLIED]: MASK } } };
}

const IDENTITY = ["apiVersion", "kind", "metadata.name", "metadata.namespace"];

/** A copy that is safe to show: a Secret's values and all decrypted values are masked, except the object's identity. */
export function maskObject(object: KubeObject, decrypted: readonly ValuePath[] = []): KubeObject {
  if (decrypted.length === 0) return maskSecret(object);
  const isHidden = (path: ValuePath): boolean =>
    !IDENTITY.includes(formatPath(path)) && decrypted.some((prefix) => prefix.every((step, at) => step === path[at]));
  return maskSecret(mapScalars(object, (value, path) => (isHidden(path) ? MASK : value)) as KubeObject);
}
