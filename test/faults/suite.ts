import { expect, test } from "vitest";
import { describeFailure, runSchedule } from "./schedule.ts";

/** The suite's schedules are spread over files, since files are what runs side by side. */
export function testSchedules(firstSeed: number, count: number): void {
  const seeds = Array.from({ length: count }, (_, index) => firstSeed + index);
  test.each(seeds)("schedule %i keeps every promise and settles", async (seed) => {
    const result = await runSchedule(seed);
    expect(result.violation, result.violation && describeFailure(result)).toBeUndefined();
  });
}
