import { describe, expect, it } from "vitest";
import { scenario } from "../../support/scenario.ts";

const WEB = { apiVersion: "apps/v1", kind: "Deployment", namespace: "shop", name: "web" };
const BAD = { errorRate: 0.3 };

async function ship(shop, ...images: string[]) {
  for (const image of images) {
    await shop.push(image);
    await shop.settle();
  }
}

describe("a push in mid-release", () => {
  it("starts again at the first stage, with no results carried over", async () => {
    const shop = await scenario({ stages: [20, 50] });
    await shop.push("web:v2");
    await shop.untilStage(1);
    await shop.push("web:v3");
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "stage", "superseded", "started", "stage", "stage", "promoted"]);
    expect(shop.pods()).toEqual({ "web:v3": 4 });
    expect(shop.dropped()).toBe(0);
  });

  it("waits its turn under queue, where only the latest is released", async () => {
    const shop = await scenario({ stages: [50], policy: { onNewVersion: "queue" } });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.push("web:v3");
    await shop.push("web:v4");
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "promoted", "started", "stage", "promoted"]);
    expect(Object.keys(shop.served()).sort()).toEqual(["web:v1", "web:v2", "web:v4"]);
  });

  it("is never overwritten by the revert of the version before it", async () => {
    const shop = await scenario({ stages: [50], policy: { onNewVersion: "queue" } });
    await shop.push("web:v2", BAD);
    await shop.untilStage(0);
    await shop.push("web:v3");
    await shop.settle();
    expect(shop.reverts()).toEqual([]);
    expect(shop.log()).toContain("revert-blocked");
    expect(shop.pods()).toEqual({ "web:v3": 4 });
  });

  it("that brings stable back just ends the release", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await ship(shop, "web:v1");
    expect(shop.log()).toEqual(["started", "stage", "superseded"]);
    expect(shop.status()).toMatchObject({ phase: "stable", rejected: [] });
  });

  it("that the API server rejects cannot block the rollback", async () => {
    const shop = await scenario({ stages: [{ weight: 50, duration: "10m" }] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.edit("Service", "web", (web) => Object.assign(web.spec, { clusterIP: "None" }));
    shop.overrideBehaviour("web:v2", BAD);
    await shop.settle();
    expect(shop.log().at(-1)).toBe("rolled-back");
    expect(shop.dropped()).toBe(0);
  });
});

describe("a failed version", () => {
  it("stays quarantined while the branch holds it, even when stable is deleted", async () => {
    const shop = await scenario({ stages: [50], policy: { onFailure: "quarantine" } });
    await shop.push("web:v2", BAD);
    await shop.settle();
    expect(shop.status()).toMatchObject({ phase: "quarantined", wanted: { images: ["web:v2"] } });
    await shop.cluster.delete(WEB);
    await shop.commit({ files: { "README.md": "unrelated" } });
    await shop.settle();
    expect(shop.pods()).toEqual({ "web:v1": 4 });
    expect(shop.log()).toEqual(["started", "stage", "rolled-back"]);
  });

  it("gets one more release when it is committed again, and after that only by retry", async () => {
    const shop = await scenario({ stages: [50] });
    const mend = shop.overrideBehaviour("web:v2", BAD);
    await ship(shop, "web:v2", "web:v2", "web:v2");
    expect(shop.log().filter((event) => event === "started")).toHaveLength(2);
    expect(shop.reverts()).toHaveLength(2);
    expect(shop.entries().at(-1).message).toContain("only belay retry");
    mend();
    await shop.command("retry");
    await shop.settle();
    expect(shop.pods()).toEqual({ "web:v2": 4 });
    expect(shop.status().rejected).toEqual([]);
  });

  it("is reported as still on the branch when the push of its revert is rejected", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.push("web:v2", BAD);
    shop.remote.protectedBranches.add("main");
    await shop.settle();
    expect(shop.status()).toMatchObject({ phase: "quarantined", revert: { result: "proposed" } });
    expect(shop.status().message).toContain("The branch holds web:v2, but web:v1 is running.");
    expect(shop.log().at(-1)).toBe("revert-blocked");
  });
});

describe("going back", () => {
  it("to one of the last three promoted versions skips stages, approvals and windows", async () => {
    const shop = await scenario({ stages: [50] });
    await ship(shop, "web:v2", "web:v3");
    await shop.edit("RolloutPolicy", "shop", ({ spec }) =>
      Object.assign(spec, { windows: [{ cron: "0 0 1 6 *", duration: "1m" }] }),
    );
    await ship(shop, "web:v1");
    expect(shop.log().slice(6)).toEqual(["started", "promoted"]);
    expect(shop.pods()).toEqual({ "web:v1": 4 });
    expect(shop.dropped()).toBe(0);
  });

  it("forgets the abandoned versions, and reaches no further back than three", async () => {
    const shop = await scenario({ stages: [50] });
    await ship(shop, "web:v2", "web:v1", "web:v2");
    expect(shop.log().slice(3)).toEqual(["started", "promoted", "started", "stage", "promoted"]);
    await ship(shop, "web:v3", "web:v4", "web:v1");
    expect(shop.log().slice(-3)).toEqual(["started", "stage", "promoted"]);
  });
});

describe("skipping analysis", () => {
  const trailer = "Hotfix\n\nBelay-Strategy: rollout";

  it.each([
    ["never", ["started", "stage", "promoted"]],
    ["on-request", ["started", "promoted"]],
  ])("by a trailer, where the policy says %s", async (skipAnalysis, log) => {
    const shop = await scenario({ stages: [50], policy: { skipAnalysis } });
    await shop.push("web:v2", undefined, trailer);
    await shop.settle();
    expect(shop.log()).toEqual(log);
  });

  it("by an annotation counts for the change that brought it, and no later one", async () => {
    const shop = await scenario({ stages: [50], policy: { skipAnalysis: "on-request" } });
    await shop.edit("Deployment", "web", (web) => {
      web.metadata.annotations = { "belay/skip-analysis": "incident 7" };
      web.spec.template.spec.containers[0].image = "web:v2";
    });
    await shop.settle();
    await ship(shop, "web:v3");
    expect(shop.log()).toEqual(["started", "promoted", "started", "stage", "promoted"]);
  });
});

describe("a process that is killed", () => {
  it.each([
    ["good", {}, ["started", "stage", "stage", "promoted"], "web:v2"],
    ["bad", BAD, ["started", "stage", "rolled-back"], "web:v1"],
  ])("after every write of a %s release is carried on by the next", async (_, behaviour, log, image) => {
    const shop = await scenario({ stages: [20, 50] });
    await shop.push("web:v2", behaviour);
    let kills = 0;
    for (; shop.log().length < log.length; kills++) {
      const writes = shop.cluster.writes.length;
      await shop.until(() => shop.cluster.writes.length > writes || shop.log().length >= log.length);
      await shop.restartController();
    }
    await shop.settle();
    expect(kills).toBeGreaterThan(5);
    expect(shop.log()).toEqual(log);
    expect([shop.pods(), shop.branchImage()]).toEqual([{ [image]: 4 }, image]);
    expect([shop.dropped(), shop.leftovers()]).toEqual([0, []]);
  });

  it("fails no release for the time that it was down", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.push("web:v2");
    await shop.until(() => shop.status().phase === "progressing");
    shop.killController();
    await shop.advance("30m");
    shop.startController();
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "promoted"]);
  });
});

describe("with its records lost", () => {
  it.each([
    ["in a stage", (shop) => shop.live("Deployment", "web-canary")?.status?.availableReplicas],
    ["while the canary has all traffic", (shop) => shop.live("Service", "web").spec.selector["belay/track"]],
    [
      "while stable is updated",
      (shop) => shop.live("Deployment", "web").metadata.annotations?.["belay/release"] === "new",
    ],
  ])("%s, Belay clears the canary without a dropped request and ends on the branch's version", async (_, moment) => {
    const shop = await scenario({ stages: [50] });
    await shop.push("web:v2");
    await shop.until(() => moment(shop));
    await shop.loseRecords();
    await shop.settle();
    expect(shop.pods()).toEqual({ "web:v2": 4 });
    expect([shop.dropped(), shop.leftovers()]).toEqual([0, []]);
    expect(shop.live("Service", "web").spec.selector).toEqual({ app: "web" });
    expect(shop.live("Deployment", "web").spec.paused).toBeFalsy();
  });

  it("on an empty cluster, Belay rebuilds the last promoted version and keeps the failed one quarantined", async () => {
    const shop = await scenario({ stages: [50], policy: { onFailure: "quarantine" } });
    await ship(shop, "web:v2");
    await shop.push("web:v3", BAD);
    await shop.settle();
    shop.killController();
    await shop.cluster.delete({ apiVersion: "v1", kind: "Namespace", name: "shop" });
    await shop.advance("1m");
    const served = shop.served()["web:v3"];
    await shop.loseRecords();
    await shop.settle();
    expect(shop.pods()).toEqual({ "web:v2": 4 });
    expect(shop.status().phase).toBe("quarantined");
    expect(shop.served()["web:v3"]).toBe(served);
  });
});
