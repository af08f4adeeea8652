import { pino } from "pino";
import { expect, it, onTestFinished } from "vitest";
import { refOf } from "../../src/base/object.ts";
import { findActiveOwners } from "../../src/controller/former-owners.ts";
import { createSourceReader } from "../../src/controller/source-reader.ts";
import { compareWithCluster } from "../../src/plan/against-cluster.ts";
import { planOf } from "../../src/plan/plan.ts";
import { toYaml } from "../../src/yaml/print.ts";
import { application, REPO } from "../compat/argo-cd/documents.ts";
import { kustomization } from "../compat/flux/documents.ts";
import { belayDocument, configMap, SHOP, service, workload } from "../support/manifests.ts";
import { Scenario } from "../support/scenario.ts";

const TOOLS = {
  Flux: {
    owner: kustomization("apps", {}, { namespace: "shop" }),
    fieldManager: "kustomize-controller",
    marks: { labels: { "kustomize.toolkit.fluxcd.io/name": "apps" } },
    stop: { spec: { suspend: true } },
    remedy: "flux suspend kustomization apps -n shop",
  },
  "Argo CD": {
    owner: { ...application("apps"), metadata: { name: "apps", namespace: "shop" } },
    fieldManager: "argocd-controller",
    marks: { annotations: { "argocd.argoproj.io/tracking-id": "apps" } },
    stop: { spec: { syncPolicy: { automated: null } } },
    remedy: "kubectl patch applications.argoproj.io apps -n shop",
  },
};
const objects = [workload("web:v1"), service("web"), configMap("settings", { MODE: "a" })];
const asFile = (documents) => documents.map(toYaml).join("---\n");
const reader = () => createSourceReader({ path: "cluster", interpret: ["flux", "argo"], repositoryUrls: [REPO] });

/** The other tool runs the shop, from a repository that also has a policy. */
async function underTool({ owner, fieldManager, marks }) {
  const shop = new Scenario({});
  onTestFinished(() => shop.close());
  shop.reader = reader();
  shop.cluster.serve(owner, { namespaced: true });
  await shop.cluster.create(SHOP);
  await shop.cluster.create(owner);
  for (const object of objects) {
    const metadata = { ...object.metadata, ...marks, labels: { ...object.metadata.labels, ...marks.labels } };
    await shop.cluster.apply({ ...object, metadata }, { fieldManager });
  }
  await shop.advance("10s");
  const policy = belayDocument("RolloutPolicy", "shop", {
    targets: [{ name: "web" }],
    stages: [{ weight: 50, duration: "10s" }],
  });
  shop.remote.push({
    "cluster/apps.yaml": toYaml(owner),
    "apps/all.yaml": asFile(objects),
    "policies/shop.yaml": toYaml(policy),
  });
  // Virtual time does not wait for the modules that are loaded on first use.
  const source = await shop.reader.read(await shop.remote.connect().tree(shop.remote.tip()));
  await findActiveOwners(source, { cluster: shop.cluster, signal: new AbortController().signal });
  return shop;
}

it.each(Object.keys(TOOLS))("takes nothing from %s until it is stopped, and then restarts no pod", async (name) => {
  const tool = TOOLS[name];
  const shop = await underTool(tool);
  const pods = shop.podUids("web:v1");
  const instanceOf = ({ kind, metadata }) => shop.live(kind, metadata.name).metadata.labels?.["belay/instance"];
  shop.startController();
  await shop.advance("1m");
  expect(objects.map(instanceOf)).toEqual([undefined, undefined, undefined]);
  expect(shop.leading.report().progressing).toEqual([]);
  expect(shop.leading.report().waiting).toMatchObject([
    {
      reason: expect.stringContaining("does not take over its 3 objects"),
      remedy: expect.stringContaining(tool.remedy),
    },
  ]);

  await shop.cluster.patch(refOf(tool.owner), tool.stop);
  await shop.advance("15s");
  await shop.settle();
  expect(objects.map(instanceOf)).toEqual(["default", "default", "default"]);
  expect([shop.podUids("web:v1"), shop.log(), shop.leading.report().waiting]).toEqual([pods, [], []]);

  await shop.commit({ files: { "apps/all.yaml": asFile(objects.with(0, workload("web:v2"))) } });
  await shop.settle();
  expect([shop.traffic(), shop.log().at(-1)]).toEqual([{ "web:v2": 100 }, "promoted"]);
});

it.each(Object.keys(TOOLS))(
  "plans no change for what %s has applied, but shows a field that would go",
  async (name) => {
    const shop = await underTool(TOOLS[name]);
    const { signal } = new AbortController();
    const changes = async () => {
      const source = await reader().read(await shop.remote.connect().tree(shop.remote.tip()));
      const home = { cluster: shop.cluster, namespace: "belay-system", instance: "default" };
      const plan = await planOf(
        source,
        await compareWithCluster(source, { home, log: pino({ enabled: false }), signal }),
      );
      return [
        ...plan.refused,
        ...plan.releases,
        ...plan.changes.flatMap(({ fields }) => fields.map(({ path }) => path)),
      ];
    };
    expect(await changes()).toEqual([]);
    shop.remote.push({ "apps/all.yaml": asFile(objects.with(2, configMap("settings", { OTHER: "b" }))) });
    expect(await changes()).toEqual(["data.MODE", "data.OTHER"]);
  },
);

it("keeps a workload and its policy while the Kustomization that holds them fails, and syncs the others", async () => {
  const shop = await underTool(TOOLS.Flux);
  await shop.cluster.patch(refOf(TOOLS.Flux.owner), TOOLS.Flux.stop);
  shop.startController();
  await shop.settle();
  const pods = shop.podUids("web:v1");
  const more = { "cluster/more.yaml": toYaml(kustomization("more")), "more/a.yaml": toYaml(configMap("more", {})) };
  await shop.commit({ files: { ...more, "apps/all.yaml": "a: [" } });
  await shop.advance("5m");
  expect([shop.podUids("web:v1"), shop.log(), shop.dropped()]).toEqual([pods, [], 0]);
  expect(["settings", "more"].map((one) => shop.live("ConfigMap", one)?.metadata.name)).toEqual(["settings", "more"]);
  expect(shop.leading.report().refused).toMatchObject([{ object: "shop/Kustomization/apps" }]);
});

it("says when Flux has been resumed after the takeover, until it is suspended again", async () => {
  const { owner, stop } = TOOLS.Flux;
  const shop = await underTool(TOOLS.Flux);
  await shop.cluster.patch(refOf(owner), stop);
  shop.startController();
  await shop.settle();
  await shop.cluster.patch(refOf(owner), { spec: { suspend: false } });
  await shop.commit({ files: { README: "text" } });
  await shop.advance("15s");
  expect(shop.leading.report().waiting).toMatchObject([{ reason: expect.stringContaining("it is active again") }]);
  await shop.cluster.patch(refOf(owner), stop);
  await shop.advance("15s");
  expect(shop.leading.report().waiting).toEqual([]);
});
