import fc from "fast-check";
import { expect, test } from "vitest";
import { limitsOf } from "../../../src/compat/argo/conditions.ts";

const SEEDED = { seed: 11, numRuns: 300 };

test("limits made from an Argo condition pass exactly the values that it passes", () => {
  const SIGNS = {
    "<": (a, b) => a < b,
    "<=": (a, b) => a <= b,
    ">": (a, b) => a > b,
    ">=": (a, b) => a >= b,
    "==": (a, b) => a === b,
  };
  const term = fc.tuple(fc.constantFrom(...Object.keys(SIGNS)), fc.integer({ min: -2, max: 2 }));
  const terms = fc.array(term, { minLength: 1, maxLength: 3 });
  const values = Array.from({ length: 13 }, (_, at) => at / 2 - 3);
  const property = fc.property(terms, fc.constantFrom("&&", "||"), fc.boolean(), (given, joint, fails) => {
    const limits = limitsOf(given.map(([sign, bound]) => `result[0] ${sign} ${bound}`).join(` ${joint} `), fails);
    fc.pre(limits !== undefined);
    const { min = -Infinity, max = Infinity } = limits;
    const holds = (value) => given[joint === "&&" ? "every" : "some"](([sign, bound]) => SIGNS[sign](value, bound));
    expect(values.filter((value) => value >= min && value <= max)).toEqual(
      values.filter((value) => holds(value) !== fails),
    );
  });
  fc.assert(property, SEEDED);
});
