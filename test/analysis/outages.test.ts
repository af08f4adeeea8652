import { describe, expect, it } from "vitest";
import { START_MS } from "./fixtures.ts";
import { ALONE, canary, failures, release, stable, steady } from "./scraped-release.ts";

const during =
  (periods: [from: number, until: number][], share: number, usual = 0) =>
  (second: number) =>
    periods.some(([from, until]) => second >= from && second < until) ? share : usual;

/** Stable pods that share 300 requests a second, and are each scraped at their own moments. */
function stablePods(count: number, errors, more: { from?: number; scrapeSeconds?: number; until?: number } = {}) {
  const from = (at: number) => (more.from ?? -1200) - Math.round((at * (more.scrapeSeconds ?? 15)) / count) - 4;
  return Object.fromEntries(
    Array.from({ length: count }, (_, at) => [`old-${at}`, { ...more, from: from(at), rate: 300 / count, errors }]),
  );
}

const secondsToFail = async (pods, from = 0) =>
  10 * (await release(pods).every(10, from, from + 400)).findIndex(({ verdict }) => verdict === "fail");

describe.each([1, 2, 6, 30])("with %d stable pods", (count) => {
  it.each([
    ["50s of errors", during([[-80, -30]], 0.1), {}],
    ["50s of errors in stable's first minutes", during([[-80, -30]], 0.1), { from: -150 }],
    ["50s of errors, scraped every minute", during([[-110, -60]], 0.1), { scrapeSeconds: 60 }],
    ["a blackout of 3s", during([[-63, -60]], 1), {}],
    ["an outage of 15 minutes", during([[-960, -60]], 0.3), {}],
    [
      "two outages",
      during(
        [
          [-700, -600],
          [-80, -30],
        ],
        0.5,
      ),
      {},
    ],
  ])("a bad canary is caught as soon after %s as on a calm day", async (_, errors, more) => {
    const bad = { ...more, from: 0, rate: 30, errors: steady(0.01) };
    const calm = await secondsToFail({ ...stablePods(count, steady(0), more), "new-1": bad });
    expect(calm).toBeGreaterThan(0);
    expect(await secondsToFail({ ...stablePods(count, errors, more), "new-1": bad })).toBe(calm);
  });

  it("a regression is caught after an outage during the release", async () => {
    const outage = during([[60, 110]], 0.3);
    const late = { ...canary, rate: 30, errors: (second) => (second < 400 ? outage(second) : 0.01) };
    const results = await release({ ...stablePods(count, outage), "new-1": late }).every(20, 20, 520);
    expect(failures(results.slice(0, 20))).toEqual([]);
    expect(results.at(-1).verdict).toBe("fail");
  });
});

describe.each([15, 60])("scraped every %ds", (scrapeSeconds) => {
  it.each([
    [-100, 3],
    [-100, 20],
    [-20, 200],
    [-5, 200],
    [1, 4],
  ])("a good canary is not blamed for an outage from %ds to %ds", async (from, until) => {
    const errors = during([[from, until]], 0.5, 0.002);
    const pods = {
      ...stablePods(3, errors, { scrapeSeconds }),
      "new-1": { from: 0, rate: 300, errors, scrapeSeconds },
    };
    expect(failures(await release(pods).every(10, 0, 400))).toEqual([]);
  });
});

it("rare bursts on single pods still count as bursts", async () => {
  const burst = { ...canary, errors: during([[50, 52]], 1) };
  const calm = stablePods(6, steady(0));
  const bursty = { ...calm, "old-2": { ...calm["old-2"], errors: during([[-500, -499]], 1) } };
  expect((await release({ ...calm, "new-1": burst }).at(75)).verdict).toBe("fail");
  expect((await release({ ...bursty, "new-1": burst }).at(75)).verdict).not.toBe("fail");
});

it("large bursts that recur on stable's only pod still count as bursts", async () => {
  const pods = {
    "old-1": { rate: 90, errors: (second) => (second % 200 === -100 ? 0.7 : 0) },
    "new-1": { ...canary, errors: during([[50, 52]], 1) },
  };
  expect((await release(pods).at(75)).verdict).not.toBe("fail");
});

it("an outage that has ended does not raise the limit for a version with no stable beside it", async () => {
  const old = stablePods(3, during([[-600, -200]], 0.2, 0.002), { until: 0 });
  const result = await release({ ...old, "new-1": { from: 0, rate: 100, errors: steady(0.03) } }).at(60, ALONE);
  expect(result.verdict).toBe("fail");
});

it("a stage waits for requests that were served away from an outage's start, but not for ever", async () => {
  const verdictAt = async (errors, second: number) =>
    (await release({ ...stablePods(3, errors), "new-1": { ...canary, errors } }).at(second)).verdict;
  const once = during([[10, 900]], 0.2);
  const flapping = (second) => (second > 0 && second % 60 < 30 ? 0.2 : 0);
  expect([await verdictAt(once, 60), await verdictAt(once, 120)]).toEqual(["unknown", "pass"]);
  expect([await verdictAt(flapping, 280), await verdictAt(flapping, 300)]).toEqual(["unknown", "pass"]);
});

describe("a pass", () => {
  const missedPercent = ({ summary }) =>
    Number(/a rate of up to about ([\d.]+)% could have been missed$/.exec(summary)[1]);

  it.each([
    ["beside stable", {}, stable],
    ["with no stable", ALONE, { ...stable, until: 0 }],
  ])("%s names a rate that divides what is missed from what is caught", async (_, subject, old) => {
    const at = async (share: number) =>
      (
        await release({ "old-1": old, "new-1": { ...canary, rate: 40, errors: steady(share) } }).every(
          60,
          60,
          300,
          subject,
        )
      ).at(-1);
    const missed = missedPercent(await at(0.002)) / 100;
    expect((await at(0.8 * missed)).verdict).not.toBe("fail");
    expect((await at(1.2 * missed)).verdict).toBe("fail");
  });

  it("does not reassure when the comparison is too weak to tell", async () => {
    const shop = release({ "old-1": { rate: 2 }, "new-1": { from: 0, rate: 1 } });
    const [early, late] = [await shop.at(60), await shop.at(1500, { stageSinceMs: START_MS })];
    expect(early).toMatchObject({ verdict: "pass", summary: expect.stringContaining("too little evidence to tell") });
    expect(missedPercent(early)).toBeGreaterThan(5);
    expect(late.summary).toContain("with no sign that it is worse than allowed");
  });
});
