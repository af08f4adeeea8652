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

/** The server tracks no owner for values sent as `stringData`, so it would never remove one or show its drift. */
export function foldStringData(secret: KubeObject): KubeObject {
  if (!isSecret(secret)) return secret;
  const { stringData, ...rest } = secret;
  if (!isFields(stringData) || (rest.data != null && !isFields(rest.data))) return secret;
  const entries = Object.entries(stringData).map(([key, text]) => [key, text ?? ""] as const);
  if (entries.some(([, text]) => typeof text !== "string")) return secret;
  const encoded = entries.map(([key, text]) => [key, Buffer.from(String(text)).toString("base64")]);
  return { ...rest, data: { ...rest.data, ...Object.fromEntries(encoded) } };
}

/** The object as it is sent: labelled for the instance, and without what an export from a cluster leaves in it. */
export function toApplyBody(object: KubeObject, instance: string): KubeObject {
  const { uid, resourceVersion, generation, creationTimestamp, managedFields, ...metadata } = object.metadata;
  const labelled = { ...object, metadata: { ...metadata, labels: { ...metadata.labels, [INSTANCE_LABEL]: instance } } };
  return foldStringData(labelled);
}

export function withResourceVersion(object: KubeObject, resourceVersion: string | undefined): KubeObject {
  return resourceVersion ? { ...object, metadata: { ...object.metadata, resourceVersion } } : object;
}
