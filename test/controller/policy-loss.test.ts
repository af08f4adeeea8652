// A commit takes a workload's policy away, by mistake or on purpose.
import { describe, expect, it } from "vitest";
import { commitVerdictOf } from "../../src/journal/commit-verdict.ts";
import { STATUS_BRANCH } from "../support/branch.ts";
import { configMap, service, workload } from "../support/manifests.ts";
import { scenario } from "../support/scenario.ts";

const files = (shop) => shop.remote.files(shop.remote.tip(STATUS_BRANCH));

function targeting(shop, ...names: string[]) {
  const policy = shop.declared("RolloutPolicy", "shop");
  policy.spec.targets = names.map((name) => ({ name }));
  return policy;
}

/** One commit mistypes the policy's target, and changes the image and the config. */
async function mistyped() {
  const web = { configMaps: ["web"] };
  const shop = await scenario({ stages: [50], web, objects: [configMap("web", { a: "1" })] });
  const policy = shop.declared("RolloutPolicy", "shop");
  const revision = await shop.commit({
    put: [targeting(shop, "wbe"), workload("web:v2", web), configMap("web", { a: "2" }), configMap("other", {})],
  });
  await shop.settle();
  return { shop, policy, revision };
}

describe("a new version that its policy no longer selects", () => {
  it("is held with its config, across commits and restarts, until the policy selects it again", async () => {
    const { shop, policy, revision } = await mistyped();
    const state = { sync: shop.leading.sync(), workloads: shop.leading.statuses() };
    const verdict = commitVerdictOf({ reach: "applied", ageOf: (one) => (one === revision ? "own" : "before") }, state);
    expect(verdict).toMatchObject({ state: "failed", reasons: [expect.stringContaining("no longer selects")] });
    expect(shop.live("ConfigMap", "other")).toBeDefined();

    await shop.edit("Deployment", "web", ({ spec }) => Object.assign(spec, { replicas: 5 }));
    await shop.settle();
    const tip = shop.remote.tip(STATUS_BRANCH);
    await shop.restartController();
    await shop.settle();
    expect([shop.pods(), shop.live("ConfigMap", "web").data]).toEqual([{ "web:v1": 5 }, { a: "1" }]);
    expect([shop.log(), shop.status().phase, shop.reverts()]).toEqual([["policy-lost"], "quarantined", []]);
    expect(shop.remote.tip(STATUS_BRANCH)).toBe(tip);

    await shop.commit({ put: [policy] });
    await shop.settle();
    expect([shop.log(), shop.pods()]).toEqual([["policy-lost", "started", "stage", "promoted"], { "web:v2": 5 }]);
  });

  it("has the warning about the target in the sync status", async () => {
    const { shop, policy } = await mistyped();
    expect(files(shop)[".belay/default/sync.yaml"]).toContain("matches no workload");
    await shop.commit({ put: [policy] });
    await shop.settle();
    expect(shop.leading.sync().warnings).toBeUndefined();
  });

  it("is released in stages by retry", async () => {
    const { shop } = await mistyped();
    await shop.command("retry");
    await shop.settle();
    expect([shop.log().slice(-3), shop.pods()]).toEqual([["started", "stage", "promoted"], { "web:v2": 4 }]);
  });

  it("is applied once the policy is deleted", async () => {
    const { shop, policy } = await mistyped();
    await shop.commit({ remove: [policy] });
    await shop.settle();
    expect([shop.pods(), shop.status()]).toEqual([{ "web:v2": 4 }, undefined]);
  });

  it("is held if it was the workload's label that changed", async () => {
    const shop = await scenario({ stages: [50], policy: { targets: [{ labels: { app: "web" } }] } });
    const web = workload("web:v2");
    await shop.commit({ put: [{ ...web, metadata: { ...web.metadata, labels: { app: "Web" } } }] });
    await shop.settle();
    expect([shop.pods(), shop.log()]).toEqual([{ "web:v1": 4 }, ["policy-lost"]]);
  });

  it("is still checked and rolled back if its release had begun", async () => {
    const shop = await scenario({ stages: [{ weight: 50, duration: "5m" }] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.commit({ put: [targeting(shop, "wbe")] });
    shop.overrideBehaviour("web:v2", { errorRate: 0.3 });
    await shop.settle();
    expect([shop.pods(), shop.branchImage()]).toEqual([{ "web:v1": 4 }, "web:v1"]);
    expect(shop.log().slice(0, 4)).toEqual(["started", "stage", "policy-lost", "rolled-back"]);
  });

  it("makes a workload that shares its changed config wait, with no revert", async () => {
    const web = { configMaps: ["both"] };
    const objects = [workload("api:v1", web), service("api"), configMap("both", { a: "1" })];
    const shop = await scenario({ stages: [50], web, objects });
    await shop.commit({ put: [targeting(shop, "api", "wbe"), configMap("both", { a: "2" })] });
    await shop.advance("10m");
    expect([shop.live("ConfigMap", "both").data, shop.status("api").phase]).toEqual([{ a: "1" }, "waiting"]);
    await shop.commit({ put: [targeting(shop, "api", "web")] });
    await shop.settle();
    expect([shop.live("ConfigMap", "both").data, shop.reverts()]).toEqual([{ a: "2" }, []]);
  });
});

it.each([
  ["is deleted", (shop) => ({ remove: [targeting(shop)] })],
  ["selects other workloads", (shop) => ({ put: [targeting(shop, "api")] })],
])("logs once that a policy %s, restarts no pod, and then applies changes directly", async (_, change) => {
  const shop = await scenario({ stages: [50] });
  const pods = shop.podUids("web:v1");
  await shop.commit(change(shop));
  await shop.settle();
  expect([shop.podUids("web:v1"), Object.keys(files(shop)).filter((path) => path.includes("/workloads/"))]).toEqual([
    pods,
    [],
  ]);
  await shop.push("web:v2");
  await shop.settle();
  expect([shop.log(), shop.pods()]).toEqual([["policy-lost"], { "web:v2": 4 }]);
});
