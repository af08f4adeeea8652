// Immutable maps that share a base map. The maps of two commits differ in a few values, and this makes creating and
// comparing them cost time in proportion to the difference.

/** With more overrides than this, the map is copied and the copy becomes the new base. */
const MAX_OVERRIDES = 256;

/** `base` with other values for some of its keys. Neither map may change afterwards. */
class OverlayMap<Value> implements ReadonlyMap<string, Value> {
  readonly base: ReadonlyMap<string, Value>;
  readonly overrides: ReadonlyMap<string, Value>;

  constructor(base: ReadonlyMap<string, Value>, overrides: ReadonlyMap<string, Value>) {
    this.base = base;
    this.overrides = overrides;
  }

  get size(): number {
    return this.base.size;
  }

  has(key: string): boolean {
    return this.base.has(key);
  }

  get(key: string): Value | undefined {
    return this.overrides.get(key) ?? this.base.get(key);
  }

  keys(): MapIterator<string> {
    return this.base.keys();
  }

  *values(): MapIterator<Value> {
    for (const [, value] of this) yield value;
  }

  *entries(): MapIterator<[string, Value]> {
    for (const [key, value] of this.base) yield [key, this.overrides.get(key) ?? value];
  }

  [Symbol.iterator](): MapIterator<[string, Value]> {
    return this.entries();
  }

  forEach(visit: (value: Value, key: string, map: ReadonlyMap<string, Value>) => void): void {
    this.base.forEach((value, key) => {
      visit(this.overrides.get(key) ?? value, key, this);
    });
  }
}

function partsOf<Value>(map: ReadonlyMap<string, Value>): Pick<OverlayMap<Value>, "base" | "overrides"> {
  return map instanceof OverlayMap ? map : { base: map, overrides: new Map() };
}

/** Returns a map with these values set. The result may share storage with `map`, which must never change afterwards. */
export function withOverrides<Value extends object>(
  map: ReadonlyMap<string, Value>,
  added: Iterable<readonly [string, Value]>,
): ReadonlyMap<string, Value> {
  const { base, overrides: earlier } = partsOf(map);
  const overrides = new Map([...earlier, ...added]);
  const canShare = overrides.size <= MAX_OVERRIDES && [...overrides.keys()].every((key) => base.has(key));
  return canShare ? new OverlayMap(base, overrides) : new Map([...base, ...overrides]);
}

/** The keys whose values differ. Undefined unless both maps have the same keys in the same order. */
export function changedKeys<Value>(
  before: ReadonlyMap<string, Value>,
  after: ReadonlyMap<string, Value>,
  equal: (a: Value, b: Value) => boolean = () => false,
): string[] | undefined {
  const differ = (a: Value | undefined, b: Value | undefined): boolean => a !== b && !equal(a as Value, b as Value);
  const [old, next] = [partsOf(before), partsOf(after)];
  if (old.base === next.base) {
    const candidates = new Set([...old.overrides.keys(), ...next.overrides.keys()]);
    return [...candidates].filter((key) => differ(before.get(key), after.get(key)));
  }
  if (before.size !== after.size) return undefined;
  const [oldKeys, keys] = [[...before.keys()], [...after.keys()]];
  if (keys.some((key, at) => key !== oldKeys[at])) return undefined;
  const [oldValues, values] = [[...before.values()], [...after.values()]];
  return keys.filter((_, at) => differ(oldValues[at], values[at]));
}
