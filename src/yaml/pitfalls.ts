// Finds valid YAML that is read differently from how it looks.
import type { FieldError } from "../base/problem.ts";
import type { ValuePath } from "../base/value.ts";
import type { YamlNode } from "./nodes.ts";

export type Pitfall = Omit<FieldError, "severity">;

const LEADING_ZERO = /^[-+]?0\d+$/;
/** File permissions, as in `defaultMode: 0644`, are octal on purpose. */
const FILE_MODE_KEY = /^mode$|Mode$/;

/** Lists the octal numbers and repeated keys below a node. `text` is the text of the node's document. */
export function* pitfallsOf(node: YamlNode, text: string, path: ValuePath = []): Generator<Pitfall> {
  const keys = new Set<string>();
  for (const [index, { key, node: inner }] of (node.entries ?? []).entries()) {
    const innerPath = [...path, key ?? index];
    if (key !== undefined && keys.has(key)) {
      yield { path: innerPath, message: "the key is repeated, and only this value counts", remedy: "Merge the two." };
    }
    if (key !== undefined) keys.add(key);
    const written = typeof inner.value === "number" ? text.slice(inner.start, inner.end) : "";
    if (LEADING_ZERO.test(written) && Number(written) !== inner.value && !FILE_MODE_KEY.test(key ?? "")) {
      const message = `a leading zero makes the number octal, so ${written} means ${inner.value}`;
      yield { path: innerPath, message, remedy: "Remove the zero." };
    }
    yield* pitfallsOf(inner, text, innerPath);
  }
}
