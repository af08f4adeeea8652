// Field paths in the form that users read and write, such as `spec.template.spec.containers[web].image`,
// `data[app.conf]` and `webhooks[*].clientConfig`.
import { deepEqual } from "../base/digest.ts";
import { type Fields, isFields, setField } from "../base/value.ts";

export type FieldPath = readonly string[];

export interface Difference {
  path: string;
  /** Absent where the field is added. */
  before?: unknown;
  /** Absent where the field is removed. */
  after?: unknown;
}

const PATH = /^(?:[\w-]+|\[[^\]]+\])(?:\.[\w-]+|\[[^\]]+\])*$/;

/** Returns undefined if any step is missing. A step can name only a field, not a list item. */
export function valueAt(value: unknown, ...path: FieldPath): unknown {
  let found = value;
  for (const step of path) found = isFields(found) && Object.hasOwn(found, step) ? found[step] : undefined;
  return found;
}

export function parsePath(text: string): FieldPath | undefined {
  if (!PATH.test(text)) return undefined;
  return [...text.matchAll(/\[([^\]]+)\]|[\w-]+/g)].map(([whole, bracketed]) => bracketed ?? whole);
}

function nameOf(item: unknown): string | undefined {
  return isFields(item) && typeof item.name === "string" ? item.name : undefined;
}

/**
 * Returns `target` with the value at `path` replaced by the one in `source`, or removed if `source` has none. It never
 * adds a field or a list item, and does not modify `target`.
 */
export function withValueOf(target: unknown, source: unknown, path: FieldPath): unknown {
  const [step, ...rest] = path;
  if (step === undefined) return source;
  if (Array.isArray(target)) {
    const others: unknown[] = Array.isArray(source) ? source : [];
    return target.flatMap((item, index) => {
      const name = nameOf(item);
      if (step !== "*" && step !== name && step !== String(index)) return [item];
      const other = name === undefined ? others[index] : others.find((candidate) => nameOf(candidate) === name);
      const next = withValueOf(item, other, rest);
      return next === undefined ? [] : [next];
    });
  }
  if (!isFields(target) || (step !== "*" && !Object.hasOwn(target, step))) return target;
  // Hashing removes `spec.replicas` from every object, and most objects have no such field and need no copy.
  const [next] = rest;
  const child = target[step];
  if (step !== "*" && next !== undefined && next !== "*" && isFields(child) && !Object.hasOwn(child, next))
    return target;
  const copy: Fields = {};
  for (const key of Object.keys(target)) {
    const value = step === "*" || step === key ? withValueOf(target[key], valueAt(source, key), rest) : target[key];
    if (value !== undefined) setField(copy, key, value);
  }
  return copy;
}

export function without<T>(value: T, paths: readonly FieldPath[]): T {
  return paths.reduce<unknown>((left, path) => withValueOf(left, undefined, path), value) as T;
}

function byName(items: unknown[]): Map<string, unknown> | undefined {
  const named = new Map(items.map((item) => [nameOf(item), item]));
  return named.size === items.length && !named.has(undefined) ? (named as Map<string, unknown>) : undefined;
}

function listDifferences(before: unknown[], after: unknown[], path: string): Difference[] {
  const [old, next] = [byName(before), byName(after)];
  if (old && next) {
    const names = [...new Set([...old.keys(), ...next.keys()])];
    const found = names.flatMap((name) => differences(old.get(name), next.get(name), `${path}[${name}]`));
    return found.length > 0 ? found : [{ path: `${path} (order)`, before: [...old.keys()], after: [...next.keys()] }];
  }
  if (before.length !== after.length || !before.every(isFields)) return [{ path, before, after }];
  return before.flatMap((item, index) => differences(item, after[index], `${path}[${index}]`));
}

/** Returns every field that differs. List items are matched by name if all of them have one. */
export function differences(before: unknown, after: unknown, path = ""): Difference[] {
  if (before === after) return [];
  if (Array.isArray(before) && Array.isArray(after)) {
    return deepEqual(before, after) ? [] : listDifferences(before, after, path);
  }
  if (!isFields(before) || !isFields(after)) return deepEqual(before, after) ? [] : [{ path, before, after }];
  return [...new Set([...Object.keys(before), ...Object.keys(after)])].sort().flatMap((key) => {
    const below = /^[\w-]+$/.test(key) ? `${path && `${path}.`}${key}` : `${path}[${key}]`;
    return differences(valueAt(before, key), valueAt(after, key), below);
  });
}
