import { expect, test } from "vitest";
import { ResponseBatcher } from "../../src/cluster/response-batcher.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";

function calls(count: number) {
  const clock = new VirtualClock();
  const batching = new ResponseBatcher(clock);
  const told: unknown[] = [];
  const ends: { resolve(value: number): void; reject(error: unknown): void }[] = [];
  for (let made = 0; made < count; made++) {
    const tell = (outcome: unknown) => told.push(outcome);
    batching.run(new Promise((resolve, reject) => ends.push({ resolve, reject }))).then(tell, tell);
  }
  return { clock, told, ends };
}

test("responses are held only while enough other calls are in flight", async () => {
  const { clock, told, ends } = calls(17);
  ends[0].resolve(0);
  ends[1].reject("refused");
  await clock.advance(1);
  expect(told).toEqual([]);
  ends[2].resolve(2);
  ends[3].resolve(3);
  await clock.advance(1);
  expect(told.toSorted()).toEqual([0, 2, 3, "refused"]);
  expect(clock.pending).toBe(0);
});

test("a response is released soon even if the other calls hang", async () => {
  const { clock, told, ends } = calls(28);
  ends[0].resolve(0);
  await clock.advance(100);
  expect(told).toEqual([0]);
});
