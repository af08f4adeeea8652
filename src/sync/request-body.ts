import { INSTANCE_LABEL, type KubeObject } from "../base/object.ts";
import { isFields } from "../base/value.ts";
import { type FieldPath, valueAt } from "./field-paths.ts";

export const REPLICAS: FieldPath = ["spec", "replicas"];

export function isSecret({ apiVersion, kind }: { apiVersion: string; kind: string }): boolean {
  return apiVersion === "v1" && kind === "Secret";
}

export function replicasOf(object: KubeObject): number | undefined {
  const count = valueAt(object, ...REPLICAS);
  return typeof count === "number" ? count : undefined;
}

/**
 * Moves `stringData` into `data`. The API server tracks no owner for it, so its keys could not be pruned or repaired.
 */
export function foldStringData(secret: KubeObject): KubeObject {
  if (!isSecret(secret)) return secret;
  const { stringData, ...rest } = secret;
  if (!isFields(stringData) || (rest.data != null && !isFields(rest.data))) return secret;
  const entries = Object.entries(stringData).map(([key, text]) => [key, text ?? ""] as const);
  if (entries.some(([, text]) => typeof text !== "string")) return secret;
  const encoded = entries.map(([key, text]) => [key, Buffer.from(String(text)).toString("base64")]);
  return { ...rest, data: { ...rest.data, ...Object.fromEntries(encoded) } };
}

/** Adds the instance's label, and removes the server-set metadata that a manifest exported from a cluster contains. */
export function toApplyBody(object: KubeObject, instance: string): KubeObject {
  const { uid, resourceVersion, generation, creationTimestamp, managedFields, ...metadata } = object.metadata;
  const labelled = { ...object, metadata: { ...metadata, labels: { ...metadata.labels, [INSTANCE_LABEL]: instance } } };
  return foldStringData(labelled);
}

export function withResourceVersion(object: KubeObject, resourceVersion: string | undefined): KubeObject {
  return resourceVersion ? { ...object, metadata: { ...object.metadata, resourceVersion } } : object;
}
