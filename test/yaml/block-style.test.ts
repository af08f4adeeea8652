import * as fc from "fast-check";
import { expect, test } from "vitest";
import { parseDocument } from "../../src/yaml/nodes.ts";
import { toYaml } from "../../src/yaml/print.ts";
import { parseSimple } from "../../src/yaml/simple.ts";
import { service, workload } from "../support/manifests.ts";

/** Whether the quick reader took the text. If it did, the full parser must agree, to the order of keys. */
function isReadAlike(text: string): boolean {
  const simple = parseSimple(text);
  if (!simple) return false;
  const full = parseDocument(text);
  expect([JSON.stringify(simple.value), simple.start]).toEqual([JSON.stringify(full?.value), full?.start]);
  return true;
}

const KEYS = "a b a.b/c-d _ __proto__ on y null 1 << 'q' ?".split(" ");
const SCALARS = [
  ..."x 1 -1 -0 0644 1e3 1.5 1e30 .inf .nan ~ yes Null 9007199254740993 --flag --- ... a:b a#b a: - {} []".split(" "),
  ...["", "a b", "a: b", "- a", "a # c", "# c", "{ }", "[a]", "a, b]", "|", ">-", "&a b", "*a", "!t a", "é", "a\tb"],
  ...['""', '"1"', '"a # b"', '"a\\n"', '"a" b', '"a"#c', '"a', "'a'", "'a''b'", `'"\\'`, '"a": b', 'a"\\'],
];

const line = fc
  .tuple(
    fc.constantFrom("", "", "", "  ", "  ", "    ", " "),
    fc.constantFrom("", "", "", "- ", "- ", "-   ", "- - ", "-"),
    fc.oneof(
      { weight: 8, arbitrary: fc.constantFrom("a: ", "b: ", "c:", "") },
      fc.constantFrom(...KEYS).map((key) => `${key}: `),
    ),
    fc.oneof(fc.constant(""), fc.constantFrom(...SCALARS)),
    fc.constantFrom("", "", "", " ", " # c: d"),
  )
  .map((parts) => parts.join(""));

test("ordinary manifests take the quick way", () => {
  for (const object of [workload("web:v1", { env: { PORT: "80" } }), service("web")]) {
    expect(isReadAlike(`# A comment\n\n${toYaml(object)}`)).toBe(true);
  }
  expect(isReadAlike("a:\n- b: 1\n  c:\n  - 2\n- \nd: 'x' # y\ne:")).toBe(true);
});

test("whatever lines it takes, it reads as the full parser does", () => {
  const texts = fc.sample(fc.array(line, { maxLength: 4 }), { seed: 1, numRuns: 2000 });
  expect(texts.filter((lines) => isReadAlike(["top:", ...lines].join("\n"))).length).toBeGreaterThan(300);
});

test("and so it does a manifest with a slip in it", () => {
  const text = toYaml(workload("web:v1", { env: { PORT: "80" } }));
  const slip = fc.tuple(fc.nat(text.length), fc.nat(3), fc.constantFrom("", ...` \n-:#"'[]{},&*!|>%@?`, "- ", ": "));
  const slips = fc.sample(slip, { seed: 1, numRuns: 500 });
  const taken = slips.filter(([at, cut, put]) => isReadAlike(text.slice(0, at) + put + text.slice(at + cut)));
  expect(taken.length).toBeGreaterThan(50);
});
