export interface OwnerReference {
  apiVersion: string;
  kind: string;
  name: string;
  uid: string;
  controller?: boolean;
}

export interface ManagedFields {
  manager: string;
  operation: "Apply" | "Update";
  apiVersion?: string;
  subresource?: string;
  time?: string;
  fieldsType?: string;
  fieldsV1?: Record<string, unknown>;
}

export interface Metadata {
  name: string;
  namespace?: string;
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  uid?: string;
  resourceVersion?: string;
  generation?: number;
  creationTimestamp?: string;
  deletionTimestamp?: string;
  finalizers?: string[];
  ownerReferences?: OwnerReference[];
  managedFields?: ManagedFields[];
}

/** A Kubernetes object as plain JSON. Objects are shared between modules, so copy one instead of changing it. */
export interface KubeObject {
  apiVersion: string;
  kind: string;
  metadata: Metadata;
  [field: string]: unknown;
}

export interface ObjectRef {
  apiVersion: string;
  kind: string;
  namespace?: string;
  name: string;
}

export const FIELD_MANAGER = "belay";
export const INSTANCE_LABEL = "belay/instance";
export const VERSION_LABEL = "belay/version";
export const TRACK_LABEL = "belay/track";
/**
 * Marks an object that Belay creates for its own use, and that is in no manifest or inventory: `record`, `release` or
 * `hook`.
 */
export const ROLE_LABEL = "belay/role";

export function groupOf(apiVersion: string): string {
  return apiVersion.slice(0, Math.max(0, apiVersion.indexOf("/")));
}

export function refOf({ apiVersion, kind, metadata }: KubeObject): ObjectRef {
  return { apiVersion, kind, namespace: metadata.namespace, name: metadata.name };
}

/** An object's identity, `group/Kind/namespace/name`. The version is not part of it. */
export function refKey({ apiVersion, kind, namespace, name }: ObjectRef): string {
  return `${groupOf(apiVersion)}/${kind}/${namespace ?? ""}/${name}`;
}

export function keyOf(object: KubeObject): string {
  return refKey(refOf(object));
}

/** Names an object in messages and in git: `namespace/Kind/name`, or `Kind/name` if it is cluster-scoped. */
export function describeRef({ kind, namespace, name }: Omit<ObjectRef, "apiVersion">): string {
  return namespace ? `${namespace}/${kind}/${name}` : `${kind}/${name}`;
}

export function hasLabels(labels: Record<string, string> | undefined, wanted: Record<string, string>): boolean {
  return Object.entries(wanted).every(([key, value]) => labels?.[key] === value);
}

/** `name-suffix` in at most 63 characters. A truncated name gets a checksum, so that different names stay different. */
export function nameWithSuffix(name: string, suffix: string): string {
  const whole = `${name}-${suffix}`;
  if (whole.length <= 63) return whole;
  let sum = 0;
  for (const character of name) sum = (Math.imul(sum, 31) + character.charCodeAt(0)) >>> 0;
  const tail = `${sum.toString(36)}-${suffix}`;
  return `${name.slice(0, 62 - tail.length).replace(/[.-]+$/, "")}-${tail}`;
}
