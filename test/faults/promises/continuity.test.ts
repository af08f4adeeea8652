import { expect, test } from "vitest";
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

  shop.wire = (_, perform) => perform();
  const restarted = shop.loseRecords();
  collectEntries();
  await restarted;
  await shop.settle();

  expect(saved.map(({ subject }) => subject)).toEqual(["shop/web: ignore retry", "shop/web: ignore retry"]);
  expect(shop.log()).toEqual(["ignored"]);
  expect(missingEntries(saved, shop.remote)).toEqual([saved[0]]);
});
