import * as fc from "fast-check";
import { expect, it } from "vitest";
import { canonicalJson, deepEqual, digest } from "../../src/base/digest.ts";
import { formatDuration, toMs } from "../../src/base/duration.ts";
import { nameWithSuffix } from "../../src/base/object.ts";
import { Problem } from "../../src/base/problem.ts";

const seeded = { seed: 7, numRuns: 300 };

it.each([
  ["0", 0],
  ["250ms", 250],
  ["1.5m", 90_000],
  ["1h30m", 5_400_000],
  ["2d", 172_800_000],
])("reads the duration %s", (text, ms) => expect(toMs(text)).toBe(ms));

it("reads back every duration that it prints", () => {
  fc.assert(
    fc.property(fc.nat(10_000_000), (seconds) => toMs(formatDuration(seconds * 1000)) === seconds * 1000),
    seeded,
  );
});

it("parses any text to a finite duration or throws a Problem", () => {
  const texts = fc.string({ unit: fc.constantFrom(..."0159.-+ smhde"), maxLength: 12 });
  fc.assert(
    fc.property(texts, (text) => {
      try {
        return Number.isSafeInteger(toMs(text)) && toMs(text) >= 0;
      } catch (error) {
        return error instanceof Problem;
      }
    }),
    seeded,
  );
});

it("finds two values equal exactly when their canonical JSON is equal", () => {
  const small = fc.jsonValue({ maxDepth: 2, stringUnit: fc.constantFrom("a") });
  fc.assert(
    fc.property(
      small,
      small,
      (a, b) => deepEqual(a, b) === (canonicalJson(a) === canonicalJson(b)) && deepEqual(a, structuredClone(a)),
    ),
    seeded,
  );
  expect([deepEqual({ a: undefined }, {}), deepEqual({}, { constructor: 1 }), deepEqual([], {})]).toEqual([
    true,
    false,
    false,
  ]);
});

it("gives a different digest with a key", () => {
  expect(new Set([digest("x"), digest("x", Buffer.from("a")), digest("x", Buffer.from("b"))]).size).toBe(3);
});

it("truncates long names to 63 characters and keeps them distinct", () => {
  const [a, b] = ["a", "b"].map((last) => nameWithSuffix("x".repeat(62) + last, "canary"));
  expect([a.length <= 63, a.endsWith("-canary"), a === b]).toEqual([true, true, false]);
});
