import fc from "fast-check";
import { expect, test } from "vitest";
import { parseSelector } from "../../src/sandbox/api/selector.ts";

const key = fc.constantFrom("app", "belay/role", "in", "constructor");
const value = fc.constantFrom("web", "v1.2", "notin");

const term = fc
  .tuple(key, value, value, fc.constantFrom("", " "))
  .chain(([name, a, b, gap]) =>
    fc.constantFrom(
      { name, text: name, holds: (found) => found !== undefined },
      { name, text: `!${gap}${name}`, holds: (found) => found === undefined },
      { name, text: `${name}${gap}=${gap}${a}`, holds: (found) => found === a },
      { name, text: `${name}==${a}`, holds: (found) => found === a },
      { name, text: `${name}${gap}!=${a}`, holds: (found) => found !== a },
      { name, text: `${name} in${gap}(${a},${gap}${b})`, holds: (found) => found === a || found === b },
      { name, text: `${name} notin (${a},${b})`, holds: (found) => found !== a && found !== b },
    ),
  );

test("a selector matches the labels that satisfy each of its terms", () => {
  const property = fc.property(fc.array(term, { maxLength: 3 }), fc.array(fc.tuple(key, value)), (terms, pairs) => {
    const selects = parseSelector(terms.map(({ text }) => text).join(","));
    const labels = new Map(pairs);
    expect(selects(Object.fromEntries(pairs))).toBe(terms.every(({ name, holds }) => holds(labels.get(name))));
  });
  fc.assert(property, { seed: 11, numRuns: 300 });
});
