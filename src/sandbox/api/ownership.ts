// Field ownership: how each kind of write changes an object's `managedFields`.
import type { KubeObject, ManagedFields } from "../../base/object.ts";
import {
  BUILT_IN_SCHEMA,
  CUSTOM_SCHEMA,
  changedFields,
  type FieldSet,
  fieldsOf,
  isEmpty,
  type MergeSchema,
  merge,
  PORTS_SCHEMA,
  prune,
  union,
  without,
} from "./fields.ts";
import { equal, type Json } from "./json.ts";
import { builtInKind } from "./kinds.ts";

/** The manager that makes a write, and the time of the write. */
export type FieldManager = Pick<ManagedFields, "manager" | "subresource" | "time">;

const KEYED_PORTS = /^(Service|Pod|Deployment|ReplicaSet|StatefulSet|DaemonSet|Job|CronJob)$/;

/**
 * Server-side apply with force. The manager takes ownership of the fields that it sends, and fields that it no longer
 * sends are removed unless another manager owns them.
 */
export function serverSideApply(live: KubeObject | undefined, object: KubeObject, writer: FieldManager): KubeObject {
  const schema = schemaOf(object);
  const [before, wanted] = [live ? ownableContent(live) : {}, ownableContent(object)];
  const entries = live?.metadata.managedFields ?? [];
  const ownEntry = entries.find((entry) => isEntryOf(entry, writer, "Apply"));
  const fields = fieldsOf(wanted, schema);
  let after = merge(before, wanted, schema);
  if (ownEntry && !equal(ownEntry.fieldsV1, fields)) {
    const owned = entries.reduce((all, entry) => (entry === ownEntry ? all : union(all, fieldsIn(entry))), fields);
    after = prune(after, fieldsIn(ownEntry), owned, schema);
  }
  const others = entries.filter((entry) => entry !== ownEntry);
  const left = others.length > 0 ? removeChangedFields(others, before, after, schema) : [];
  return withEntries(object, after as Json, [...left, entryOf(object, writer, "Apply", fields)]);
}

/**
 * Any write other than an apply. The manager takes ownership of the fields that it changed. If the object carries
 * `managedFields`, they replace the live ones.
 */
export function trackUpdate(live: KubeObject | undefined, object: KubeObject, writer: FieldManager): KubeObject {
  const schema = schemaOf(object);
  const [before, after] = [live ? ownableContent(live) : {}, ownableContent(object)];
  const given = object.metadata.managedFields;
  const entries = given?.length ? given.filter((entry) => entry.manager) : (live?.metadata.managedFields ?? []);
  const left = removeChangedFields(entries, before, after, schema);
  const changed = changedFields({ metadata: {}, ...before }, after, schema);
  if (!changed) return withEntries(object, after, left);
  const ownEntry = left.find((entry) => isEntryOf(entry, writer, "Update"));
  const entry = entryOf(object, writer, "Update", ownEntry ? union(fieldsIn(ownEntry), changed) : changed);
  return withEntries(object, after, [...left.filter((each) => each !== ownEntry), entry]);
}

/** Whether two `managedFields` lists differ, ignoring timestamps and order. */
export function ownersDiffer(a: ManagedFields[] = [], b: ManagedFields[] = []): boolean {
  const fieldsInB = (entry: ManagedFields): unknown =>
    b.find((each) => isEntryOf(each, entry, entry.operation))?.fieldsV1;
  return a.length !== b.length || a.some((entry) => !equal(entry.fieldsV1, fieldsInB(entry)));
}

function removeChangedFields(
  entries: ManagedFields[],
  before: Json,
  after: unknown,
  schema: MergeSchema,
): ManagedFields[] {
  const [changed, removed] = [changedFields(before, after, schema), changedFields(after, before, schema, true)];
  return entries.map((entry) => ({ ...entry, fieldsV1: without(without(fieldsIn(entry), changed), removed) }));
}

function schemaOf(object: KubeObject): MergeSchema {
  const kind = builtInKind(object);
  if (kind !== object.kind) return CUSTOM_SCHEMA;
  return KEYED_PORTS.test(kind) ? PORTS_SCHEMA : BUILT_IN_SCHEMA;
}

/** The part of an object that managers can own: everything except identity, status and server-set metadata. */
function ownableContent({ apiVersion, kind, status, metadata, ...content }: KubeObject): Json {
  const { labels, annotations, finalizers, ownerReferences } = metadata;
  if (!(labels ?? annotations ?? finalizers ?? ownerReferences)) return content;
  return { metadata: { labels, annotations, finalizers, ownerReferences }, ...content };
}

function withEntries({ apiVersion, kind, metadata }: KubeObject, content: Json, entries: ManagedFields[]): KubeObject {
  const managedFields = entries
    .filter((entry) => !isEmpty(fieldsIn(entry)))
    .sort((a, b) => a.operation.localeCompare(b.operation));
  const { name, namespace } = metadata;
  return { apiVersion, kind, ...content, metadata: { name, namespace, ...(content.metadata as Json), managedFields } };
}

function entryOf(
  object: KubeObject,
  writer: FieldManager,
  operation: "Apply" | "Update",
  fields: FieldSet,
): ManagedFields {
  return { ...writer, operation, apiVersion: object.apiVersion, fieldsType: "FieldsV1", fieldsV1: fields };
}

function isEntryOf(entry: ManagedFields, { manager, subresource }: FieldManager, operation: string): boolean {
  return entry.manager === manager && entry.operation === operation && entry.subresource === subresource;
}

function fieldsIn(entry: ManagedFields): FieldSet {
  return (entry.fieldsV1 ?? {}) as FieldSet;
}
