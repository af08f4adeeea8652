import { deepEqual } from "../../../base/digest.ts";
import { isFields } from "../../../base/value.ts";

/** The item that a list has in the place of `item`: its namesake, or else the one at its index. */
function counterpart(list: unknown, item: unknown, index: number): unknown {
  if (!Array.isArray(list)) return undefined;
  const name = isFields(item) ? item.name : undefined;
  return name === undefined ? list[index] : list.find((other) => isFields(other) && other.name === name);
}

/**
 * A live value as a manifest would state it. `stored` is what the API server makes of `declared`, which shows what it
 * adds and rewrites. A revert writes this into the user's file, so it must not bring the server's defaults along.
 */
export function withoutDefaults(live: unknown, declared: unknown, stored: unknown): unknown {
  if (deepEqual(live, stored)) return declared;
  if (Array.isArray(live)) {
    return live.map(
      (item, index) =>
        withoutDefaults(item, counterpart(declared, item, index), counterpart(stored, item, index)) ?? item,
    );
  }
  if (!isFields(live) || !isFields(declared) || !isFields(stored)) return live;
  const keys = new Set([...Object.keys(declared), ...Object.keys(live)]);
  const fields = [...keys].map((key) => [key, withoutDefaults(live[key], declared[key], stored[key])]);
  return Object.fromEntries(fields.filter(([, value]) => value !== undefined));
}
