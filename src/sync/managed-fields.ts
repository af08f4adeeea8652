// Reads `metadata.managedFields`, where `f:name` is a field, `k:{...}` and `v:...` are list items, and `.` is the parent.
import { deepEqual } from "../base/digest.ts";
import { FIELD_MANAGER, type KubeObject, type ManagedFields } from "../base/object.ts";
import { type Fields, isFields, setField } from "../base/value.ts";
import { differences, valueAt } from "./field-paths.ts";

export function isBelayApply({ manager, operation, subresource }: ManagedFields): boolean {
  return manager === FIELD_MANAGER && operation === "Apply" && !subresource;
}

/** The set of fields that Belay's applies own, or undefined when it has never applied the object. */
export function belayFields(live: KubeObject): Fields | undefined {
  return live.metadata.managedFields?.find(isBelayApply)?.fieldsV1;
}

function pickItems(items: unknown[], set: Fields): unknown[] {
  const members = Object.entries(set)
    .filter(([member]) => member !== ".")
    .map(([member, below]) => ({ keyed: member.startsWith("k:"), id: JSON.parse(member.slice(2)) as unknown, below }));
  return items.flatMap((item) => {
    const member = members.find(({ keyed, id }) =>
      keyed
        ? Object.entries(id as Fields).every(([key, value]) => (valueAt(item, key) ?? value) === value)
        : deepEqual(id, item),
    );
    if (!member?.keyed) return member ? [item] : [];
    // An owner of one field does not own the item's key, without which the item could not be named.
    return [{ ...(member.id as Fields), ...(pickFields(item, member.below as Fields) as Fields) }];
  });
}

/** The part of a value that a set of fields covers. */
export function pickFields(value: unknown, set: Fields): unknown {
  const members = Object.keys(set);
  if (members.length === 0) return value;
  if (Array.isArray(value)) return pickItems(value, set);
  if (!isFields(value)) return value;
  const picked: Fields = {};
  for (const member of members) {
    const name = member.slice(2);
    if (member !== "." && Object.hasOwn(value, name))
      setField(picked, name, pickFields(value[name], set[member] as Fields));
  }
  return picked;
}

export function mergeFieldSets(a: Fields, b: Fields): Fields {
  const joined = { ...a };
  for (const [member, below] of Object.entries(b))
    joined[member] = mergeFieldSets((a[member] ?? {}) as Fields, below as Fields);
  return joined;
}

/** What a repair put right, from the object before and after it. Fields that others own are not looked at. */
export function repairedFields(before: KubeObject, after: KubeObject): { fields: string[]; by: string[] } {
  const changedIn = (set: Fields | undefined): string[] => {
    const { "f:status": _, ...compared } = set ?? {};
    if (Object.keys(compared).length === 0) return [];
    return differences(pickFields(before, compared), pickFields(after, compared)).map(({ path }) => path);
  };
  const fields = changedIn(belayFields(after));
  const takers = (before.metadata.managedFields ?? []).filter(
    (entry) => !isBelayApply(entry) && changedIn(entry.fieldsV1).some((path) => fields.includes(path)),
  );
  return { fields, by: [...new Set(takers.map(({ manager }) => manager))] };
}
