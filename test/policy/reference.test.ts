import { readdirSync, readFileSync } from "node:fs";
import { Ajv } from "ajv";
import { expect, test } from "vitest";
import { POLICY_PAGE, SCHEMA_FILE, withReference } from "../../scripts/reference.ts";
import { formatFinding } from "../../src/base/problem.ts";
import { jsonSchema } from "../../src/cli/output/json-schema.ts";
import { READER_EXTENSIONS } from "../../src/controller/source-reader.ts";
import { catalogOf } from "../../src/source/documents/catalog.ts";
import { isBelayDocument, readBelayDocument } from "../../src/source/documents/documents.ts";
import { parseFile } from "../../src/yaml/file.ts";
import { configMap, policy } from "../source/repository.ts";
import { belay } from "../support/cli.ts";

const text = (path: string) => readFileSync(new URL(`../../${path}`, import.meta.url), "utf8");
const accepts = new Ajv({ strict: false, validateFormats: false, code: { optimize: false } }).compile(jsonSchema());

test("the reference and the published schema are current: otherwise run npm run docs", async () => {
  expect(text(POLICY_PAGE)).toBe(withReference(text(POLICY_PAGE)));
  expect(JSON.parse(text(SCHEMA_FILE))).toEqual(JSON.parse((await belay(["schema"])).stdout));
});

test("the JSON Schema accepts shorthands and other groups' documents, and rejects mistakes", () => {
  const spec = { targets: [{}], drain: 0, after: ["staging"], stages: [{ match: { headers: { a: "b" } } }] };
  expect(accepts(policy("a", spec))).toBe(true);
  expect(accepts(configMap("a"))).toBe(true);
  expect(accepts(policy("a", { ...spec, drian: "1s" }))).toBe(false);
  expect(accepts(policy("a", { ...spec, drain: "soon" }))).toBe(false);
  expect(accepts({ ...policy("a", { type: "cloudwatch" }), kind: "MetricProvider" })).toBe(false);
});

test("every example of Belay's documents in the manual is valid", () => {
  const root = readdirSync(new URL("../..", import.meta.url)).filter((name) => name.endsWith(".md"));
  const manual = readdirSync(new URL("../../docs", import.meta.url), { recursive: true }) as string[];
  const examples = [...root, ...manual.map((name) => `docs/${name}`).filter((name) => name.endsWith(".md"))].map(
    (page) =>
      [...text(page).matchAll(/^ *```ya?ml\n(.*?)^ *```/gms)]
        .filter(([, yaml]) => yaml.includes("apiVersion: belay/v1"))
        .map(([, yaml]) => parseFile(page, Buffer.from(yaml), { keepLines: () => true })),
  );
  expect(examples.flat().length).toBeGreaterThan(0);
  for (const onPage of examples) {
    const documents = onPage.flatMap((parsed) => parsed.documents).filter(({ value }) => isBelayDocument(value));
    const read = documents.map(readBelayDocument);
    // Examples on one page may refer to each other, and may share a name.
    const together = catalogOf(
      read.flatMap((result) => ("own" in result ? [result.own] : [])),
      READER_EXTENSIONS,
    ).findings;
    const findings = [...onPage, ...read].flatMap((result) => ("findings" in result ? result.findings : []));
    findings.push(...together.filter(({ message }) => !message.includes("is also defined")));
    expect(findings.map(formatFinding)).toEqual([]);
    expect(documents.filter(({ value }) => !accepts(value))).toEqual([]);
  }
});
