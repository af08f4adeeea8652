import fc from "fast-check";
import { getTasks } from "node-cron";
import { describe, expect, it } from "vitest";
import { validateWindow, windowClosedReason } from "../../src/policy/windows.ts";

const window = (cron, duration, timeZone = "UTC") => ({ cron, duration, timeZone });

describe("a recurring window", () => {
  it.each([
    ["opens on the minute", "0 9 * * MON-FRI", "8h", "UTC", "2030-01-07T09:00:00Z", true],
    ["is closed just before", "0 9 * * MON-FRI", "8h", "UTC", "2030-01-07T08:59:59Z", false],
    ["is open to its last second", "0 9 * * MON-FRI", "8h", "UTC", "2030-01-07T16:59:59Z", true],
    ["closes when its duration is over", "0 9 * * MON-FRI", "8h", "UTC", "2030-01-07T17:00:00Z", false],
    ["keeps to its weekdays", "0 9 * * MON-FRI", "8h", "UTC", "2030-01-06T10:00:00Z", false],
    ["spans days", "0 17 * * FRI", "64h", "UTC", "2030-01-07T08:59:00Z", true],
    ["accepts 7 for Sunday", "0 9 * * 7", "1h", "UTC", "2030-01-06T09:30:00Z", true],
    ["spans the new year", "0 0 20 12 *", "14d", "UTC", "2030-01-02T12:00:00Z", true],
    ["accepts a shorthand", "@daily", "1h", "UTC", "2030-01-02T00:30:00Z", true],
    ["is on its zone's Monday in the east", "0 9 * * MON", "1h", "Pacific/Auckland", "2030-01-06T20:30:00Z", true],
    ["is on its zone's Monday in the west", "0 22 * * MON", "1h", "America/Los_Angeles", "2030-01-08T06:30:00Z", true],
    ["knows half-hour zones", "0 9 * * *", "1m", "Asia/Kolkata", "2030-01-07T03:30:00Z", true],
    ["follows summer time on its first day", "0 9 * * *", "1m", "Europe/Berlin", "2030-03-31T07:00:00Z", true],
    ["does not open at the winter time on that day", "0 9 * * *", "1m", "Europe/Berlin", "2030-03-31T08:00:00Z", false],
    ["opens late when its time is skipped", "30 2 * * *", "10m", "Europe/Berlin", "2030-03-31T01:35:00Z", true],
    ["opens the first time in a repeated hour", "30 2 * * *", "10m", "Europe/Berlin", "2030-10-27T00:35:00Z", true],
    ["does not open the second time", "30 2 * * *", "10m", "Europe/Berlin", "2030-10-27T01:35:00Z", false],
    ["opens both times when hourly", "30 * * * *", "10m", "Europe/Berlin", "2030-10-27T01:35:00Z", true],
    ["opens on the day of the month alone", "0 0 1 * MON", "1h", "UTC", "2030-01-01T00:30:00Z", true],
    ["opens on the day of the week alone", "0 0 1 * MON", "1h", "UTC", "2030-01-07T00:30:00Z", true],
    ["stays closed on neither", "0 0 1 * MON", "1h", "UTC", "2030-01-08T00:30:00Z", false],
    ["knows the last day of a month", "0 0 L * *", "1d", "UTC", "2030-02-28T12:00:00Z", true],
    ["knows the second Monday", "0 0 * * 1#2", "1d", "UTC", "2030-01-14T12:00:00Z", true],
    ["stays closed on the first Monday", "0 0 * * 1#2", "1d", "UTC", "2030-01-07T12:00:00Z", false],
    ["copes with an absurd length", "0 0 29 2 *", "999999999d", "Europe/Berlin", "2030-01-07T12:00:00Z", true],
  ])("%s", (_, cron, duration, zone, at, open) => {
    const tasks = getTasks().size;
    expect(windowClosedReason([window(cron, duration, zone)], [], Date.parse(at)) === undefined).toBe(open);
    expect(getTasks().size).toBe(tasks);
  });
});

describe("the reason for waiting", () => {
  const monday = Date.parse("2030-01-07T12:00:00Z");

  it("is none with no windows, or with any one open", () => {
    expect(windowClosedReason([], [], monday)).toBeUndefined();
    expect(windowClosedReason([window("0 0 * * *", "1h"), window("0 11 * * *", "2h")], [], monday)).toBeUndefined();
  });

  it("names the windows, with the same text all day", () => {
    const windows = [window("0 22 * * *", "2h", "Europe/Berlin")];
    expect(windowClosedReason(windows, [], monday)).toBe(
      'no release window is open ("0 22 * * *" for 2h, Europe/Berlin)',
    );
    expect(windowClosedReason(windows, [], monday + 3_600_000)).toBe(windowClosedReason(windows, [], monday));
  });

  it("is a freeze even inside a window, until the freeze ends", () => {
    const freezes = [{ from: "2030-01-07T00:00:00Z", until: "2030-01-07T14:00:00+01:00", reason: "stocktaking" }];
    const always = [window("* * * * *", "1m")];
    expect(windowClosedReason(always, freezes, monday)).toBe(
      "a freeze is in force until 2030-01-07T14:00:00+01:00: stocktaking",
    );
    expect(windowClosedReason(always, freezes, monday + 3_600_000)).toBeUndefined();
    expect(windowClosedReason([], [window("0 0 * * 1", "1d")], monday)).toBe(
      'a freeze is in force ("0 0 * * 1" for 1d, UTC)',
    );
  });
});

it.each([
  [window("0 9 * * MON-FRI", "8h", "Europe/Berlin"), []],
  [window("0 0 9 * * *", "8h"), ["cron"]],
  [window("@every 5m", "8h"), ["cron"]],
  [window("0 0 31 2 *", "8h"), ["cron"]],
  [window("0 25 * * *", "0", "Berlin"), ["cron", "duration", "timeZone"]],
  [{ from: "2030-01-02T00:00:00Z", until: "2030-01-01T00:00:00Z" }, ["until"]],
])("finds the invalid fields of %j", (faulty, fields) => {
  expect(validateWindow(faulty).map(({ path }) => path[0])).toEqual(fields);
});

it("a window is open exactly when one of its openings lies within its duration", () => {
  const some = (max: number) => fc.uniqueArray(fc.nat(max), { minLength: 1, maxLength: 3 });
  const HOUR_MS = 3_600_000;
  const property = fc.property(
    some(23),
    some(6),
    fc.integer({ min: 1, max: 60 }),
    fc.nat(9000),
    (hours, days, length, at) => {
      const nowMs = Date.UTC(2030, 0, 1, at);
      const before = Array.from({ length }, (_, back) => new Date(nowMs - back * HOUR_MS));
      const open = before.some((time) => hours.includes(time.getUTCHours()) && days.includes(time.getUTCDay()));
      const window = { cron: `0 ${hours} * * ${days}`, duration: `${length}h`, timeZone: "UTC" };
      expect(windowClosedReason([window], [], nowMs) === undefined).toBe(open);
    },
  );
  fc.assert(property, { seed: 11, numRuns: 300 });
});
