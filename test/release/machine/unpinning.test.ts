// A restart of an unpaused Deployment changes its pods' hash, which empties a Service that is still pinned to it.
import { describe, expect, it } from "vitest";
import { refOf } from "../../../src/base/object.ts";
import { scenario } from "../../support/scenario.ts";

const isPinnedToStable = (shop) => "pod-template-hash" in shop.live("Service", "web").spec.selector;

/** Fails the write that unpins the Service, kills the controller, and restarts stable while no controller runs. */
async function restartStableDuringOutage(shop): Promise<void> {
  let failed = false;
  shop.wire = async ({ method, args: [object] }, perform) => {
    const unpins = method === "apply" && object.kind === "Service" && Object.keys(object.spec.selector).length === 1;
    if (!unpins) return perform();
    failed = true;
    throw new Error("connection reset");
  };
  await shop.until(() => failed);
  await shop.advance("2s");
  shop.killController();
  const template = { metadata: { annotations: { "kubectl.kubernetes.io/restartedAt": "now" } } };
  shop.cluster.api.patch(refOf(shop.live("Deployment", "web")), { spec: { template } }, { fieldManager: "kubectl" });
  await shop.advance("1m");
  expect(shop.dropped()).toBe(0);
  shop.wire = (_, perform) => perform();
  await shop.restartController();
  await shop.settle();
  expect([shop.dropped(), shop.leftovers(), isPinnedToStable(shop)]).toEqual([0, [], false]);
  expect(shop.live("Deployment", "web").spec.paused).toBeFalsy();
}

describe("stable stays paused until its Service is unpinned", () => {
  const start = () => scenario({ stages: [50], web: { image: "web:v1-graceful" } });
  const untilCanaryDrains = (shop) => shop.until(() => shop.status().release?.stage === 0 && isPinnedToStable(shop));

  it.each([
    ["a promotion", "web:v2-graceful", "promoted"],
    ["a rollback", "web:v2-errors50-graceful", "rolled-back"],
  ])("at the end of %s", async (_, image, result) => {
    const shop = await start();
    await shop.push(image);
    await untilCanaryDrains(shop);
    await restartStableDuringOutage(shop);
    expect(shop.log().at(-1)).toBe(result);
  });

  it("when the record is lost while traffic returns to a promoted stable", async () => {
    const shop = await start();
    await shop.push("web:v2-graceful");
    await untilCanaryDrains(shop);
    await shop.loseRecords();
    const unsafe = () => isPinnedToStable(shop) && !shop.live("Deployment", "web").spec.paused;
    await shop.until(() => unsafe() || shop.leftovers().length === 0);
    expect(unsafe()).toBe(false);
  });
});
