import * as fc from "fast-check";
import { expect, test } from "vitest";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import type { Source } from "../../src/source/port.ts";
import { configMap, deployment, type Files, policy, treeOf } from "./repository.ts";

const widget = (size: number) => ({ apiVersion: "x.io/v1", kind: "Widget", metadata: { name: "w" }, spec: { size } });
const definition = (scope: string) => ({
  apiVersion: "apiextensions.k8s.io/v1",
  kind: "CustomResourceDefinition",
  metadata: { name: "widgets.x.io" },
  spec: { group: "x.io", scope, names: { kind: "Widget" } },
});
const front = { labels: { tier: "front" } };

/** What each file may hold. The first is how it starts, and undefined removes it. */
const VARIANTS: Record<string, (Files[string] | undefined)[]> = {
  "web.yaml": [deployment("web"), deployment("web", "web:2"), deployment("web", "web:2", front), deployment("shop")],
  "api.yaml": [deployment("api", "api:1", front), deployment("api", "api:2"), [deployment("api"), configMap("c")]],
  "config/c.yaml": [configMap("c"), configMap("c", { a: "1" }), configMap("c", { a: 1 }), "a: [", undefined],
  "crd.yaml": [definition("Cluster"), definition("Namespaced"), configMap("crd")],
  "widget.yaml": [widget(1), widget(2), widget(3)],
  "policies/p.yaml": [policy("p", { targets: [front] }), policy("p", { targets: [{ name: "web" }] }), configMap("p")],
  ".belayignore": ["", "config/", "api.yaml"],
  "link.yaml": [undefined, undefined, { link: ".hidden/a.yaml" }, { link: ".hidden/b.yaml" }],
  ".hidden/a.yaml": [configMap("linked"), configMap("linked", { a: "1" })],
  ".hidden/b.yaml": [configMap("other")],
};

const inOrder = (source: Source) => ({ ...source, objects: [...source.objects], policies: [...source.policies] });

test("a reader that follows commits gives for each what a new reader gives, and changes no earlier result", async () => {
  const edit = fc.tuple(fc.constantFrom(...Object.keys(VARIANTS)), fc.nat(59));
  const chosen = new Map<string, number>();
  const reader = createSourceReader();
  const results: [Source, Source][] = [];
  for (const [index, [path, variant]] of fc.sample(edit, { seed: 5, numRuns: 300 }).entries()) {
    if (index % 6 === 0) chosen.clear();
    chosen.set(path, variant % VARIANTS[path].length);
    const files = Object.entries(VARIANTS).map(([name, variants]) => [name, variants[chosen.get(name) ?? 0]]);
    const tree = treeOf(Object.fromEntries(files.filter(([, content]) => content !== undefined)));
    results.push([await reader.read(tree), await createSourceReader().read(tree)]);
  }
  for (const [followed, fresh] of results) expect(inOrder(followed)).toEqual(inOrder(fresh));
});
