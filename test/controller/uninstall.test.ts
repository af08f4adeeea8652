import { expect, test } from "vitest";
import { resolveSettings } from "../../src/controller/settings.ts";
import { uninstall } from "../../src/controller/uninstall.ts";
import { type Scenario, scenario } from "../support/scenario.ts";
import { portsOf } from "./shop.ts";

const run = (shop: Scenario, ports = {}, settings = {}) =>
  shop.clock.run(
    uninstall({ ...portsOf(shop), ...ports }, resolveSettings(settings), {
      timeoutMs: 600_000,
      signal: new AbortController().signal,
    }),
  );

const own = (shop: Scenario) => shop.cluster.store.all("belay-system").filter(({ kind }) => /Secret|Lease/.test(kind));
const stablePods = (shop: Scenario) =>
  shop.sandbox
    .pods("shop")
    .flatMap(({ metadata, spec }) => (spec.containers[0].image === "web:v1" ? metadata.uid : []));

test.each(["canary", "blue-green"])(
  "a %s release ends on stable, and only Belay's own objects go",
  async (strategy) => {
    const stages = [{ weight: strategy === "canary" ? 25 : 0, approval: true }];
    const shop = await scenario({ policy: { strategy, stages }, settings: { lease: undefined } });
    const pods = stablePods(shop);
    await shop.push("web:v2");
    await shop.untilPhase("waiting");
    await shop.clock.run(shop.process.stop());

    expect(await run(shop)).toEqual({ found: true, differing: ["shop/Deployment/web"], lostEntries: 0 });
    await shop.advance("1m");
    expect(shop.traffic()).toEqual({ "web:v1": 100 });
    expect(stablePods(shop)).toEqual(pods);
    expect(shop.live("Service", "web").spec.selector).toEqual({ app: "web" });
    expect(shop.live("Deployment", "web").spec.paused).toBeFalsy();
    expect([...shop.leftovers(), ...own(shop)]).toEqual([]);
    expect(
      shop
        .entries()
        .map(({ message }) => message)
        .join(),
    ).toMatch(/Belay is being removed/);
    expect(shop.dropped()).toBe(0);
  },
);

test("uninstall fails while a controller is running", async () => {
  const shop = await scenario({ settings: { lease: undefined } });
  const before = own(shop).length;
  await expect(run(shop)).rejects.toThrow("belay-1 is running");
  expect(own(shop)).toHaveLength(before);
});

test("uninstall leaves another instance alone", async () => {
  const shop = await scenario();
  const before = own(shop);
  expect(await run(shop, {}, { instance: "other" })).toMatchObject({ found: false });
  expect(own(shop)).toEqual(before);
});

test("the records stay while the log cannot be pushed, unless no repository is named", async () => {
  const shop = await scenario({ stages: [50] });
  await shop.push("web:v2");
  await shop.untilStage(0);
  shop.killController();
  shop.remote.down = true;
  await expect(run(shop)).rejects.toThrow();
  expect(own(shop)).not.toEqual([]);
  expect((await run(shop, { repository: undefined })).lostEntries).toBeGreaterThan(0);
  expect(own(shop)).toEqual([]);
});
