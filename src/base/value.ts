// Reads, compares and copies JSON values of unknown shape.

/** A mapping: a JSON object. */
export type Fields = Record<string, unknown>;

/** The keys and indexes that lead to a value. */
export type ValuePath = readonly (string | number)[];

export function isFields(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** The value if it is a mapping, or else an empty mapping. */
export function fieldsOf(value: unknown): Fields {
  return isFields(value) ? value : {};
}

/** The value if it is a list, or else an empty list. */
export function itemsOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

/** Plain assignment would treat the key `__proto__` as the prototype. */
export function setField(fields: Fields, key: string, value: unknown): void {
  if (key !== "__proto__") fields[key] = value;
  else Object.defineProperty(fields, key, { value, enumerable: true, writable: true, configurable: true });
}

export function valueAt(root: unknown, path: ValuePath): unknown {
  let value = root;
  for (const step of path) {
    if (typeof value !== "object" || value === null || !Object.hasOwn(value, step)) return undefined;
    value = (value as Fields)[step];
  }
  return value;
}

/** A copy with the value at `path` replaced. Missing mappings on the path are created. */
export function withValue(root: unknown, [step, ...rest]: ValuePath, value: unknown): unknown {
  if (step === undefined) return value;
  const inner = withValue(valueAt(root, [step]), rest, value);
  return typeof step === "number" ? itemsOf(root).toSpliced(step, 1, inner) : { ...fieldsOf(root), [step]: inner };
}

/** A copy with `change` applied to every scalar, in order. */
export function mapScalars(
  root: unknown,
  change: (scalar: unknown, path: ValuePath) => unknown,
  path: ValuePath = [],
): unknown {
  if (Array.isArray(root)) return root.map((item, index) => mapScalars(item, change, [...path, index]));
  if (!isFields(root)) return change(root, path);
  return Object.fromEntries(Object.entries(root).map(([key, item]) => [key, mapScalars(item, change, [...path, key])]));
}

/** Every scalar with its path, in order. */
export function* scalarsOf(root: unknown, path: ValuePath = []): Generator<[unknown, ValuePath]> {
  if (Array.isArray(root)) for (const [index, item] of root.entries()) yield* scalarsOf(item, [...path, index]);
  else if (isFields(root)) for (const [key, item] of Object.entries(root)) yield* scalarsOf(item, [...path, key]);
  else yield [root, path];
}

/** The deepest paths at which two values differ. Lists of unequal length differ as a whole. */
export function* differences(a: unknown, b: unknown, path: ValuePath = []): Generator<ValuePath> {
  if (a === b) return;
  if (Array.isArray(a) && Array.isArray(b) && a.length === b.length) {
    for (const [index, item] of a.entries()) yield* differences(item, b[index], [...path, index]);
  } else if (isFields(a) && isFields(b)) {
    for (const key of new Set([...Object.keys(a), ...Object.keys(b)])) {
      yield* differences(valueAt(a, [key]), valueAt(b, [key]), [...path, key]);
    }
  } else yield path;
}

/** Formats a path such as `spec.stages[1].weight`. */
export function formatPath(path: ValuePath): string {
  return path.map((step, index) => (typeof step === "number" ? `[${step}]` : index ? `.${step}` : step)).join("");
}
