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

/** Who writes, and when. */
export type FieldManager = Pick<ManagedFields, "manager" | "subresource" | "time">;

const KEYED_PORTS = /^(Service|Pod|Deployment|ReplicaSet|StatefulSet|DaemonSet|Job|CronJob)$/;

/** Server-side apply with force: the manager takes what it names, and what it alone named before goes. */
export function serverSideApply(live: KubeObject | undefined, object: KubeObject, author: FieldManager): KubeObject {
  const schema = schemaOf(object);
  const [before, wanted] = [live ? ownableContent(live) : {}, ownableContent(object)];
  const entries = live?.metadata.managedFields ?? [];
  const mine = entries.find((entry) => isEntryOf(entry, author, "Apply"));
  const fields = fieldsOf(wanted, schema);
  let after = merge(before, wanted, schema);
  if (mine && !equal(mine.fieldsV1, fields)) {
    const owned = entries.reduce((all, entry) => (entry === mine ? all : union(all, fieldsIn(entry))), fields);
    after = prune(after, fieldsIn(mine), owned, schema);
  }
  const others = entries.filter((entry) => entry !== mine);
  const left = others.length > 0 ? removeChangedFields(others, before, after, schema) : [];
  return withEntries(object, after as Json, [...left, entryOf(object, author, "Apply", fields)]);
}

/** Any other write: the manager takes what it changed. A write that carries `managedFields` rewrites them. */
export function trackUpdate(live: KubeObject | undefined, object: KubeObject, author: FieldManager): KubeObject {
  const schema = schemaOf(object);
  const [before, after] = [live ? ownableContent(live) : {}, ownableContent(object)];
  const given = object.metadata.managedFields;
  const entries = given?.length ? given.filter((entry) => entry.manager) : (live?.metadata.managedFields ?? []);
  const left = removeChangedFields(entries, before, after, schema);
  const changed = changedFields({ metadata: {}, ...before }, after, schema);
  if (!changed) return withEntries(object, after, left);
  const mine = left.find((entry) => isEntryOf(entry, author, "Update"));
  const entry = entryOf(object, author, "Update", mine ? union(fieldsIn(mine), changed) : changed);
  return withEntries(object, after, [...left.filter((each) => each !== mine), entry]);
}

/** Whether two lists differ in more than their times and order. */
export function ownersDiffer(a: ManagedFields[] = [], b: ManagedFields[] = []): boolean {
  const twin = (entry: ManagedFields): unknown => b.find((each) => isEntryOf(each, entry, entry.operation))?.fieldsV1;
  return a.length !== b.length || a.some((entry) => !equal(entry.fieldsV1, twin(entry)));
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

/** All but identity, status and what the server keeps for itself. */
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
  author: FieldManager,
  operation: "Apply" | "Update",
  fields: FieldSet,
): ManagedFields {
  return { ...author, operation, apiVersion: object.apiVersion, fieldsType: "FieldsV1", fieldsV1: fields };
}

function isEntryOf(entry: ManagedFields, { manager, subresource }: FieldManager, operation: string): boolean {
  return entry.manager === manager && entry.operation === operation && entry.subresource === subresource;
}

function fieldsIn(entry: ManagedFields): FieldSet {
  return (entry.fieldsV1 ?? {}) as FieldSet;
}
