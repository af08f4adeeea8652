// Field sets in the format of `managedFields[].fieldsV1`, and the merge that server-side apply is built on.
import { equal, isMap, type Json } from "./json.ts";

/**
 * Keys follow FieldsV1: `f:name` is a field, `k:{...}` an item of a keyed list, `v:...` an item of a set, and `.` the
 * parent itself.
 */
export interface FieldSet {
  [step: string]: FieldSet;
}

/** By field name: the lists that merge item by item (`keys`), and the maps that are replaced whole (`atomic`). */
export interface MergeSchema {
  keys: ReadonlyMap<string, (item: Json) => Json>;
  atomic: ReadonlySet<string>;
}

const by =
  (key: string) =>
  (item: Json): Json => ({ [key]: item[key] });

export const CUSTOM_SCHEMA: MergeSchema = { keys: new Map([["f:ownerReferences", by("uid")]]), atomic: new Set() };

export const BUILT_IN_SCHEMA: MergeSchema = {
  keys: new Map([
    ...CUSTOM_SCHEMA.keys,
    ...["containers", "initContainers", "env", "volumes", "imagePullSecrets", "webhooks"].map(
      (field) => [`f:${field}`, by("name")] as const,
    ),
    ["f:volumeMounts", by("mountPath")],
  ]),
  atomic: new Set(["selector", "nodeSelector", "podSelector", "roleRef"].map((field) => `f:${field}`)),
};

/**
 * For kinds whose `ports` belong to a container or a Service, and so merge by port. Other kinds' `ports` are replaced
 * whole.
 */
export const PORTS_SCHEMA: MergeSchema = {
  ...BUILT_IN_SCHEMA,
  keys: new Map(BUILT_IN_SCHEMA.keys).set("f:ports", ({ containerPort, port, protocol = "TCP" }) => ({
    containerPort,
    port,
    protocol,
  })),
};

/** Splits a value into the parts that can have separate owners. Undefined when the value is atomic. */
function partsOf(value: unknown, step: string, schema: MergeSchema): Map<string, unknown> | undefined {
  const parts = new Map<string, unknown>();
  if (isMap(value) && !schema.atomic.has(step)) {
    for (const key in value) if (value[key] !== undefined) parts.set(`f:${key}`, value[key]);
    return parts;
  }
  const keyOf = schema.keys.get(step);
  if (!Array.isArray(value) || (!keyOf && step !== "f:finalizers")) return undefined;
  for (const item of value) {
    parts.set(keyOf && isMap(item) ? `k:${JSON.stringify(keyOf(item))}` : `v:${JSON.stringify(item)}`, item);
  }
  return parts;
}

function assemble(like: unknown, parts: Map<string, unknown>): unknown {
  if (Array.isArray(like)) return [...parts.values()];
  const map: Json = {};
  for (const [step, part] of parts) map[step.slice(2)] = part;
  return map;
}

export function isEmpty(fields: FieldSet): boolean {
  for (const _ in fields) return false;
  return true;
}

/** The fields that a manager owns after applying the value. */
export function fieldsOf(value: unknown, schema: MergeSchema, step = ""): FieldSet {
  const fields: FieldSet = step.startsWith("k:") ? { ".": {} } : {};
  for (const [each, part] of partsOf(value, step, schema) ?? []) fields[each] = fieldsOf(part, schema, each);
  return fields;
}

/** The fields that `after` adds or changes, or undefined if there are none. With `onlyNew`, only the added fields. */
export function changedFields(
  before: unknown,
  after: unknown,
  schema: MergeSchema,
  onlyNew = false,
  step = "",
): FieldSet | undefined {
  if (before === after) return undefined;
  const parts = partsOf(after, step, schema);
  if (!parts) return before === undefined || (!onlyNew && !equal(before, after)) ? {} : undefined;
  const old = partsOf(before, step, schema);
  const fields: FieldSet = {};
  for (const [each, part] of parts) {
    const changed = changedFields(old?.get(each), part, schema, onlyNew, each);
    if (changed) fields[each] = changed;
  }
  if (before === undefined) return isEmpty(fields) ? {} : { ".": {}, ...fields };
  return isEmpty(fields) ? undefined : fields;
}

export function union(a: FieldSet, b: FieldSet): FieldSet {
  const fields = { ...a };
  for (const [step, inner] of Object.entries(b)) fields[step] = a[step] ? union(a[step], inner) : inner;
  return fields;
}

export function without(fields: FieldSet, taken: FieldSet | undefined): FieldSet {
  if (!taken) return fields;
  const left: FieldSet = {};
  for (const [step, inner] of Object.entries(fields)) {
    const gone = taken[step];
    if (!gone) left[step] = inner;
    else if (isEmpty(inner)) {
      if (!isEmpty(gone) && !gone["."]) left[step] = inner;
    } else {
      const rest = without(inner, isEmpty(gone) ? { ".": {} } : gone);
      if (!isEmpty(rest)) left[step] = rest;
    }
  }
  return left;
}

/**
 * Merges the applied value into the live one. Applied list items take the applied order, and other items keep their
 * positions.
 */
export function merge(live: unknown, applied: unknown, schema: MergeSchema, step = ""): unknown {
  const [old, parts] = [partsOf(live, step, schema), partsOf(applied, step, schema)];
  // Applying null takes ownership of a map or keyed list without emptying it.
  if (applied === null && old?.size) return live;
  if (!old || !parts || Array.isArray(live) !== Array.isArray(applied)) return applied;
  const waiting = [...parts.keys()];
  const merged = new Map<string, unknown>();
  const take = (each: string): void => {
    merged.set(each, merge(old.get(each), parts.get(each), schema, each));
  };
  for (const [each, part] of old) {
    if (!parts.has(each)) merged.set(each, part);
    else if (!merged.has(each)) waiting.splice(0, waiting.indexOf(each) + 1).forEach(take);
  }
  waiting.forEach(take);
  return assemble(applied, merged);
}

/** Removes the fields that a manager applied last time and that no manager owns any longer. */
export function prune(value: unknown, applied: FieldSet, owned: FieldSet, schema: MergeSchema, step = ""): unknown {
  const parts = partsOf(value, step, schema);
  if (!parts) return value;
  for (const [each, inner] of Object.entries(applied)) {
    const kept = owned[each];
    if (!kept || (each.startsWith("k:") && !kept["."])) parts.delete(each);
    else if (parts.has(each)) parts.set(each, prune(parts.get(each), inner, kept, schema, each));
  }
  return assemble(value, parts);
}
