import { expect, test } from "vitest";
import { sleep } from "../../src/base/clock.ts";
import { filesOf } from "../support/branch.ts";
import { configMap, SHOP } from "../support/manifests.ts";
import { freshShop } from "./shop.ts";

/** Makes matching calls answer a second late, and returns the calls in the order in which they start and end. */
function slowDown(shop: ReturnType<typeof freshShop>, slow: RegExp): string[] {
  const calls: string[] = [];
  shop.wire = async ({ method, args }, perform) => {
    const call = `${method} ${args[0]?.kind ?? args[0]}`;
    calls.push(call);
    const result = await perform();
    if (slow.test(call)) await sleep(shop.clock, 1000);
    calls.push(`ended ${call}`);
    return result;
  };
  return calls;
}

test("a new instance reads from the cluster while it clones, and writes only afterwards", async () => {
  const shop = freshShop(filesOf([SHOP]));
  const calls = slowDown(shop, /^fetch main/);
  shop.startController();
  await shop.advance("500ms");
  expect(calls).toEqual(expect.arrayContaining(["fetch main", "ended describe Lease", "ended get Namespace"]));
  expect(calls).not.toContain("ended fetch main");
  expect(shop.cluster.writes).toEqual([]);
  await shop.until(() => shop.leading?.sync()?.state === "synced");
});

test("a restarted instance clones while it takes the Lease, and a standby does not clone", async () => {
  const shop = freshShop(filesOf([SHOP]));
  const first = shop.startController();
  await shop.settle();
  first.host.kill();
  const calls = slowDown(shop, /^update Lease/);
  const { controller } = shop.startController();
  await shop.advance("5s");
  expect(calls).not.toContain("fetch main");
  await shop.until(() => controller.leading() !== undefined);
  expect(calls.slice(0, calls.indexOf("ended update Lease"))).toContain("ended fetch main");
});

test("a push webhook that arrives during the first clone is not lost", async () => {
  const shop = freshShop(filesOf([SHOP]));
  slowDown(shop, /^fetch main/);
  const { controller } = shop.startController();
  await shop.advance("500ms");
  shop.remote.push(filesOf([configMap("notes", { a: "1" })]));
  controller.pollNow();
  await shop.advance("5s");
  expect(shop.live("ConfigMap", "notes")).toBeDefined();
});
