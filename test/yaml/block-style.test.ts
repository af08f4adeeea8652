import * as fc from "fast-check";
import { FAILSAFE_SCHEMA, load } from "js-yaml";
import { expect, test } from "vitest";
import { scalarsOf } from "../../src/base/value.ts";
import { parseFile } from "../../src/yaml/file.ts";
import { toYaml } from "../../src/yaml/print.ts";
import { resolvePlainScalar } from "../../src/yaml/scalars.ts";
import { service, workload } from "../support/manifests.ts";

const parse = (text: string) => parseFile("a.yaml", Buffer.from(text));
const ERROR = Symbol("an error");

function valueIn(text: string): unknown {
  const { documents, findings } = parse(text);
  return findings.length > 0 ? ERROR : documents[0]?.value;
}

/** A key as it is written, and as it is read. */
const KEYS: [string, unknown][] = [
  ...["a", "b", "a.b/c-d", "_", "__proto__", "1", "?"].map((key) => [key, key]),
  ["on", "true"],
  ["y", "true"],
  ["'q'", "q"],
  ["null", ERROR],
  ["<<", ERROR],
];

/** A value as it is written after a key, and as it is read. */
const SCALARS: [string, unknown][] = [
  ...["x", "--flag", "---", "...", "a:b", "a#b", "a b", "a, b]", "é", "a\tb", 'a"\\'].map((text) => [text, text]),
  ...Object.entries({ "1": 1, "-1": -1, "-0": 0, "-0.0": 0, "0644": 420, "1e3": 1000, "1.5": 1.5, "1e30": 1e30 }),
  ...Object.entries({ "~": null, Null: null, "": null, "# c": null, yes: true, "{}": {}, "{ }": {}, "[]": [] }),
  ...Object.entries({ "a # c": "a", "[a]": ["a"], "|": "", ">-": "", "&a b": "b", "!t a": "a" }),
  ...Object.entries({ '""': "", '"1"': "1", '"a # b"': "a # b", '"a\\n"': "a\n", '"a"#c': "a" }),
  ...Object.entries({ "'a'": "a", "'a''b'": "a'b", "'\"\\'": '"\\' }),
  ...[".inf", ".nan", "9007199254740993", "a:", "-", "a: b", "- a", "*a", '"a" b', '"a', '"a": b'].map((text) => [
    text,
    ERROR,
  ]),
];

test.each(KEYS)("the key %j", (written, key) => {
  const value = valueIn(`${written}: x`);
  expect(value === ERROR ? ERROR : Object.keys(value)[0]).toBe(key);
});

test.each(SCALARS)("the value %j", (written, value) => {
  expect(valueIn(`a: ${written}`)).toEqual(value === ERROR ? ERROR : { a: value });
});

test("ordinary manifests keep their values, the order of their keys, and their line", () => {
  for (const object of [workload("web:v1", { env: { PORT: "80" } }), service("web")]) {
    const [{ value, at }] = parse(`# A comment\n\n${toYaml(object)}`).documents;
    expect([JSON.stringify(value), at.line]).toEqual([JSON.stringify(object), 3]);
  }
  expect(valueIn("a:\n- b: 1\n  c:\n  - 2\n- \nd: 'x' # y\ne:")).toEqual({
    a: [{ b: 1, c: [2] }, null],
    d: "x",
    e: null,
  });
});

test("an alias gives a copy of the anchor's value", () => {
  const { a, b } = valueIn("a: &x { k: 1 }\nb: *x");
  expect(b).toEqual(a);
  expect(b).not.toBe(a);
});

/**
 * Compares with js-yaml's own loader, which here leaves every scalar as text, and says whether it could. It cannot if
 * either side reports an error, or if a key is one that kubectl converts.
 */
function isReadAsByJsYaml(text: string): boolean {
  const ours = valueIn(text);
  if (ours === ERROR || /\b(on|y|<<):|<</.test(text)) return false;
  let theirs: unknown;
  try {
    theirs = load(text, { schema: FAILSAFE_SCHEMA, json: true });
  } catch {
    return false;
  }
  const [actual, expected] = [[...scalarsOf(ours)], [...scalarsOf(theirs)]];
  expect(
    actual.map(([, path]) => path),
    text,
  ).toEqual(expected.map(([, path]) => path));
  for (const [index, [written]] of expected.entries()) {
    expect([written, resolvePlainScalar(written)], text).toContain(actual[index][0]);
  }
  return true;
}

const line = fc
  .tuple(
    fc.constantFrom("", "", "", "  ", "  ", "    ", " "),
    fc.constantFrom("", "", "", "- ", "- ", "-   ", "- - ", "-"),
    fc.oneof(
      { weight: 8, arbitrary: fc.constantFrom("a: ", "b: ", "c:", "") },
      fc.constantFrom(...KEYS).map(([key]) => `${key}: `),
    ),
    fc.oneof(fc.constant(""), fc.constantFrom(...SCALARS.map(([written]) => written))),
    fc.constantFrom("", "", "", " ", " # c: d"),
  )
  .map((parts) => parts.join(""));

test("generated lines are nested as js-yaml nests them", () => {
  const texts = fc.sample(fc.array(line, { maxLength: 4 }), { seed: 1, numRuns: 2000 });
  expect(texts.filter((lines) => isReadAsByJsYaml(["top:", ...lines].join("\n"))).length).toBeGreaterThan(300);
});

test("a manifest with a typo is nested as js-yaml nests it", () => {
  const text = toYaml(workload("web:v1", { env: { PORT: "80" } }));
  const typo = fc.tuple(fc.nat(text.length), fc.nat(3), fc.constantFrom("", ...` \n-:#"'[]{},&*!|>%@?`, "- ", ": "));
  const typos = fc.sample(typo, { seed: 1, numRuns: 500 });
  const compared = typos.filter(([at, cut, put]) => isReadAsByJsYaml(text.slice(0, at) + put + text.slice(at + cut)));
  expect(compared.length).toBeGreaterThan(50);
});
