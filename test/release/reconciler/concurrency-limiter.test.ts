import { expect, it } from "vitest";
import { ConcurrencyLimiter } from "../../../src/release/reconciler/concurrency-limiter.ts";
import { VirtualClock } from "../../../src/sandbox/clock.ts";
import { service, workload } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

function crowd(size: number) {
  const clock = new VirtualClock();
  const turnstile = new ConcurrencyLimiter(clock);
  const poked: number[] = [];
  const passers = Array.from({ length: size }, (_, index) => ({ poke: () => poked.push(index) }));
  return { clock, turnstile, poked, passers };
}

it("lets four in, and then the highest rank that has waited longest", () => {
  const { turnstile, poked, passers } = crowd(8);
  for (const [index, passer] of passers.entries()) turnstile.acquire(passer, index >= 5 ? 1 : 0);
  expect(passers.map((passer) => turnstile.hasSlotFor(passer))).toEqual([
    true,
    true,
    true,
    true,
    false,
    false,
    false,
    false,
  ]);
  turnstile.forget(passers[7]);
  for (const passer of passers.slice(0, 4)) turnstile.release(passer);
  expect(poked).toEqual([5, 6, 4]);
});

it("does not let slow ones keep the rest out, nor turn them out", async () => {
  const { clock, turnstile, poked, passers } = crowd(5);
  for (const passer of passers) turnstile.acquire(passer, 0);
  await clock.advance(2000);
  expect([poked, turnstile.hasSlotFor(passers[0])]).toEqual([[4], true]);
});

it("starts many releases a few at a time, rolls one back without a turn, and promotes the rest", async () => {
  const names = Array.from({ length: 20 }, (_, index) => `app${index}`);
  const apps = (version: number) => names.map((name) => workload(`${name}:v${version}`, { replicas: 1 }));
  const shop = await scenario({
    stages: [{ weight: 50, duration: "10s" }],
    policy: { analysis: {} },
    objects: [...apps(1), ...names.map(service)],
  });
  shop.cluster.intercept = () => new Promise((resolve) => shop.clock.after(50, resolve));
  await shop.push("web:v2");
  await shop.untilStage(0);
  await shop.commit({ put: apps(2) });
  const pending = () => names.filter((name) => shop.status(name).phase === "pending").length;
  await shop.until(() => names.some((name) => shop.status(name).phase === "progressing"));
  await shop.command("abort");
  await shop.until(() => shop.traffic()["web:v1"] === 100);
  expect(pending()).toBeGreaterThanOrEqual(8);
  await shop.settle();
  expect(names.map((name) => shop.log(name).join())).toEqual(names.map(() => "started,stage,promoted"));
  expect(shop.dropped()).toBe(0);
});
