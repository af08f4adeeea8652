import { describe, expect, it } from "vitest";
import { belayDocument, service, workload } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

describe("a workload", () => {
  it("that git holds at zero gets its new version with no pod started", async () => {
    const shop = await scenario({ stages: [50], web: { replicas: 0 } });
    await shop.push("web:v2");
    await shop.settle();
    expect(shop.log()).toEqual(["started", "promoted"]);
    expect(shop.served()).toEqual({});
    expect(shop.live("Deployment", "web").spec.template.spec.containers[0].image).toBe("web:v2");
  });

  it("that gets pods again while its version waits at zero is released in stages after all", async () => {
    const objects = [workload("api:v1"), service("api")];
    const shop = await scenario({ stages: [50], policy: { group: "all" }, web: { replicas: 0 }, objects });
    await shop.commit({ put: [workload("web:v2", { replicas: 0 }), workload("api:v2")] });
    await shop.untilStage(0, "api");
    await shop.commit({ put: [workload("web:v2", { replicas: 2 })] });
    await shop.settle();
    expect(shop.log()).toEqual(["started", "superseded", "started", "stage", "promoted"]);
    expect([shop.pods(), shop.pods("api"), shop.dropped()]).toEqual([{ "web:v2": 2 }, { "api:v2": 4 }, 0]);
  });

  it("restarts no pod when its policy comes or goes", async () => {
    const shop = await scenario({ policy: null });
    const before = shop.podUids("web:v1");
    const policy = belayDocument("RolloutPolicy", "shop", { targets: [{ name: "web" }] });
    await shop.commit({ put: [policy] });
    await shop.settle();
    expect(shop.status().phase).toBe("stable");
    await shop.commit({ remove: [policy] });
    await shop.settle();
    expect(shop.status()).toBeUndefined();
    expect(shop.podUids("web:v1")).toEqual(before);
    expect(shop.dropped()).toBe(0);
  });

  it("whose policy and new version come in one commit is released under it, and reverted", async () => {
    const shop = await scenario({ policy: null });
    const policy = belayDocument("RolloutPolicy", "shop", { targets: [{ name: "web" }] });
    await shop.commit({ put: [policy, workload("web:v2-crash")] });
    await shop.settle();
    expect(shop.log()).toEqual(["started", "rolled-back"]);
    expect(shop.branchImage()).toBe("web:v1");
  });

  it("whose stable is broken takes its fix at once, and the log says that stable is degraded", async () => {
    const shop = await scenario({ stages: [50], web: { image: "web:v1-missing" } });
    await shop.push("web:v2");
    await shop.advance("15s");
    expect(shop.entries()[0].message).toContain("Stable is degraded: 0 of 4 pods are ready.");
    expect(shop.traffic()).toEqual({ "web:v2": 100 });
    await shop.settle();
    expect(shop.pods()).toEqual({ "web:v2": 4 });
  });

  it("that leaves git in mid-release loses its canary too", async () => {
    const shop = await scenario({ stages: [{ weight: 50, duration: "5m" }] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.commit({ remove: [workload("web:v2"), service("web")] });
    await shop.settle();
    expect(shop.pods()).toEqual({});
    expect(shop.leftovers()).toEqual([]);
    expect(shop.log()).toEqual(["started", "stage", "superseded"]);
  });
});
