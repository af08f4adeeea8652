import { getTasks } from "node-cron";
import { expect, test } from "vitest";
import { systemClock } from "../../src/base/clock.ts";
import { parseSchedule } from "../../src/controller/poll-schedule.ts";
import { silentLog } from "../git/remote.ts";

test("a cron expression polls until it is stopped, and leaves no task behind", async () => {
  const before = getTasks().size;
  const schedule = await parseSchedule("* * * * * *", systemClock, silentLog);
  const stop = new AbortController();
  await new Promise<void>((tick) => schedule(tick, stop.signal));
  expect(getTasks().size).toBe(before + 1);
  stop.abort();
  await expect.poll(() => getTasks().size).toBe(before);
});
