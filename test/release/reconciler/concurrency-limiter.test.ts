import { expect, it } from "vitest";
import { ConcurrencyLimiter } from "../../../src/release/reconciler/concurrency-limiter.ts";
import { VirtualClock } from "../../../src/sandbox/clock.ts";
import { service, workload } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

function limiterWithWaiters(size: number) {
  const clock = new VirtualClock();
  const limiter = new ConcurrencyLimiter(clock);
  const enqueued: number[] = [];
  const waiters = Array.from({ length: size }, (_, index) => ({ enqueue: () => enqueued.push(index) }));
  return { clock, limiter, enqueued, waiters };
}

it("gives out four slots, and then serves the highest rank that has waited longest", () => {
  const { limiter, enqueued, waiters } = limiterWithWaiters(8);
  for (const [index, waiter] of waiters.entries()) limiter.acquire(waiter, index >= 5 ? 1 : 0);
  expect(waiters.map((waiter) => limiter.hasSlotFor(waiter))).toEqual([
    true,
    true,
    true,
    true,
    false,
    false,
    false,
    false,
  ]);
  limiter.forget(waiters[7]);
  for (const waiter of waiters.slice(0, 4)) limiter.giveUpSlot(waiter);
  expect(enqueued).toEqual([5, 6, 4]);
});

it("stops counting a slow holder against the limit, and lets it keep its slot", async () => {
  const { clock, limiter, enqueued, waiters } = limiterWithWaiters(5);
  for (const waiter of waiters) limiter.acquire(waiter, 0);
  await clock.advance(2000);
  expect([enqueued, limiter.hasSlotFor(waiters[0])]).toEqual([[4], true]);
});

it("starts many releases a few at a time, rolls one back without waiting for a slot, and promotes the rest", async () => {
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
