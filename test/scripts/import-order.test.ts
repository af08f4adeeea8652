import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { checkImportOrder, LAYERS } from "../../scripts/import-order.ts";

const check = (files: Record<string, string>) => checkImportOrder(new Map(Object.entries(files)));

it("allows imports of lower folders, and between a folder and its subfolders", () => {
  expect(
    check({
      "sync/engine.ts": 'import "../base/log.ts";\nimport { a } from "./apply/a.ts";',
      "sync/apply/a.ts": 'import type { Port } from "../port.ts";\nimport { b } from "../health/b.ts";',
    }),
  ).toEqual([]);
});

it.each([
  ["a value", 'import { a } from "../release/a.ts";'],
  ["a type", 'import type { A } from "../release/a.ts";'],
  ["a re-export", 'export * from "../release/a.ts";'],
  ["a dynamic import", 'await import("../release/a.ts");'],
  ["an import for its effects", 'import "../release/a.ts";'],
])("names the line that takes %s from a higher folder", (_, line) => {
  expect(check({ "sync/engine.ts": `// First line.\n${line}` })).toEqual([
    "src/sync/engine.ts:2 imports src/release/a.ts, but sync/ may import only the folders below it",
  ]);
});

it("rejects an import between two folders of one layer", () => {
  expect(check({ "analysis/a.ts": 'import "../traffic/b.ts";' })).toHaveLength(1);
});

it("names each import of a cycle between subfolders", () => {
  expect(
    check({
      "sync/apply/a.ts": 'import "../drift/b.ts";',
      "sync/drift/other.ts": 'import "../prune/deep/c.ts";',
      "sync/prune/d.ts": 'import "../apply/e.ts";',
    }),
  ).toEqual([
    [
      "these imports make a cycle of folders:",
      "  src/sync/apply/a.ts:1 imports src/sync/drift/b.ts",
      "  src/sync/drift/other.ts:1 imports src/sync/prune/deep/c.ts",
      "  src/sync/prune/d.ts:1 imports src/sync/apply/e.ts",
    ].join("\n"),
  ]);
});

it("asks for a new folder to be given a place", () => {
  expect(check({ "extras/a.ts": "" })).toEqual(["src/extras is not in LAYERS, in scripts/import-order.ts"]);
});

it("lists the folders in the order of docs/architecture.md", () => {
  const page = readFileSync(new URL("../../docs/architecture.md", import.meta.url), "utf8");
  const rows = [...page.matchAll(/^\| (\d+) +\| `(\w+)\/`/gm)].map(([, layer, folder]) => [Number(layer), folder]);
  expect(rows).toEqual(LAYERS.flatMap((folders, index) => folders.map((folder) => [index + 1, folder])));
});
