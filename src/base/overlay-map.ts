// Maps that differ in a few values, as those of two commits do, made and compared at the cost of the difference.

/** Past this many edits, a copy is made for later ones to share. */
const MAX_OVERRIDES = 256;

/** `base` with other values for some of its keys. Neither map may change afterwards. */
class OverlayMap<Value> implements ReadonlyMap<string, Value> {
  readonly base: ReadonlyMap<string, Value>;
  readonly edits: ReadonlyMap<string, Value>;

  constructor(base: ReadonlyMap<string, Value>, edits: ReadonlyMap<string, Value>) {
    this.base = base;
    this.edits = edits;
  }

  get size(): number {
    return this.base.size;
  }

  has(key: string): boolean {
    return this.base.has(key);
  }

  get(key: string): Value | undefined {
    return this.edits.get(key) ?? this.base.get(key);
  }

  keys(): MapIterator<string> {
    return this.base.keys();
  }

  *values(): MapIterator<Value> {
    for (const [, value] of this) yield value;
  }

  *entries(): MapIterator<[string, Value]> {
    for (const [key, value] of this.base) yield [key, this.edits.get(key) ?? value];
  }

  [Symbol.iterator](): MapIterator<[string, Value]> {
    return this.entries();
  }

  forEach(visit: (value: Value, key: string, map: ReadonlyMap<string, Value>) => void): void {
    this.base.forEach((value, key) => {
      visit(this.edits.get(key) ?? value, key, this);
    });
  }
}

function partsOf<Value>(map: ReadonlyMap<string, Value>): Pick<OverlayMap<Value>, "base" | "edits"> {
  return map instanceof OverlayMap ? map : { base: map, edits: new Map() };
}

/** The map with these values set. It shares what it can with `map`, which must never change. */
export function withOverrides<Value extends object>(
  map: ReadonlyMap<string, Value>,
  more: Iterable<readonly [string, Value]>,
): ReadonlyMap<string, Value> {
  const { base, edits: earlier } = partsOf(map);
  const edits = new Map([...earlier, ...more]);
  const canShare = edits.size <= MAX_OVERRIDES && [...edits.keys()].every((key) => base.has(key));
  return canShare ? new OverlayMap(base, edits) : new Map([...base, ...edits]);
}

/** The keys whose values differ, where both maps have the same keys in the same order. Otherwise undefined. */
export function changedKeys<Value>(
  before: ReadonlyMap<string, Value>,
  after: ReadonlyMap<string, Value>,
  equal: (a: Value, b: Value) => boolean = () => false,
): string[] | undefined {
  const differ = (a: Value | undefined, b: Value | undefined): boolean => a !== b && !equal(a as Value, b as Value);
  const [old, next] = [partsOf(before), partsOf(after)];
  if (old.base === next.base) {
    const suspects = new Set([...old.edits.keys(), ...next.edits.keys()]);
    return [...suspects].filter((key) => differ(before.get(key), after.get(key)));
  }
  if (before.size !== after.size) return undefined;
  const [oldKeys, keys] = [[...before.keys()], [...after.keys()]];
  if (keys.some((key, at) => key !== oldKeys[at])) return undefined;
  const [oldValues, values] = [[...before.values()], [...after.values()]];
  return keys.filter((_, at) => differ(oldValues[at], values[at]));
}
