import { expect, test } from "vitest";
import { sleep } from "../../src/base/clock.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";

test("timers fire by due time and then in the order set, with promises settled between them", async () => {
  const clock = new VirtualClock(0);
  const heard = [];
  void sleep(clock, 20).then(async () => {
    for (let hop = 0; hop < 100; hop++) await null;
    heard.push(`slept ${clock.now()}`);
  });
  clock.after(20, () => heard.push("second"));
  clock.after(20, () => heard.push("cancelled"))();
  clock.after(10, () => heard.push("first"));
  clock.after(31, () => heard.push("late"));
  await clock.advance(30);
  expect([heard, clock.now(), clock.pending]).toEqual([["first", "slept 20", "second"], 30, 1]);
});

test("run advances time until the promise settles, and throws if it never does", async () => {
  const clock = new VirtualClock(0);
  expect(await clock.run(sleep(clock, 500).then(() => clock.now()))).toBe(500);
  await expect(clock.run(new Promise(() => {}), 1000)).rejects.toThrow("still pending");
});
