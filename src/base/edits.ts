/**
 * The keys whose values differ, where both maps have the same keys in the same order. Otherwise undefined.
 * It looks nothing up, and so costs little where most keys and values are the very same.
 */
export function editedKeys<Value>(
  before: ReadonlyMap<string, Value>,
  after: ReadonlyMap<string, Value>,
  equal: (a: Value, b: Value) => boolean = () => false,
): string[] | undefined {
  if (before === after) return [];
  if (before.size !== after.size) return undefined;
  const [keys, values] = [[...after.keys()], [...after.values()]];
  const [oldKeys, oldValues] = [[...before.keys()], [...before.values()]];
  if (keys.some((key, at) => key !== oldKeys[at])) return undefined;
  return keys.filter((_, at) => values[at] !== oldValues[at] && !equal(oldValues[at] as Value, values[at] as Value));
}
