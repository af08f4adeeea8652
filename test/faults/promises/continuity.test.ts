import { expect, test } from "vitest";
import { sleep } from "../../../src/base/clock.ts";
import { STATUS_BRANCH } from "../../support/branch.ts";
import { scenario } from "../../support/scenario.ts";
import { missingEntries } from "./continuity.ts";

test("a command whose answer was lost with the records is answered again, and only the first answer is missing", async () => {
  const shop = await scenario();
  const saved = [];
  const collectEntries = () => shop.process.controller.subscribe({ entry: (entry) => saved.push(entry) });
  collectEntries();
  shop.wire = (call, perform) => (call.method === "push" ? new Promise(() => {}) : perform());
  await shop.command("retry");
  await shop.until(() => saved.length === 1);
  expect(shop.log()).toEqual([]);

  // The new process reads the command only after it has rebuilt the workload's record.
  shop.wire = async (call, perform) => {
    if (call.method === "history" && call.args[0] === shop.remote.tip(STATUS_BRANCH)) await sleep(shop.clock, 1000);
    return perform();
  };
  const restarted = shop.loseRecords();
  collectEntries();
  await restarted;
  await shop.settle();

  expect(saved.map(({ subject }) => subject)).toEqual(["shop/web: ignore retry", "shop/web: ignore retry"]);
  expect(shop.log()).toEqual(["ignored"]);
  expect(missingEntries(saved, shop.remote)).toEqual([saved[0]]);
});
