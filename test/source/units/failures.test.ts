// What an error in one unit does to the rest of the commit.
import { describe, expect, it } from "vitest";
import { rejectsCommit } from "../../../src/source/findings.ts";
import { belayDocument } from "../../support/manifests.ts";
import { configMap, deployment, type Files, policy, read } from "../repository.ts";
import { include } from "./documents.ts";

async function readUnits(files: Files) {
  const units = { "cluster/units.yaml": [include("a"), include("b")], "a/a.yaml": configMap("a") };
  const source = await read({ ...units, "b/b.yaml": configMap("b"), ...files }, { path: "cluster" });
  const failed = [...source.units.values()].filter(({ failure }) => failure).map(({ id }) => id.split("/")[2]);
  return { ...source, failed, isRejected: source.findings.some(rejectsCommit) };
}

const forWeb = (name: string, spec: object = {}) => policy(name, { targets: [{ name: "web" }], ...spec });
const provider = (spec: object = {}) =>
  belayDocument("MetricProvider", "main", { type: "prometheus", address: "http://prometheus.invalid", ...spec });
const usesProvider = forWeb("web", { analysis: { metrics: [{ name: "up", provider: "main", query: "up", min: 1 }] } });
const web = deployment("web");

describe("an error in Belay's own documents", () => {
  it.each<[string, Files, string[]]>([
    ["an invalid provider", { "a/p.yaml": provider({ type: "promethues" }) }, ["a"]],
    ["a policy that names no provider", { "a/p.yaml": usesProvider }, ["a"]],
    ["a provider that is also outside the units", { "a/p.yaml": provider(), "cluster/p.yaml": provider() }, ["a"]],
    ["a provider that two units define", { "a/p.yaml": provider(), "b/p.yaml": provider() }, ["a", "b"]],
    ["two policies for its workload", { "a/w.yaml": web, "policies/p.yaml": [forWeb("x"), forWeb("y")] }, ["a"]],
    ["its policy, which ties with another", { "cluster/w.yaml": [web, forWeb("x")], "a/p.yaml": forWeb("y") }, ["a"]],
    [
      "a policy whose provider has failed",
      { "a/p.yaml": provider({ type: "x" }), "b/p.yaml": usesProvider },
      ["a", "b"],
    ],
  ])("fails only the unit with %s", async (_, files, failed) => {
    const source = await readUnits(files);
    expect([source.failed, source.isRejected]).toEqual([failed, false]);
    expect(["a", "b"].filter((name) => !source.object(`/ConfigMap/default/${name}`))).toEqual(failed);
  });

  it("leaves out a policy whose provider may be in a unit that has failed", async () => {
    const source = await readUnits({ "cluster/w.yaml": [web, usesProvider], "a/p.yaml": provider({ type: "x" }) });
    expect([source.failed, source.isRejected, source.policies.size]).toEqual([["a"], false, 0]);
  });

  it("rejects the commit if it lies outside the units, although one has failed", async () => {
    const source = await readUnits({ "cluster/p.yaml": provider({ type: "x" }), "a/broken.yaml": "a: [" });
    expect(source.isRejected).toBe(true);
  });
});

describe("while a unit cannot be read", () => {
  const chart = { apiVersion: "belay/v1", kind: "HelmChart", metadata: { name: "cache" }, spec: { chart: "/c" } };

  it.each([
    ["Deployment", "web", "bases/web.yaml"],
    ["Deployment", "prod-web-eu", "bases/web.yaml"],
    ["ConfigMap", "env-6h4kt8f2cd", "bases/kustomization.yaml"],
    ["StatefulSet", "cache-master", "bases/chart.yaml"],
    ["Service", "web", undefined],
    ["ConfigMap", "b-old", undefined],
  ])("the %s %s may come from %s", async (kind, name, file) => {
    const { findManifest } = await readUnits({
      "a/broken.yaml": "a: [",
      "bases/web.yaml": web,
      "bases/chart.yaml": chart,
      "bases/kustomization.yaml": "configMapGenerator: [{ name: env }]",
    });
    expect(findManifest({ apiVersion: "v1", kind, namespace: "shop", name })).toBe(file);
  });
});
