import { describe, expect, it } from "vitest";
import { autoscaler } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

describe("an autoscaler", () => {
  const scaled = { web: { replicas: null }, objects: [autoscaler("web", 2, 20)] };

  it("keeps control of the replica count: the canary stops at stable's size and follows it up, never down", async () => {
    const shop = await scenario({ ...scaled, stages: [{ weight: 80, duration: "5m" }] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    expect(shop.pods()).toEqual({ "web:v1": 2, "web:v2": 2 });
    expect(shop.status().release.weight).toBe(50);
    shop.sandbox.demand.set("shop/web", 10);
    await shop.advance("1m");
    expect(shop.pods()).toEqual({ "web:v1": 10, "web:v2": 10 });
    shop.sandbox.demand.set("shop/web", 6);
    await shop.advance("1m");
    expect(shop.pods()).toEqual({ "web:v1": 6, "web:v2": 10 });
    await shop.settle();
    expect(shop.pods()).toEqual({ "web:v2": 6 });
    expect(shop.cluster.store.all("shop").filter(({ kind }) => kind === "HorizontalPodAutoscaler")).toHaveLength(1);
  });

  it("does not fail a release by asking for more pods than fit", async () => {
    const shop = await scenario({ ...scaled, stages: [{ weight: 50, duration: "10m" }], sandbox: { capacity: 6 } });
    await shop.push("web:v2");
    await shop.untilStage(0);
    shop.sandbox.demand.set("shop/web", 8);
    await shop.advance("6m");
    expect(shop.status().phase).toBe("progressing");
  });

  it("that has scaled the workload to zero is left alone, and the new version is tested on one pod", async () => {
    const shop = await scenario({ stages: [50], web: { replicas: null } });
    shop.cluster.serve({ apiVersion: "keda.sh/v1alpha1", kind: "ScaledObject" }, { namespaced: true });
    const metadata = { name: "web", namespace: "shop" };
    await shop.commit({
      put: [
        { apiVersion: "keda.sh/v1alpha1", kind: "ScaledObject", metadata, spec: { scaleTargetRef: { name: "web" } } },
      ],
    });
    await shop.cluster.patch(
      { apiVersion: "apps/v1", kind: "Deployment", ...metadata },
      { spec: { replicas: 0 } },
      { fieldManager: "keda" },
    );
    await shop.settle();
    await shop.push("web:v2-crash");
    await shop.settle();
    await shop.push("web:v3");
    await shop.settle();
    expect(shop.log()).toEqual(["started", "rolled-back", "started", "stage", "promoted"]);
    expect(shop.live("Deployment", "web").spec.replicas).toBe(0);
  });
});
