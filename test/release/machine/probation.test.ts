// A probation whose metrics have no data.
import { expect, it } from "vitest";
import { scenario } from "../../support/scenario.ts";

async function onProbation(then: string, { timeout = "5m" } = {}) {
  const metrics = [{ name: "request-success-rate", min: 99, window: "20s" }];
  const noData = { timeout, then };
  const shop = await scenario({
    stages: [50],
    policy: { probation: "2m", analysis: { interval: "5s", metrics, noData } },
  });
  await shop.push("web:v2");
  await shop.untilPhase("probation");
  shop.metricsDown = true;
  return shop;
}

it("outlasts its time, says why, and rolls a bad version back once data returns", async () => {
  const shop = await onProbation("fail");
  shop.overrideBehaviour("web:v2", { errorRate: 0.9 });
  await shop.advance("4m");
  expect(shop.status()).toMatchObject({ phase: "probation", release: { waitingFor: { gate: "data" } } });
  expect(shop.log().at(-1)).toBe("waiting");
  shop.metricsDown = false;
  await shop.settle();
  expect(shop.log()).not.toContain("probation-passed");
  expect([shop.traffic(), shop.branchImage()]).toEqual([{ "web:v1": 100 }, "web:v1"]);
});

it("passes a good version once data returns", async () => {
  const shop = await onProbation("fail");
  await shop.advance("3m");
  expect(shop.log()).not.toContain("probation-passed");
  shop.metricsDown = false;
  await shop.settle();
  expect(shop.log().at(-1)).toBe("probation-passed");
});

it("fails at the timeout, across a restart", async () => {
  const shop = await onProbation("fail");
  await shop.advance("3m");
  await shop.restartController();
  await shop.settle();
  expect(shop.log()).not.toContain("probation-passed");
  expect(shop.status().last.reason).toContain("no verdict for 5m");
  expect([shop.traffic(), shop.branchImage()]).toEqual([{ "web:v1": 100 }, "web:v1"]);
});

it("passes only at the timeout, if the policy says pass", async () => {
  const shop = await onProbation("pass");
  await shop.advance("4m");
  expect(shop.log()).not.toContain("probation-passed");
  await shop.settle();
  expect(shop.log().at(-1)).toBe("probation-passed");
});

it.each([
  ["resume", "probation-passed", "web:v2"],
  ["abort", "rolled-back", "web:v1"],
] as const)("is suspended if the policy says so, until belay %s", async (verb, event, image) => {
  const shop = await onProbation("suspend", { timeout: "1m" });
  await shop.advance("10m");
  expect([shop.status().phase, shop.log().at(-1)]).toEqual(["suspended", "suspended"]);
  shop.metricsDown = false;
  await shop.command(verb);
  await shop.settle();
  expect([shop.log().at(-1), shop.traffic()]).toEqual([event, { [image]: 100 }]);
});

it("gives way to a new version while it is suspended", async () => {
  const shop = await onProbation("suspend", { timeout: "1m" });
  await shop.untilPhase("suspended");
  shop.metricsDown = false;
  await shop.push("web:v3");
  await shop.settle();
  expect(shop.traffic()).toEqual({ "web:v3": 100 });
});

it("does not pass on too few requests", async () => {
  const metrics = [{ name: "request-errors", compare: { minRequests: 1e9 } }];
  const policy = { probation: "2m", skipAnalysis: "always", analysis: { interval: "5s", metrics } };
  const shop = await scenario({ policy });
  await shop.push("web:v2");
  await shop.settle();
  expect(shop.log()).toEqual(["started", "promoted", "waiting", "rolled-back"]);
});
