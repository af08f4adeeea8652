// The limits that Flux's flags and Argo CD's projects set, and the keys that Flux keeps in the cluster.
import { readFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import { LiveClusterView } from "../../src/source/cluster/view.ts";
import { configMap, deployment, type Files, read, treeOf } from "../source/repository.ts";
import { testSops } from "../source/sops.ts";
import { errorsOf } from "../source/units/documents.ts";
import { SHOP } from "../support/manifests.ts";
import { sandboxRig } from "../sync/rig.ts";
import { application, REPO } from "./argo-cd/documents.ts";
import { BOOTSTRAP, kustomization } from "./flux/documents.ts";

const OPTIONS = { path: "cluster", interpret: ["flux", "argo"], repositoryUrls: [REPO] };
const project = (name: string, namespace: string) => ({
  apiVersion: "argoproj.io/v1alpha1",
  kind: "AppProject",
  metadata: { name, namespace: "argocd" },
  spec: { sourceRepos: ["*"], destinations: [{ server: "*", namespace }] },
});

async function clusterWith(...objects: object[]) {
  const { cluster } = await sandboxRig();
  cluster.serve(project("any", "*"), { namespaced: true });
  for (const name of ["flux-system", "argocd"]) await cluster.create({ ...SHOP, metadata: { name } });
  for (const object of objects) await cluster.create(object);
  return new LiveClusterView({ cluster, namespace: "belay-system", instance: "default" });
}

function controller(...args: string[]) {
  const object = deployment("kustomize-controller", "controller:1", { namespace: "flux-system" });
  Object.assign(object.spec.template.spec.containers[0], { args });
  return object;
}

describe("the flags of Flux's controllers", () => {
  const instance = (spec: object) => ({
    apiVersion: "fluxcd.controlplane.io/v1",
    kind: "FluxInstance",
    metadata: { name: "flux", namespace: "flux-system" },
    spec,
  });
  const files = (...flux: object[]): Files => ({
    "cluster/all.yaml": [
      kustomization("platform", { serviceAccountName: "kustomize-controller" }),
      kustomization("tenant", { sourceRef: { ...BOOTSTRAP, namespace: "flux-system" } }, { namespace: "shop" }),
    ],
    "platform/a.yaml": [configMap("platform"), ...flux],
    "tenant/a.yaml": configMap("tenant"),
  });
  const applied = (source) => ["platform", "tenant"].filter((name) => source.object(`/ConfigMap/default/${name}`));

  it.each([
    [controller("--default-service-account=tenant"), "with the rights of shop/tenant"],
    [controller("--default-service-account", "tenant"), "with the rights of shop/tenant"],
    [controller("--no-cross-namespace-refs", "--log-level=info"), "spec.sourceRef names another namespace"],
    [controller("--watch-all-namespaces=false"), "is ignored by Flux"],
    [instance({ cluster: { multitenant: true } }), "with the rights of shop/default"],
    [instance({ kustomize: { patches: [{ patch: "value: --no-cross-namespace-refs=true" }] } }), "another namespace"],
  ])("fail a tenant that they limit: %#", async (flux, message) => {
    const source = await read(files(flux), OPTIONS);
    expect(errorsOf(source)[0]).toMatch(new RegExp(`cluster/all.yaml:\\d+: Kustomization tenant: .*${message}`));
    expect(applied(source)).toEqual(["platform"]);
  });

  it("limit nothing when they are off", async () => {
    const flux = controller("--watch-all-namespaces", "--no-cross-namespace-refs=false", "--default-service-account=");
    expect(applied(await read(files(flux), OPTIONS))).toEqual(["platform", "tenant"]);
  });

  it("are also read from the cluster", async () => {
    const cluster = await clusterWith(controller("--default-service-account=tenant"));
    const source = await read(files(), { ...OPTIONS, cluster });
    expect([errorsOf(source), applied(source)]).toEqual([
      [expect.stringContaining("in the cluster has")],
      ["platform"],
    ]);
  });
});

describe("an AppProject that is not under --path", () => {
  const files = (name: string) => ({
    "cluster/a.yaml": application("web", { project: name }),
    "web/a.yaml": configMap("a"),
  });

  it("gives a warning with no cluster, and fails its applications if the cluster lacks it too", async () => {
    expect((await read(files("team"), OPTIONS)).said).toEqual([expect.stringMatching(/^warning: the AppProject team/)]);
    const source = await read(files("team"), { ...OPTIONS, cluster: await clusterWith() });
    expect([source.keys, errorsOf(source)]).toEqual([[], [expect.stringContaining("nor in the cluster")]]);
  });

  it.each([
    ["team", "shop", []],
    ["team", "other", [expect.stringContaining("team in the cluster does not allow the namespace shop")]],
    ["default", "other", [expect.stringContaining("default in the cluster does not allow the namespace shop")]],
  ])("is taken from the cluster: %s, for the namespace %s", async (name, namespace, errors) => {
    const cluster = await clusterWith(project(name, namespace));
    expect(errorsOf(await read(files(name), { ...OPTIONS, cluster }))).toEqual(errors);
  });

  it("cannot be widened by its own application", async () => {
    const cluster = await clusterWith(project("team", "shop"));
    const widened = [project("team", "*"), deployment("a", "a:1", { namespace: "kube-system" })];
    const source = await read({ ...files("team"), "web/a.yaml": widened }, { ...OPTIONS, cluster });
    expect([source.keys, errorsOf(source)]).toEqual([[], [expect.stringContaining("in the cluster does not allow")]]);
  });
});

it("an application cannot leave its project through an Application in its own namespace", async () => {
  const inner = { ...application("admin"), metadata: { name: "admin", namespace: "shop" } };
  const files = {
    "cluster/a.yaml": [application("web", { project: "team" }), project("team", "shop")],
    "web/a.yaml": inner,
    "admin/a.yaml": deployment("a", "a:1", { namespace: "kube-system" }),
  };
  const source = await read(files, OPTIONS);
  expect([source.keys, errorsOf(source)]).toEqual([[], [expect.stringContaining("not allow shop/Application/admin")]]);
});

describe("a Kustomization's decryption.secretRef", () => {
  const decryption = { provider: "sops", secretRef: { name: "sops-age" } };
  const keys = (key: string) => ({
    apiVersion: "v1",
    kind: "Secret",
    metadata: { name: "sops-age", namespace: "flux-system" },
    data: { "age.agekey": Buffer.from(key).toString("base64") },
  });

  it("decrypts its files with the key in the cluster, and no other Kustomization's", async () => {
    const sops = await testSops();
    const cluster = await clusterWith(keys(readFileSync(sops.ageKeyFile, "utf8")));
    const reader = createSourceReader({ ...OPTIONS, cluster });
    const tree = treeOf({
      "cluster/a.yaml": [kustomization("apps", { decryption }), kustomization("tenant", { path: "./apps" })],
      "apps/a.yaml": await sops.yaml(configMap("a", { password: "MARKER" })),
    });
    for (const source of [await reader.read(tree), await reader.read(tree)]) {
      expect(source.objects.get("/ConfigMap/default/a").object.data).toEqual({ password: "MARKER" });
      expect([...source.units.values()].map(({ failure }) => failure)).toEqual([
        undefined,
        expect.stringContaining("Belay has no key"),
      ]);
    }
  });

  it.each([
    [[], "sops-age does not exist"],
    [[keys("-----BEGIN PGP PRIVATE KEY BLOCK-----")], "sops-age holds no age key"],
    [[keys("AGE-SECRET-KEY-1MARKER")], "holds a damaged key"],
  ])("says why it opens nothing: %#", async (objects, message) => {
    const files = {
      "cluster/a.yaml": kustomization("apps", { decryption }),
      "apps/a.yaml": await (await testSops()).yaml(configMap("a", { password: "MARKER" })),
    };
    const { said, keys } = await read(files, { ...OPTIONS, cluster: await clusterWith(...objects) });
    expect([keys, said.join()]).toEqual([[], expect.stringContaining(message)]);
    expect(said.join()).not.toContain("MARKER");
  });
});
