import { describe, expect, it } from "vitest";
import { ClusterError } from "../../../src/cluster/port.ts";
import { service, workload } from "../../support/manifests.ts";
import { type Scenario, scenario } from "../../support/scenario.ts";
import { pushCommand } from "../../support/verbs.ts";

const tooLarge = () => new ClusterError(413, "RequestEntityTooLarge", "the request is too large");
const unreachable = () => new ClusterError(0, "Unreachable", "connection refused");

/** `web` has an earlier version to go back to, and `api` is in a stage that lasts two minutes. */
async function twoWorkloads(): Promise<Scenario> {
  const shop = await scenario({
    stages: [{ weight: 50, duration: "2m" }],
    objects: [workload("api:v1"), service("api")],
  });
  await shop.push("web:v2");
  await shop.settle();
  await shop.push("api:v2");
  await shop.untilStage(0, "api");
  return shop;
}

function onRecordWrite(shop: Scenario, name: string, act: () => unknown): void {
  shop.cluster.intercept = ({ object }) =>
    object?.metadata.annotations?.["belay/record"]?.endsWith(`/${name}`) && act();
}

describe("a rollback that cannot be saved", () => {
  it("is answered in the log, once, and does not hold up the abort of another workload", async () => {
    const shop = await twoWorkloads();
    onRecordWrite(shop, "web", () => Promise.reject(tooLarge()));
    await shop.command("rollback", "web");
    await shop.command("abort", "api");
    await shop.settle();
    expect([shop.log("api").at(-1), shop.pods("api")]).toEqual(["rolled-back", { "api:v1": 4 }]);
    expect(shop.entries().at(-1).message).toMatch(
      /^shop\/web: cannot rollback\n\nrollback by Operator .* failed: .*too large/,
    );

    shop.cluster.intercept = undefined;
    await shop.restartController();
    await shop.settle();
    expect([shop.log().slice(-2), shop.pods()]).toEqual([["promoted", "ignored"], { "web:v2": 4 }]);
    await shop.command("rollback", "web");
    await shop.settle();
    expect(shop.pods()).toEqual({ "web:v1": 4 });
  });

  it.each([
    ["keeps failing", () => Promise.reject(unreachable())],
    ["hangs", () => new Promise(() => {})],
  ])("does not hold up the abort of another workload while its write %s, and is not lost", async (_, fault) => {
    const shop = await twoWorkloads();
    onRecordWrite(shop, "web", fault);
    await shop.command("rollback", "web");
    await shop.command("abort", "api");
    await shop.advance("2s");
    expect(shop.status("api").phase).toBe("rolling-back");

    shop.cluster.intercept = undefined;
    shop.remote.down = true;
    await shop.restartController();
    await shop.until(() => shop.pods()["web:v1"] === 4, 120_000);
  });
});

it.each([
  ["cannot be reached", unreachable],
  ["forbids every write", () => new ClusterError(403, "Forbidden", "secrets is forbidden")],
])("an abort is carried out after a time in which the API server %s", async (_, error) => {
  const shop = await twoWorkloads();
  shop.cluster.intercept = ({ object }) => object && Promise.reject(error());
  await shop.command("abort", "api");
  await shop.advance("40s");
  shop.cluster.intercept = undefined;
  await shop.settle();
  expect([shop.log("api"), shop.pods("api")]).toEqual([["started", "stage", "rolled-back"], { "api:v1": 4 }]);
});

it("commands for one workload keep their order through an outage", async () => {
  const shop = await twoWorkloads();
  let failures = 1;
  onRecordWrite(shop, "api", () => failures-- > 0 && Promise.reject(unreachable()));
  await shop.command("pause", "api");
  await shop.command("resume", "api");
  await shop.settle();
  expect(shop.log("api")).toEqual(["started", "stage", "paused", "resumed", "promoted"]);
});

it("a command that is read before lost records have been rebuilt waits for them", async () => {
  const shop = await scenario();
  shop.killController();
  pushCommand(shop.remote, "retry", { workload: "shop/Deployment/web" });
  await shop.loseRecords();
  await shop.settle();
  expect(shop.log()).toEqual(["ignored"]);
});
