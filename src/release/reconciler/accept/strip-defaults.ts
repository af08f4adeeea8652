import { deepEqual } from "../../../base/digest.ts";
import { isFields } from "../../../base/value.ts";

/** The list's item that corresponds to `item`: the one with the same name, or else the one at the same index. */
function counterpart(list: unknown, item: unknown, index: number): unknown {
  if (!Array.isArray(list)) return undefined;
  const name = isFields(item) ? item.name : undefined;
  return name === undefined ? list[index] : list.find((other) => isFields(other) && other.name === name);
}

/**
 * Returns a live value as a manifest would state it, since a revert writes it into the user's file. `stored` is the
 * API server's dry run of `declared`, and shows which fields the server adds or rewrites.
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
