import fc from "fast-check";
import { expect, test } from "vitest";
import { limitsOf } from "../../src/compat/argo/conditions.ts";
import { GoTemplateError } from "../../src/compat/flagger/go-template/tokens.ts";
import { NEUTRAL_TAG, TARGET_TAG } from "../../src/compat/flagger/query/mentions.ts";
import { rewriteQuery } from "../../src/compat/flagger/query/rewrite.ts";
import { windowClosedReason } from "../../src/policy/windows.ts";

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

test("any Flagger query is either rejected as a template error, or rewritten with no tag left in it", () => {
  const words = [`${TARGET_TAG}web`, `${NEUTRAL_TAG}web`, "web", "-primary", "-canary", "pod=~", "app=", "deployment="];
  const query = fc.string({ unit: fc.constantFrom(...words, ...`"'{},|^$.*! \n\\`), maxLength: 12 });
  const property = fc.property(query, fc.boolean(), fc.boolean(), (text, promql, cloned) => {
    try {
      const renamed = rewriteQuery(text, { target: "web", service: "web", labelValue: "web", promql, cloned }).query;
      return !renamed.includes(TARGET_TAG) && !renamed.includes(NEUTRAL_TAG);
    } catch (error) {
      return error instanceof GoTemplateError;
    }
  });
  expect(fc.check(property, SEEDED).counterexample).toBeNull();
});

test("a window is open exactly when one of its openings lies within its duration", () => {
  const some = (most: number) => fc.uniqueArray(fc.nat(most), { minLength: 1, maxLength: 3 });
  const HOUR_MS = 3_600_000;
  const property = fc.property(
    some(23),
    some(6),
    fc.integer({ min: 1, max: 60 }),
    fc.nat(9000),
    (hours, days, length, at) => {
      const nowMs = Date.UTC(2030, 0, 1, at);
      const before = Array.from({ length }, (_, back) => new Date(nowMs - back * HOUR_MS));
      const open = before.some((time) => hours.includes(time.getUTCHours()) && days.includes(time.getUTCDay()));
      const window = { cron: `0 ${hours} * * ${days}`, duration: `${length}h`, timeZone: "UTC" };
      expect(windowClosedReason([window], [], nowMs) === undefined).toBe(open);
    },
  );
  fc.assert(property, SEEDED);
});
