import { expect, test } from "vitest";
import { sleep } from "../../src/base/clock.ts";
import { WorkQueue, type WorkQueueOptions } from "../../src/base/work-queue.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";

/** A queue whose runs take `runMs`, and fail while their key is in `failing`. `runs` lists `key@startMs`. */
function rig({ runMs = 0, ...options }: Partial<WorkQueueOptions<string>> & { runMs?: number } = {}) {
  const clock = new VirtualClock();
  const startMs = clock.now();
  const stop = new AbortController();
  const [runs, errors, failing] = [[] as string[], [] as string[], new Set<string>()];
  const queue = new WorkQueue<string>({
    clock,
    signal: stop.signal,
    backoff: { firstMs: 100, maxMs: 400 },
    async process(key) {
      runs.push(`${key}@${clock.now() - startMs}`);
      if (runMs > 0) await sleep(clock, runMs);
      if (failing.has(key)) throw new Error("broken");
    },
    onError: (error, key) => errors.push(`${key}: ${(error as Error).message}`),
    ...options,
  });
  return { queue, clock, stop, runs, errors, failing, pass: (ms: number) => clock.run(sleep(clock, ms)) };
}

test("a key that is enqueued many times runs once, and never inside the call", async () => {
  const { queue, runs, pass } = rig();
  for (const key of ["a", "b", "a", "a"]) queue.enqueue(key);
  expect([runs, queue.isActive("a")]).toEqual([[], true]);
  await pass(1000);
  expect([runs, queue.isActive("a")]).toEqual([["a@0", "b@0"], false]);
});

test("a key that is enqueued while it runs is run once more afterwards, and does not hold up other keys", async () => {
  const idle: string[] = [];
  const { queue, runs, pass } = rig({ runMs: 50, onIdle: (key) => idle.push(key) });
  queue.enqueue("a");
  await pass(10);
  for (const key of ["a", "a", "b"]) queue.enqueue(key);
  await pass(1000);
  expect(runs).toEqual(["a@0", "b@10", "a@50"]);
  expect(idle).toEqual(["b", "a"]);
});

test("no more keys run at once than the limit, oldest first", async () => {
  const { queue, runs, pass } = rig({ runMs: 50, concurrency: 2 });
  for (const key of "abcde") queue.enqueue(key);
  await pass(1000);
  expect(runs).toEqual(["a@0", "b@0", "c@50", "d@50", "e@100"]);
});

test("of several requests for one key, only the earliest runs", async () => {
  const { queue, runs, pass } = rig();
  for (const delayMs of [300, 100, 200]) queue.enqueueAfter("a", delayMs);
  queue.enqueueAfter("b", 100);
  queue.enqueue("b");
  queue.enqueueAfter("b", 200);
  queue.enqueueAfter("never", Number.POSITIVE_INFINITY);
  expect(["a", "b", "never"].map((key) => [queue.has(key), queue.isQueued(key)])).toEqual([
    [true, false],
    [true, true],
    [false, false],
  ]);
  await pass(1000);
  expect(runs).toEqual(["b@0", "a@100"]);
});

test("a failing key backs off up to the limit, and starts afresh after a success", async () => {
  const { queue, runs, errors, failing, pass } = rig();
  failing.add("a");
  queue.enqueue("a");
  await pass(1200);
  expect(runs.splice(0)).toEqual(["a@0", "a@100", "a@300", "a@700", "a@1100"]);
  expect([queue.failures("a"), errors]).toEqual([5, Array(5).fill("a: broken")]);
  failing.clear();
  await pass(800);
  failing.add("a");
  queue.enqueue("a");
  await pass(150);
  expect(runs).toEqual(["a@1500", "a@2000", "a@2100"]);
});

test("enqueue cuts a back-off short, and enqueueUnlessBackingOff does not", async () => {
  const { queue, runs, failing, pass } = rig();
  failing.add("a");
  queue.enqueueUnlessBackingOff("a");
  await pass(10);
  queue.enqueueUnlessBackingOff("a");
  await pass(100);
  queue.enqueue("a");
  await pass(10);
  expect(runs).toEqual(["a@0", "a@100", "a@110"]);
});

test("a retry that is requested during a successful run keeps its count, and may use its own back-off", async () => {
  const { queue, runs, pass } = rig({ runMs: 50 });
  queue.enqueue("a");
  await pass(10);
  queue.retry("a", { firstMs: 1000, maxMs: 1000 });
  await pass(100);
  expect(queue.failures("a")).toBe(1);
  await pass(2000);
  expect([runs, queue.failures("a")]).toEqual([["a@0", "a@1010"], 0]);
});

test("a key that has not recovered keeps its back-off until that is reset", async () => {
  const { queue, pass } = rig({ hasRecovered: () => false });
  queue.retry("a");
  await pass(1000);
  expect(queue.failures("a")).toBe(1);
  queue.resetBackoff("a");
  expect(queue.failures("a")).toBe(0);
});

test("a cancelled key does not run", async () => {
  const { queue, runs, pass } = rig();
  queue.enqueue("a");
  queue.enqueueAfter("b", 100);
  const idle = queue.waitIdle("a");
  for (const key of "ab") queue.cancel(key);
  await idle;
  await pass(1000);
  expect(runs).toEqual([]);
});

test("waitIdle waits for a run and the one queued behind it, but not for a retry", async () => {
  const { queue, clock, runs, failing, pass } = rig({ runMs: 50 });
  failing.add("a");
  queue.enqueue("a");
  await pass(10);
  queue.enqueue("a");
  await clock.run(queue.waitIdle("a"));
  expect([runs, queue.isActive("a"), queue.has("a")]).toEqual([["a@0", "a@50"], false, true]);
});

test("after the signal aborts, nothing more runs and no error is reported", async () => {
  const { queue, stop, runs, errors, failing, pass } = rig({ runMs: 50, concurrency: 1 });
  failing.add("a");
  for (const key of "ab") queue.enqueue(key);
  queue.enqueueAfter("c", 100);
  await pass(10);
  stop.abort();
  queue.enqueue("d");
  queue.enqueueAfter("e", 10);
  await pass(1000);
  expect([runs, errors, [..."abcde"].filter((key) => queue.has(key))]).toEqual([["a@0"], [], []]);
});
