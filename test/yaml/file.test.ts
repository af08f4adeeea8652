import * as fc from "fast-check";
import { describe, expect, test } from "vitest";
import { decode, encode } from "../../src/yaml/encoding.ts";
import { parseFile } from "../../src/yaml/file.ts";
import { toYaml } from "../../src/yaml/print.ts";

const parse = (content: string | Buffer) => parseFile("a.yaml", Buffer.from(content));
const values = (content: string | Buffer) => parse(content).documents.map(({ value }) => value);
const errors = (content: string | Buffer) =>
  parse(content).findings.map(({ at, message }) => `${at?.line}: ${message}`);

describe("scalars", () => {
  test.each([
    ["0644", 420],
    ["0o644", 420],
    ["089", 89],
    ["0X1f", 31],
    ["1_000", 1000],
    ["1e3", 1000],
    ["yes", true],
    ["Off", false],
    ["yEs", "yEs"],
    ["12:30", "12:30"],
    ["2024-01-01", "2024-01-01"],
    ["1e999", "1e999"],
    ["!!binary aGk=", "hi"],
    ["!own 12", "12"],
    ['"x"#comment', "x"],
  ])("%s reads as kubectl reads it", (written, value) => {
    expect(values(`v: ${written}`)).toEqual([{ v: value }]);
  });

  test("text that would read as something else is printed in quotes", () => {
    expect(toYaml({ on: ["yes", "0644", "0X1f", "1_0e3", "2024-01-01", "plain"] })).toBe(
      '"on":\n  - "yes"\n  - "0644"\n  - "0X1f"\n  - "1_0e3"\n  - "2024-01-01"\n  - plain\n',
    );
  });

  test("an integer is never rounded silently, except in a schema's bounds", () => {
    expect(errors("a: 1\nid: 9007199254740993")).toEqual(["2: the integer is too large to keep exactly"]);
    expect(values("maximum: 9223372036854775807")).toEqual([{ maximum: 2 ** 63 }]);
  });

  test("__proto__ is a key like any other", () => {
    const [value] = values("__proto__: {admin: true}\n<<: {__proto__: 1}");
    expect(Object.entries(value as object)).toEqual([["__proto__", 1]]);
  });
});

describe("documents", () => {
  test.each(["utf-8", "utf-8-bom", "utf-16le", "utf-16be"] as const)(
    "all documents are found in %s with CRLF",
    (encoding) => {
      const bytes = encode({ text: "a: é\r\n---\r\n\r\nb: |\r\n  x\r\n  y\r\n", encoding });
      expect(parse(bytes).documents).toEqual([
        { value: { a: "é" }, at: { file: "a.yaml", line: 1 } },
        { value: { b: "x\ny\n" }, at: { file: "a.yaml", line: 4 } },
      ]);
      expect(encode(decode(bytes))).toEqual(bytes);
    },
  );

  test("empty and comment-only documents are skipped quietly", () => {
    expect(parse("# licence\n---\n\n--- # nothing\na: 1\n---\n")).toEqual({
      documents: [{ value: { a: 1 }, at: { file: "a.yaml", line: 5 } }],
      findings: [],
    });
  });

  test("a List is replaced by its items, each at its own line", () => {
    const { documents } = parse("apiVersion: v1\nkind: PodList\nitems:\n- metadata: {name: a}\n- metadata: {name: b}");
    expect(documents.map(({ value, at }) => [value.kind, value.metadata.name, at.line])).toEqual([
      ["Pod", "a", 4],
      ["Pod", "b", 5],
    ]);
  });

  test("lines in brackets need no indentation, and later lines keep their numbers", () => {
    expect(values('a:\n  args: [\n"x",\t"y"\n]')).toEqual([{ a: { args: ["x", "y"] } }]);
    expect(errors('args: [\n"x"\n]\nb: *gone')).toEqual(["4: the alias has no complete anchor before it"]);
  });

  test("each invalid document is reported, and the others are read", () => {
    const text = "a: [\n---\nb: 1\n---\nc: .inf\n---\nd: 1\n...\ne: 1";
    expect(values(text)).toEqual([{ b: 1 }]);
    expect(parse(text).findings.map(({ at }) => at?.line)).toEqual([2, 5, 9]);
  });
});

describe("errors", () => {
  test("bytes that cannot be decoded are an error, unless they are in a comment", () => {
    expect(values(Buffer.from("# caf\xe9\na: 1", "latin1"))).toEqual([{ a: 1 }]);
    expect(errors(Buffer.from("a: 1\nb: caf\xe9", "latin1"))).toEqual(["2: a value is not UTF-8"]);
    expect(errors(Buffer.from("a: 1\nb: \x93\xfa\x96\x7b", "latin1"))).toEqual(["2: the text is not UTF-8"]);
    expect(errors(Buffer.from("a: 1", "utf16le"))[0]).toContain("UTF-16 with no byte-order mark");
    expect(errors(encode({ text: "a: 1", encoding: "utf-16le" }).subarray(0, -1))[0]).toContain("cut short");
  });

  test.each([
    ["```yaml\na: 1\n```", "Markdown fence"],
    ['// generated\n{\n"a": 1\n}', "// comment"],
    ["a:\u00a01\nb: 2", "no-break spaces"],
    ["a:\n\tb: 1", "not tabs"],
  ])("the remedy for %j names the cause", (text, cause) => {
    expect(parse(text).findings[0].remedy).toContain(cause);
  });

  test("alias bombs, cycles, deep nesting and huge files end at a limit", () => {
    const levels = Array.from({ length: 9 }, (_, at) => `l${at + 1}: &l${at + 1} [${`*l${at},`.repeat(9)}]`);
    expect(errors(["l0: &l0 x", ...levels].join("\n"))[0]).toContain("aliases expand past the limit");
    expect(errors(`a: &a ${"x".repeat(100_000)}\nb: [${"*a,".repeat(100)}]`)[0]).toContain("aliases expand past");
    expect(errors("a: &a [*a]")[0]).toContain("no complete anchor");
    expect(errors(`a: ${"[".repeat(5000)}`)[0]).toContain("nested more than 100 deep");
    expect(parseFile("a.yaml", { tooLarge: 2 ** 30 }).findings[0].message).toContain("over the limit of 32 MiB");
  });

  test.each([
    "*hunter2",
    "!hunter2!x",
    "!hunter2^",
    "!!int hunter2",
    '"hunter2',
    "hunter2: a: b",
    '"\\qhunter2"',
    "1\n--- hunter2",
  ])("the error for %j does not quote the text", (written) => {
    const { findings } = parse(`password: ${written}`);
    expect(findings).toHaveLength(1);
    expect(JSON.stringify(findings)).not.toContain("hunter2");
  });
});

test("any text gives documents or findings, and never an exception", () => {
  const pieces = [
    ..."{}[],:-?#&*!|>'\"%\\\t\r\n\n  a1",
    "---\n",
    "...\n",
    "<<: ",
    ": ",
    "- ",
    "&a ",
    "*a ",
    "kind: List\nitems:",
  ];
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom(...pieces), maxLength: 25, size: "max" }), (text) => {
      const { documents, findings } = parse(text);
      for (const { at } of [...documents, ...findings])
        expect(at?.line).toBeLessThanOrEqual(text.split(/[\r\n]/).length);
    }),
    { seed: 3, numRuns: 1500 },
  );
});

test("whatever is printed reads back the same", () => {
  fc.assert(
    fc.property(fc.jsonValue({ stringUnit: fc.constantFrom(..." \n\t:#-0.ey'\"|é\u0085\u2028😀") }), (value) => {
      expect(values(toYaml({ value }))).toEqual([JSON.parse(JSON.stringify({ value }))]);
    }),
    { seed: 5, numRuns: 500 },
  );
});
