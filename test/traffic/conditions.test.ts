import * as fc from "fast-check";
import { describe, expect, it } from "vitest";
import { match } from "../../src/policy/schema/traffic.ts";
import { headersOf, intersectConditions, patternOf } from "../../src/traffic/conditions.ts";

function accepts(cookies: object, header: string): boolean {
  return headersOf(match.parse({ cookies })).every(([, test]) => new RegExp(patternOf(test)).test(header));
}

describe("cookies as a pattern on their header", () => {
  it.each([
    [{ beta: "yes" }, "a=1; beta=yes; b=2", true],
    [{ beta: "yes" }, "a=1;beta=yes", true],
    [{ beta: "yes" }, "notbeta=yes", false],
    [{ beta: "yes" }, "beta=yesterday", false],
    [{ "b.ta": "y.s" }, "beta=yes", false],
    [{ user: { suffix: "@staff" } }, "user=eve; note=@staff", false],
    [{ user: { regex: "^[^@]+@staff$" } }, "a=1; user=ann@staff; b=2", true],
    [{ user: { regex: "^[^@]+@staff$" } }, "user=eve; note=x@staff", false],
    [{ user: { regex: "\\S+x" } }, "user=a;b=x", false],
    [{ user: { regex: "a|b" } }, "other=b", false],
  ])("%j on %s is %s", (cookies, header, expected) => {
    expect(accepts(cookies, header)).toBe(expected);
  });

  it("agrees with parsing the header, for any order of cookies", () => {
    const jar = (maxLength: number) =>
      fc.uniqueArray(fc.tuple(fc.constantFrom("a", "ab", "b", "c.", "cc"), fc.constantFrom("1", "11", "a=1")), {
        minLength: 1,
        maxLength,
        selector: ([name]) => name,
      });
    const agrees = fc.property(jar(3), jar(5), (wanted, sent) => {
      const header = sent.map((pair) => pair.join("=")).join("; ");
      const held = wanted.every(([name, value]) => new Map(sent).get(name) === value);
      expect(accepts(Object.fromEntries(wanted), header)).toBe(held);
    });
    fc.assert(agrees, { seed: 1, numRuns: 500 });
  });
});

describe("two conditions on one value", () => {
  it.each([
    [{ exact: "ab" }, { prefix: "a" }, { exact: "ab" }],
    [{ exact: "ab" }, { exact: "b" }, undefined],
    [{ regex: "(?i)A." }, { exact: "ab" }, { exact: "ab" }],
    [{ regex: "a" }, { exact: "ab" }, undefined],
    [{ prefix: "a" }, { prefix: "ab" }, { prefix: "ab" }],
    [{ prefix: "b" }, { prefix: "ab" }, undefined],
  ])("%j and %j are %j", (own, added, joint) => {
    expect(intersectConditions(own, added, "header a")).toEqual(joint);
  });

  it("are rejected when no single condition is equivalent", () => {
    expect(() => intersectConditions({ regex: "a.*" }, { suffix: "b" }, "header a")).toThrow(
      "both put a pattern on header a",
    );
  });
});
