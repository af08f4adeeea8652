import { expect, test } from "vitest";
import { configMap, read } from "./repository.ts";

const HEAD = "apiVersion: v1\nkind: ConfigMap\nmetadata: { name: a }\n";
const POLICY = "apiVersion: belay/v1\nkind: RolloutPolicy\nmetadata: { name: a }\n";
const keys = (count: number, value: string) => Array.from({ length: count }, (_, at) => `k${at}: ${value}`).join(", ");

test.each([
  ["a JSON list", `[${"0,".repeat(500_000)}0]`],
  ["a JSON object", `{"rows": [${'{"kind":1},'.repeat(200_000)}0]}`],
  ["a YAML list", "- a\n".repeat(500_000)],
  ["a stream of JSON objects", "{}\n".repeat(300_000)],
])("%s of data that is too large to parse is skipped by name", async (_, text) => {
  expect(await read({ "data.json": text, "a.yaml": configMap("a") })).toMatchObject({
    keys: ["/ConfigMap/default/a"],
    said: ["notice: data.json: skipped: the file is too large to parse, and has no apiVersion"],
  });
});

test.each([
  ["values", `${HEAD}x: [${"0,".repeat(500_000)}]`, "the document has over 400,000 values"],
  ["nested lists", `${HEAD}x:\n${"- - - - -\n".repeat(100_000)}`, "the document has over 400,000 values"],
  ["lines of text", `${HEAD}x: |\n${" a\n".repeat(500_000)}`, "the document has over 400,000 values"],
  ["escapes", `${HEAD}x: "${"\\n".repeat(500_000)}"`, "the document has over 400,000 values"],
  ["characters", `${HEAD}x: ${"a".repeat(9 * 2 ** 20)}`, "over the limit of 8 MiB"],
  ["documents", HEAD + "---\n".repeat(300_000), "over 200,000 documents"],
  ["values in all", HEAD + `---\n#${",".repeat(300_000)}\n`.repeat(4), "the file has over 1,000,000 values"],
  ["aliased text", HEAD + `---\n[&a ${"a".repeat(100_000)}${", *a".repeat(80)}]\n`.repeat(3), "limit for one file"],
  ["policy fields", `${POLICY}spec: { targets: [${"{},".repeat(21_000)}] }`, "too many fields"],
  ["long paths", `${POLICY}${"a".repeat(100_000)}: [${"0,".repeat(1000)}]`, "too many fields"],
  ["encrypted values", `${HEAD}x: "ENC[AES256_GCM,${",".repeat(300_000)}"`, "the encrypted file has over"],
])("a manifest with too many %s is an error that names the file", async (_, text, message) => {
  expect(await read({ "a.yaml": text })).toMatchObject({
    keys: [],
    said: [expect.stringMatching(`^error: a.yaml:.*${message}`)],
  });
});

test("a large List within the limits is read, each item at its own line", async () => {
  const items = Array.from({ length: 5000 }, (_, at) => JSON.stringify(configMap(`c${at}`, { a: "*" })));
  const source = await read({ "a.json": `{"apiVersion": "v1", "kind": "List", "items": [\n${items.join(",\n")}]}` });
  expect(source.said).toEqual([]);
  expect(source.objects.get("/ConfigMap/default/c4999").at).toEqual({ file: "a.json", line: 5001 });
});

test("one file gives a bounded number of findings, each of a bounded length", async () => {
  const { said } = await read({ "a.yaml": HEAD.replace("name: a", `name: a, labels: { ${keys(1000, "1")} }`) });
  expect(said).toHaveLength(201);
  expect(said.at(-1)).toBe("error: a.yaml:1: and 800 more errors, up to here");
  expect((await read({ "a.yaml": "]\n---\n".repeat(1000) })).said).toHaveLength(100);
  expect((await read({ "a.yaml": `${HEAD}---\n`.repeat(300) })).said).toHaveLength(201);
  const long = await read({ "a.yaml": HEAD.replace("name: a", `name: ${"a/".repeat(100_000)}`) });
  expect(long.said[0].length).toBeLessThan(3000);
});

test("a kustomization cannot take a file that is too large, even as data", async () => {
  const data = `[${"0,".repeat(500_000)}0]`;
  for (const kustomization of ["resources: [data.json]", "configMapGenerator: [{ name: a, files: [data.json] }]"]) {
    const { said } = await read({ "kustomization.yaml": kustomization, "data.json": data });
    expect(said).toEqual([expect.stringMatching(/^error: data.json:/)]);
  }
});
