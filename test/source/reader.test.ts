import { describe, expect, test } from "vitest";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import type { Tree } from "../../src/git/port.ts";
import type { Translator } from "../../src/source/port.ts";
import { configMap, deployment, policy, read, treeOf } from "./repository.ts";

const names = ({ keys }) => keys.map((key) => key.replace(/.*\//, ""));

describe("which files are read", () => {
  test("manifests under the path, without dot-folders and what .belayignore lists", async () => {
    const source = await read(
      {
        ".belayignore": "drafts/\r\n*.tpl.yaml\r\n!keep.tpl.yaml\r\n",
        ".ops/app/A.YML": configMap("upper"),
        ".ops/app/b.json": JSON.stringify(configMap("json")),
        ".ops/app/keep.tpl.yaml": configMap("kept"),
        ".ops/app/c.tpl.yaml": "{{ broken",
        ".ops/app/c.yaml.bak": configMap("backup"),
        ".ops/app/drafts/d.yaml": configMap("draft"),
        ".ops/app/.hidden/e.yaml": configMap("hidden"),
        ".ops/app/team/.belayignore": "/f.yaml",
        ".ops/app/team/f.yaml": configMap("team"),
        ".ops/app-two/g.yaml": configMap("neighbour"),
      },
      { path: "./.ops/app/" },
    );
    expect(source.said).toEqual([]);
    expect(names(source)).toEqual(["upper", "json", "kept"]);
  });

  test("only Belay's own documents are read from policies/ at the root", async () => {
    const files = {
      "app/web.yaml": deployment("web"),
      "policies/all.yaml": [policy("all", { targets: [{}] }), configMap("stray")],
    };
    const source = await read(files, { path: "app" });
    expect(names(source)).toEqual(["web"]);
    expect(source.policies.get("apps/Deployment/default/web")?.name).toBe("all");
    expect(source.said).toEqual([
      "notice: policies/all.yaml:9: not applied: only Belay's own documents are read from policies/",
    ]);
  });

  test("a chart's files and documents that are not objects are skipped with a notice", async () => {
    const source = await read({
      "chart/Chart.yaml": "apiVersion: v2",
      "chart/templates/a.yaml": "{{",
      "package.json": "{}",
    });
    expect(source.said).toEqual([
      "notice: chart/Chart.yaml: the chart is not applied. Declare it with a HelmChart document.",
      "notice: package.json:1: skipped: the document has neither apiVersion nor kind",
    ]);
  });

  test("a path that is missing is an error, and one that leaves the repository is a usage error", async () => {
    expect((await read({ "a.yaml": configMap("a") }, { path: "apps" })).said[0]).toMatch(
      /^error: the folder apps does not exist/,
    );
    expect(() => createSourceReader({ path: "../x" })).toThrow("outside the repository");
  });

  test("symlinks are followed inside the commit, to each file once", async () => {
    const files = {
      "app/a.yaml": { link: "../shared/a.yaml" },
      "app/more": { link: "../shared" },
      "app/up": { link: ".." },
      "shared/a.yaml": configMap("a"),
      "shared/b.yaml": configMap("b"),
    };
    const source = await read(files, { path: "app" });
    expect(source.said).toEqual([]);
    expect([...source.objects.values()].map(({ at }) => at.file)).toEqual(["shared/a.yaml", "shared/b.yaml"]);
  });

  test.each(["/outside/a.yaml", "../outside.yaml", "a.yaml", "missing.yaml"])(
    "a symlink to %s is an error",
    async (link) => {
      expect((await read({ "a.yaml": { link }, "notes.md": { link } })).said).toEqual([
        expect.stringMatching(/^error: a.yaml: the symlink leads/),
      ]);
    },
  );
});

describe("objects", () => {
  test("get the default namespace unless their kind has none, and stay as written in asRead", async () => {
    const of = (apiVersion, kind, more = {}) => ({ apiVersion, kind, metadata: { name: "x", ...more } });
    const definition = {
      ...of("apiextensions.k8s.io/v1", "CustomResourceDefinition"),
      spec: { group: "a.io", scope: "Cluster", names: { kind: "Wide" } },
    };
    const files = {
      "a.yaml": [
        configMap("x"),
        of("v1", "Namespace", { namespace: "n" }),
        of("a.io/v1", "Wide"),
        of("a.io/v1", "Narrow"),
      ],
      "b.yaml": definition,
    };
    const source = await read(files, { defaultNamespace: "shop" });
    expect(source.keys.slice(0, 4)).toEqual([
      "/ConfigMap/shop/x",
      "/Namespace//x",
      "a.io/Wide//x",
      "a.io/Narrow/shop/x",
    ]);
    expect(source.objects.get("/ConfigMap/shop/x")?.asRead).toEqual(configMap("x"));
  });

  test("two definitions of one object are an error that names both, whatever their API versions", async () => {
    const second = { ...deployment("web", "web:2", { namespace: "default" }), apiVersion: "apps/v1beta2" };
    expect((await read({ "a.yaml": deployment("web"), "b.yaml": [configMap("c"), second] })).said).toEqual([
      "error: b.yaml:7: default/Deployment/web is also defined at a.yaml:1. Remove or rename one.",
    ]);
  });

  test.each([
    ["kind: Pod\nmetadata: {name: a}", "apiVersion is missing"],
    ["apiVersion: apps/v1\nkind: deployment\nmetadata: {name: a}", 'kind "deployment" is not valid'],
    ["apiVersion: v1\nkind: Pod", "metadata.name is missing"],
    ["apiVersion: v1\nkind: Pod\nmetadata: {generateName: a}", "generateName cannot be applied"],
    ["apiVersion: v1\nkind: Pod\nmetadata: {name: ../a}", 'metadata.name "../a" is not valid'],
    ["apiVersion: v1\nkind: Pod\nmetadata: {name: a, labels: {v: 1.0}}", "metadata.labels.v must be text"],
    ["apiVersion: v1\nkind: Pod\nmetadata:\n\u00a0 name: a", "no-break"],
    ["apiVersion: v1\nkind: Pod\nmetadata: {name: a, annotations: {belay/wave: soon}}", "belay/wave"],
  ])("%j is an error", async (text, message) => {
    expect((await read({ "a.yaml": text })).said).toEqual([expect.stringMatching(`^error: a.yaml:1: .*${message}`)]);
  });

  test("a number in a Secret is reported by its key, without its value", async () => {
    const { said } = await read({
      "a.yaml": "apiVersion: v1\nkind: Secret\nmetadata: {name: a}\nstringData: {pin: 90210}",
    });
    expect(said).toEqual(["warning: a.yaml:1: Secret/a: stringData.pin must be text. Put it in quotes."]);
  });
});

describe("reading again", () => {
  const files = {
    "a.yaml": [deployment("a"), configMap("a")],
    "b.yaml": deployment("b"),
    "p.yaml": policy("all", { targets: [{}] }),
  };
  const changed = { ...files, "a.yaml": [deployment("a", "a:2"), configMap("a")] };
  const watching = (tree: Tree, loaded: string[]): Tree => ({
    ...tree,
    read(paths) {
      loaded.push(...paths);
      return tree.read(paths);
    },
  });

  test("loads only what changed, and returns identical objects for the rest", async () => {
    const reader = createSourceReader();
    const loaded: string[] = [];
    const [first, second] = [await reader.read(treeOf(files)), await reader.read(watching(treeOf(changed), loaded))];
    expect(loaded).toEqual(["a.yaml"]);
    const same = [...second.objects].filter(([key, { object }]) => object === first.objects.get(key)?.object);
    expect(same.map(([key]) => key)).toEqual(["/ConfigMap/default/a", "apps/Deployment/default/b"]);
    expect(second.policies.get("apps/Deployment/default/a")).toBe(first.policies.get("apps/Deployment/default/a"));
  });

  test("a fork reads another tree without evicting its parent's cache", async () => {
    const reader = createSourceReader();
    const loaded: string[] = [];
    await reader.read(treeOf(files));
    await reader.fork().read(watching(treeOf(changed), loaded));
    await reader.read(watching(treeOf(files), loaded));
    expect(loaded).toEqual(["a.yaml"]);
  });
});

test("a translator's documents stay off the cluster, and its output is read like any file", async () => {
  const translator: Translator = {
    claims: (document) => document.kind === "Foreign",
    translate: async (documents) =>
      documents.map(({ at, namespace }) => ({
        documents: [policy("made", { targets: [{ namespace }] }), configMap("made")].map((value) => ({ value, at })),
        findings: [],
      })),
  };
  const source = await read(
    { "a.yaml": [deployment("web"), { apiVersion: "a.io/v1", kind: "Foreign" }] },
    { translators: [translator] },
  );
  expect(names(source)).toEqual(["web", "made"]);
  expect([...source.policies.values()].map(({ name }) => name)).toEqual(["made"]);
});
