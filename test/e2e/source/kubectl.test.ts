import { execFile } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { parseFile } from "../../../src/yaml/file.ts";
import { folderWith } from "../../source/repository.ts";
import { belay } from "../../support/cli.ts";
import { layouts, Verbatim, write } from "../../yaml/layouts.ts";
import { corpus } from "../harness/corpus.ts";

const folderOf = (files) => folderWith(Object.fromEntries(files.map((file, index) => [`${index}.yaml`, file])));

function byName(objects) {
  // kubectl's removal leaves an empty mapping behind.
  for (const { metadata } of objects)
    if (Object.keys(metadata.annotations ?? {}).length === 0) delete metadata.annotations;
  return Object.fromEntries(objects.map((object) => [`${object.kind}/${object.metadata.name}`, object]));
}

/** Removing an annotation that is not there makes kubectl print the objects as it read them, with no server. */
function kubectl(path: string): Promise<{ objects: object; stderr: string }> {
  const args = ["annotate", "--local", "-f", path, "-o", "json", "absent-"];
  return new Promise((resolve) => {
    execFile("kubectl", args, { maxBuffer: 2 ** 28 }, (_, stdout, stderr) => {
      const printed = JSON.parse(`[${stdout.replaceAll("\n}\n{", "\n},{")}]`, (_key, value) =>
        value === 0 ? 0 : value,
      );
      resolve({
        objects: byName(printed.flatMap((object) => (object.kind === "List" ? object.items : [object]))),
        stderr,
      });
    });
  });
}

async function expectSameAsKubectl(files: (string | Buffer)[]) {
  const folder = folderOf(files);
  const [ours, theirs] = [await belay(["render", folder, "-o", "json"]), await kubectl(folder)];
  expect(theirs.stderr).toBe("");
  expect(ours.stderr).toBe("");
  const objects = byName(JSON.parse(ours.stdout));
  expect(Object.keys(objects).sort()).toEqual(Object.keys(theirs.objects).sort());
  for (const [name, object] of Object.entries(objects)) expect(object, name).toEqual(theirs.objects[name]);
  expect((await kubectl(folderOf([(await belay(["render", folder])).stdout]))).objects).toEqual(objects);
}

const thing = (name: string, spec: string) =>
  `apiVersion: example.com/v1\nkind: Thing\nmetadata: {name: ${name}}\nspec:${spec}`;

const WORDS =
  "y N yes Yes yEs on OFF true TRUE tRUE ~ null Null nULL = 2024-01-01 2001-12-14T21:59:43Z 12:30 1e999 .infinity 500m 1Gi";
const numberLike = fc
  .string({ unit: fc.constantFrom(..."0001789_.+-eExXoObf"), minLength: 1, maxLength: 6 })
  .filter((text) => text !== "-" && !/^(---|\.\.\.)/.test(text));
const bare = fc.oneof(numberLike, fc.constantFrom(...WORDS.split(" ")));
const verbatim = fc.oneof(
  bare,
  fc.constantFrom(
    "!!str 010",
    '!!int "010"',
    "!!float 1",
    "!own 12",
    "!!binary aGk=",
    '"\\x41\\u00e9\\e\\_"',
    "'it''s'",
  ),
);
const keys = fc.oneof(
  fc.stringMatching(/^[a-m]{1,4}$/),
  fc.constantFrom("on", "0x10", "1.50", "1e7", "010", "__proto__", '"a b"'),
);
const strings = fc.oneof(
  fc.string(),
  fc.constantFrom("one\ntwo\n", "é\n\n  x\n", "日本", "\u{1F600}", " lead", "a\tb\r\n"),
);

const valuesOf = (leaf) =>
  fc.letrec((tie) => ({
    value: fc.oneof({ maxDepth: 4 }, leaf, tie("list"), tie("mapping")),
    list: fc.array(tie("value"), { maxLength: 4 }),
    mapping: fc.dictionary(keys, tie("value"), { maxKeys: 4 }),
  })).list;

test("render gives what kubectl gives for generated files, and prints YAML that kubectl reads back the same", async () => {
  const plain = fc.oneof(strings, fc.integer(), fc.boolean(), fc.constantFrom(null, 1.5, 1e-7));
  const file = layouts.chain((layout) => {
    const leaf =
      layout.json === undefined
        ? fc.oneof(
            plain,
            verbatim.map((text) => new Verbatim(text)),
          )
        : plain;
    return fc.tuple(fc.constant(layout), fc.array(valuesOf(leaf), { minLength: 1, maxLength: 3 }));
  });
  const files = fc.sample(file, { seed: 41, numRuns: 600 }).map(([layout, specs], at) => {
    const objects = specs.map((spec, index) => ({
      apiVersion: "example.com/v1",
      kind: "Thing",
      metadata: { name: `t${at}-${index}` },
      spec,
    }));
    return write(objects, layout);
  });
  await expectSameAsKubectl(files);
});

test("every unquoted scalar means what it means to kubectl", async () => {
  const scalars = [...new Set(fc.sample(bare, { seed: 7, numRuns: 30_000 }))];
  await expectSameAsKubectl([thing("scalars", scalars.map((text) => `\n  "k${text}": ${text}`).join(""))]);
});

test("anchors, merges, lists and loose layouts read as in kubectl", async () => {
  const specs = [
    "\n  a: &a {x: 1, y: [1, 2]}\n  b: *a\n  c: {<<: *a, x: 2}\n  d: {x: 2, <<: *a}\n  e: {<<: [{x: 3}, *a]}\n  f: {'<<': 1}",
    "\n  a: &x 1\n  b: &x 2\n  c: *x\n  &k key: 1\n  d: *k\n  a: last",
    '\n  args: [\n  "a",\n"b",\n  ]\n  json: \'{\n"a": 1\n}\'\n  text: "one\n  two\\\n  three"',
    '\n  a: "x"#c\n  b: [1]#c\n  c: x#y\n  d: [a:b, "c":d, e: f, http://x/y]',
    "\n  a: >\n    one\n    two\n\n      three\n  b: |+\n    x\n\n  c: |2-\n      x\n  d: >-\n\n    x\n  e: |\n    no end",
    "\n  ? a\n  : 1\n  ? b\n  c: plain\n    goes on\n  d:\n  - - 1\n    -\n  - !!set {a, b}\n  e: &e\n  f: !!str",
    " {a: 1,\tb: 2, c, d: }\n...\n",
    "\n  a:\t1\n  b: 9007199254740991\n  c: 100000000000000000000\n  d: ! 12\n  e: !!timestamp 2024-01-01",
    "\n  a: [one\n  two, three\n]\n  b: {x:\n 1}",
  ];
  const item = (name) => `{metadata: {name: ${name}}}`;
  const json = (name) =>
    JSON.stringify({ apiVersion: "v1", kind: "Thing", metadata: { name }, spec: "a/b" }).replace("/", "\\/");
  await expectSameAsKubectl([
    ...specs.map((spec, index) => thing(`t${index}`, spec)),
    `apiVersion: example.com/v1\nkind: ThingList\nitems: [${item("typed1")}, ${item("typed2")}]`,
    `apiVersion: v1\nkind: List\nitems:\n- ${thing("listed", " 1").replaceAll("\n", "\n  ")}`,
    `# above\n---\n---   # empty\n\n---\n${thing("sparse", " 1")}\n---\nnull\n---`,
    `${json("j1")}${json("j2")}\n\n${json("j3")}`,
    `${json("j4")}\n---\n${thing("after-json", " 1")}`,
    "{apiVersion: v1, kind: Thing, metadata: {name: flow}, spec: yes}",
    Buffer.from(`# caf\xe9\n${thing("legacy-comment", " 1")}`, "latin1"),
  ]);
});

test("a file that kubectl rejects is an error", async () => {
  const specs = [
    " .inf",
    " *none",
    " !!int x",
    " {~: 1}",
    " {[a]: 1}",
    " {<<: 1}",
    " &a [*a]",
    "\n\ta: 1",
    " a: b",
    ' "open',
    " 1\n--- {}",
  ];
  const files = specs.map((spec, index) => thing(`t${index}`, spec));
  const { stderr } = await kubectl(folderOf(files));
  for (const [index, text] of files.entries()) {
    expect(stderr).toContain(`/${index}.yaml`);
    expect(parseFile("a.yaml", Buffer.from(text)).findings, text).toHaveLength(1);
  }
});

test("real manifests and definitions read as in kubectl", async () => {
  const files = ["crds", "repos/cnpg", "repos/online-boutique"].flatMap((folder) =>
    readdirSync(corpus(folder)).map((name) => corpus(`${folder}/${name}`)),
  );
  for (const file of files) {
    const { documents, findings } = parseFile(file, readFileSync(file));
    expect(findings).toEqual([]);
    expect(byName(documents.map(({ value }) => value)), file).toEqual((await kubectl(file)).objects);
  }
});
