// Real Include documents, from git to the cluster.
import { expect, it, onTestFinished } from "vitest";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import { toYaml } from "../../src/yaml/print.ts";
import { include } from "../source/units/documents.ts";
import { belayDocument, configMap, SHOP, service, workload } from "../support/manifests.ts";
import { Scenario } from "../support/scenario.ts";
import { job, runs } from "../sync/hooks/jobs.ts";

const asFile = (...documents: object[]) => documents.map(toYaml).join("---\n");
const policy = belayDocument("RolloutPolicy", "shop", {
  targets: [{ name: "web" }],
  stages: [{ weight: 50, duration: "10s" }],
});

async function shopWith(includes: object[], files: Record<string, string>) {
  const shop = new Scenario({});
  onTestFinished(() => shop.close());
  shop.reader = createSourceReader({ path: "cluster" });
  shop.remote.push({ "cluster/all.yaml": asFile(...includes), ...files });
  // Virtual time does not wait for the modules that are loaded on first use.
  await shop.reader.read(await shop.remote.connect().tree(shop.remote.tip()));
  shop.startController();
  await shop.advance("1m");
  const commit = async (changed: Record<string, string>) => {
    await shop.commit({ files: changed });
    await shop.advance("2m");
  };
  return { shop, commit };
}

const web = (image: string) => asFile(workload(image), service("web"), policy);

it("installs and releases a workload under a policy only while its Include is not suspended", async () => {
  const cluster = (suspend: boolean) => ({ "cluster/all.yaml": asFile(SHOP, include("app", { suspend })) });
  const { shop, commit } = await shopWith([], { ...cluster(true), "app/web.yaml": web("web:v1") });
  expect(shop.live("Deployment", "web")).toBeUndefined();
  await commit({ "app/web.yaml": web("web:v2") });
  expect([shop.live("Deployment", "web"), shop.live("Service", "web")]).toEqual([undefined, undefined]);
  await commit(cluster(false));
  expect(shop.pods()).toEqual({ "web:v2": 4 });
  await commit({ ...cluster(true), "app/web.yaml": web("web:v3") });
  expect(shop.pods()).toEqual({ "web:v2": 4 });
  await commit(cluster(false));
  expect(shop.pods()).toEqual({ "web:v3": 4 });
});

it("prunes a workload that has left its Include while another Include cannot be read", async () => {
  const { shop, commit } = await shopWith([SHOP, include("app"), include("broken")], { "app/web.yaml": web("web:v1") });
  await commit({ "app/web.yaml": asFile(configMap("left", {})) });
  expect([shop.live("Deployment", "web"), shop.live("Service", "web")]).toEqual([undefined, undefined]);
});

it("keeps a namespace's labels and runs no hook while its Include cannot be read, though another would create it", async () => {
  const labels = { "pod-security.kubernetes.io/enforce": "restricted" };
  const namespace = asFile({ ...SHOP, metadata: { name: "shop", labels } });
  const { shop, commit } = await shopWith(
    [include("base"), include("app", { createNamespace: true, defaultNamespace: "shop" })],
    {
      "base/shop.yaml": namespace,
      "app/all.yaml": asFile(configMap("app", {}), job("migrate", "tool:1", { "belay/hook": "before-upgrade" })),
    },
  );
  for (const text of ["a: [", namespace]) {
    await commit({ "base/shop.yaml": text });
    const live = await shop.cluster.get({ apiVersion: "v1", kind: "Namespace", name: "shop" });
    expect([live.metadata.labels, runs(shop.cluster)]).toMatchObject([labels, []]);
  }
});

it("creates a namespace for an Include although the one that declares the namespace waits for it", async () => {
  const { shop } = await shopWith(
    [
      include("operator", { createNamespace: true, defaultNamespace: "shop" }),
      include("config", { dependsOn: [{ name: "operator" }] }),
    ],
    { "operator/a.yaml": asFile(configMap("operator", {})), "config/a.yaml": asFile(SHOP, configMap("config", {})) },
  );
  expect(["operator", "config"].map((name) => shop.live("ConfigMap", name)?.metadata.name)).toEqual([
    "operator",
    "config",
  ]);
});

const held = (shop: Scenario) => shop.leading.sync().held.map(({ object, reason }) => `${object}: ${reason}`);

it("keeps the last Settings while their Include cannot be read, through a restart, and drops them once it can", async () => {
  const settings = asFile(belayDocument("Settings", "all", { prune: { enabled: false } }));
  const { shop, commit } = await shopWith([SHOP, include("base"), include("app")], {
    "base/settings.yaml": settings,
    "app/a.yaml": asFile(configMap("stays", {}), configMap("old", {})),
  });
  await commit({ "base/broken.yaml": "a: [", "app/a.yaml": asFile(configMap("stays", {})) });
  await shop.restartController();
  await shop.advance("2m");
  expect(held(shop)).toEqual([expect.stringContaining("shop/ConfigMap/old: pruning is turned off")]);
  await commit({ "base/broken.yaml": "", "base/settings.yaml": "" });
  expect(shop.live("ConfigMap", "old")).toBeUndefined();
});

it("keeps an object that has moved into an Include that cannot be read, and says why", async () => {
  const [moved, other] = [configMap("moved", {}), configMap("other", {})];
  const { shop, commit } = await shopWith([SHOP, include("from"), include("to")], {
    "from/a.yaml": asFile(configMap("stays", {}), configMap("stays-old", {}), moved),
    "to/a.yaml": asFile(other),
  });
  const { uid } = shop.live("ConfigMap", "moved").metadata;
  await commit({ "from/a.yaml": asFile(configMap("stays", {})), "to/a.yaml": `${asFile(other, moved)}a: [` });
  expect(shop.live("ConfigMap", "stays-old")).toBeUndefined();
  expect(held(shop)).toEqual([
    expect.stringMatching(/^shop\/ConfigMap\/moved: default\/Include\/to cannot be read.* to\/a.yaml still names it/),
  ]);
  await commit({ "to/a.yaml": asFile(other, moved) });
  expect([shop.live("ConfigMap", "moved").metadata.uid, held(shop)]).toEqual([uid, []]);
});

it("says that a removed Include is not pruned while another cannot be read, and prunes it on a trailer", async () => {
  const { shop, commit } = await shopWith([SHOP, include("old"), include("broken")], {
    "old/a.yaml": asFile(configMap("a", {}), configMap("b", {})),
  });
  await commit({ "cluster/all.yaml": asFile(SHOP, include("broken")) });
  expect(held(shop)).toEqual([expect.stringMatching(/^default\/Include\/old: .*its 2 objects are not deleted/)]);
  await shop.commit({ files: { README: "text" }, message: "Confirm\n\nBelay-Prune: default/Include/old" });
  await shop.advance("2m");
  expect([shop.live("ConfigMap", "a"), held(shop)]).toEqual([undefined, []]);
});

it("does not release a workload under a broader policy while its own is in an Include that cannot be read", async () => {
  const broad = belayDocument("RolloutPolicy", "all", { targets: [{ namespace: "shop" }], strategy: "rolling" });
  const app = (image: string) => ({ "app/web.yaml": asFile(workload(image), service("web")) });
  const { shop, commit } = await shopWith([SHOP, broad, include("app"), include("rules")], {
    ...app("web:v1"),
    "rules/a.yaml": asFile(policy),
  });
  await commit({ ...app("web:v2"), "rules/b.yaml": "a: [" });
  expect([shop.pods(), shop.log()]).toEqual([{ "web:v1": 4 }, []]);
  await commit({ "rules/b.yaml": "" });
  expect(shop.log()).toContain("stage");
});
