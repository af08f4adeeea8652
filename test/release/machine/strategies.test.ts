import { describe, expect, it } from "vitest";
import { httpRoute } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

const V1 = "web:v1-graceful";
const V2 = "web:v2-graceful";
const BAD = { errorRate: 0.3 };

describe("blue-green", () => {
  const policy = { strategy: "blue-green" };

  it("previews at full size with no traffic, switches once, and keeps the old pods for keepOld", async () => {
    const shop = await scenario({ policy });
    await shop.push("web:v2");
    await shop.untilStage(0);
    expect([shop.pods(), shop.traffic()]).toEqual([{ "web:v1": 4, "web:v2": 4 }, { "web:v1": 100 }]);
    await shop.until(() => shop.traffic()["web:v2"]);
    expect(shop.traffic()).toEqual({ "web:v2": 100 });
    await shop.advance("28s");
    expect(shop.pods()["web:v1"]).toBe(4);
    await shop.settle();
    expect([shop.pods(), shop.dropped()]).toEqual([{ "web:v2": 4 }, 0]);
  });

  it("switches back to the very same pods when the new version fails under traffic", async () => {
    const shop = await scenario({ policy });
    const before = shop.sandbox.pods("shop").map((pod) => pod.metadata.uid);
    await shop.push("web:v2", BAD);
    await shop.settle();
    expect(shop.entries().at(-1).subject).toBe("shop/web: roll back web:v2 at 100%");
    expect(shop.sandbox.pods("shop").map((pod) => pod.metadata.uid)).toEqual(before);
    expect(shop.dropped()).toBe(0);
  });
});

describe.each(["Deployment", "StatefulSet", "DaemonSet"] as const)("a %s, rolling", (kind) => {
  const options = {
    stages: [25, 50],
    web: { kind, image: V1 },
    policy: { strategy: "rolling" },
    sandbox: { nodes: 4 },
  };

  it("replaces its own pods in exact batches, and never gets a canary", async () => {
    const shop = await scenario(options);
    await shop.push(V2);
    for (const count of [1, 2]) {
      await shop.untilStage(count - 1);
      await shop.advance("10s");
      expect(shop.pods()).toEqual({ [V1]: 4 - count, [V2]: count });
      expect(shop.leftovers()).toEqual([]);
    }
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "stage", "promoted"]);
    expect([shop.pods(), shop.dropped()]).toEqual([{ [V2]: 4 }, 0]);
    const { spec } = shop.live(kind, "web");
    expect([spec.minReadySeconds ?? 0, spec.updateStrategy?.rollingUpdate?.partition ?? 0]).toEqual([0, 0]);
  });

  it.each([`${V2}-errors30`, `${V2}-crash`, `${V2}-missing`])("rolls back %s, and reverts it", async (image) => {
    const shop = await scenario(options);
    await shop.push(image);
    await shop.settle();
    expect(shop.log().at(-1)).toBe("rolled-back");
    expect([shop.pods(), shop.sandbox.pods("shop").length, shop.branchImage()]).toEqual([{ [V1]: 4 }, 4, V1]);
  });

  it("takes a fix when every pod is broken", async () => {
    const shop = await scenario({ ...options, web: { kind, image: "web:v1-missing" } });
    await shop.push(V2);
    await shop.settle();
    expect([shop.log().at(-1), shop.pods()]).toEqual(["promoted", { [V2]: 4 }]);
  });

  it("goes back to the promoted version, not the staged one, when its record is lost", async () => {
    const shop = await scenario(options);
    await shop.push(`${V2}-errors30`);
    await shop.untilStage(0);
    await shop.loseRecords();
    await shop.settle();
    expect([shop.pods(), shop.branchImage()]).toEqual([{ [V1]: 4 }, V1]);
  });
});

it("a rolling Deployment keeps to its own surge and unavailability", async () => {
  const spec = { strategy: { rollingUpdate: { maxSurge: 1, maxUnavailable: 0 } } };
  const shop = await scenario({
    stages: [50, 100],
    web: { image: V1, replicas: 6, spec },
    policy: { strategy: "rolling" },
  });
  await shop.push(V2);
  const [ready, present] = [new Set<number>(), new Set<number>()];
  await shop.until(() => {
    ready.add(Object.values(shop.pods()).reduce((sum, count) => sum + count, 0));
    present.add(shop.sandbox.pods("shop").filter((pod) => !pod.metadata.deletionTimestamp).length);
    return shop.log().includes("promoted");
  });
  expect([Math.min(...ready), Math.max(...present)]).toEqual([6, 7]);
});

describe("recreate", () => {
  const volume = { name: "data", persistentVolumeClaim: { claimName: "data" } };
  const claim = {
    apiVersion: "v1",
    kind: "PersistentVolumeClaim",
    metadata: { name: "data", namespace: "shop" },
    spec: { accessModes: ["ReadWriteOnce"] },
  };

  it("is what auto picks for a volume that only one node can mount, and never runs two versions", async () => {
    const shop = await scenario({ web: { replicas: 1 }, objects: [claim] });
    await shop.edit("Deployment", "web", ({ spec: { template } }) => {
      template.spec.volumes = [volume];
      template.spec.containers[0].image = "web:v2";
    });
    let most = 0;
    await shop.until(() => {
      most = Math.max(most, shop.sandbox.pods("shop").length);
      return shop.log().includes("promoted");
    });
    expect(shop.entries()[0].message).toContain("strategy recreate");
    expect([most, shop.pods()]).toEqual([1, { "web:v2": 1 }]);
  });

  it("brings the old version back when the new one fails", async () => {
    const shop = await scenario({ policy: { strategy: "recreate" } });
    await shop.push("web:v2", BAD);
    await shop.settle();
    expect([shop.log().at(-1), shop.pods(), shop.branchImage()]).toEqual(["rolled-back", { "web:v1": 4 }, "web:v1"]);
  });
});

describe("a router", () => {
  const routed = (traffic = {}) => ({
    objects: [httpRoute("web")],
    policy: { traffic: { router: "gateway-api", ...traffic } },
  });

  it("gives exact weights whatever the pod counts, and the route ends as git has it", async () => {
    const shop = await scenario({ ...routed(), stages: [5, 60] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    expect([shop.traffic(), shop.pods()]).toEqual([
      { "web:v1": 95, "web:v2": 5 },
      { "web:v1": 4, "web:v2": 1 },
    ]);
    await shop.untilStage(1);
    expect([shop.traffic(), shop.pods()]).toEqual([
      { "web:v1": 40, "web:v2": 60 },
      { "web:v1": 4, "web:v2": 3 },
    ]);
    await shop.settle();
    expect(shop.live("HTTPRoute", "web").spec).toEqual(httpRoute("web").spec);
    expect([shop.dropped(), shop.leftovers()]).toEqual([0, []]);
  });

  it("takes traffic off a canary that has no ready pod, without waiting for the deadline", async () => {
    const shop = await scenario({ ...routed(), stages: [{ weight: 20, duration: "5m" }] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    shop.overrideBehaviour("web:v2", { neverReady: true });
    await shop.advance("3s");
    expect(shop.traffic()).toEqual({ "web:v1": 100 });
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "rolled-back"]);
  });

  it("returns traffic in steps after promotion", async () => {
    const shop = await scenario({ ...routed({ handback: { step: 40 } }), stages: [50] });
    await shop.push("web:v2");
    const weights = [];
    await shop.until(() => {
      const weight = shop.live("HTTPRoute", "web").spec.rules[0].backendRefs[1]?.weight;
      if (weight !== undefined && weight !== weights.at(-1)) weights.push(weight);
      return shop.log().includes("promoted");
    });
    expect(weights).toEqual([0, 50, 100, 60, 20, 0]);
  });
});

describe("probation", () => {
  const options = { stages: [50], policy: { probation: "10m" } };

  it("ends quietly when the version stays well", async () => {
    const shop = await scenario(options);
    await shop.push("web:v2");
    await shop.untilPhase("probation");
    await shop.settle();
    expect([shop.log(), shop.status().phase]).toEqual([["started", "stage", "promoted", "probation-passed"], "stable"]);
  });

  it.each([
    ["failing metrics", BAD],
    ["pods that stay down", { neverReady: true }],
  ])("ends in a rollback and a revert on %s", async (_, behaviour) => {
    const shop = await scenario(options);
    await shop.push("web:v2");
    await shop.untilPhase("probation");
    await shop.advance("1m");
    shop.overrideBehaviour("web:v2", behaviour);
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "promoted", "rolled-back"]);
    expect([shop.pods(), shop.branchImage()]).toEqual([{ "web:v1": 4 }, "web:v1"]);
  });
});

it("a rolling release whose pods are all new survives a restart by hand", async () => {
  const web = { image: "web:v1-graceful" };
  const shop = await scenario({ stages: [50, 100], policy: { strategy: "rolling" }, web });
  await shop.push("web:v2-graceful");
  await shop.untilStage(1);
  await shop.advance("5s");
  const template = { metadata: { annotations: { "kubectl.kubernetes.io/restartedAt": "now" } } };
  const ref = { apiVersion: "apps/v1", kind: "Deployment", namespace: "shop", name: "web" };
  shop.cluster.api.patch(ref, { spec: { template } }, { fieldManager: "kubectl-rollout" });
  await shop.settle();
  expect([shop.log().at(-1), shop.pods(), shop.dropped()]).toEqual(["promoted", { "web:v2-graceful": 4 }, 0]);
});
