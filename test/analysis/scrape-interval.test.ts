import { describe, expect, it } from "vitest";
import { createAnalyzer } from "../../src/analysis/analyzer.ts";
import { windowedSelectorsIn } from "../../src/analysis/promql.ts";
import type { CounterSeries } from "../../src/analysis/provider.ts";
import { analysisOf, START_MS, SUBJECT, signal, stoppedClock } from "./fixtures.ts";
import { canary, release, stable, steady } from "./scraped-release.ts";

const successRate = { name: "request-success-rate", min: 99 };

function pods(scrapeSeconds: number, lateSeconds: number, errors = 0.002) {
  const scraped = { scrapeSeconds, lateSeconds };
  return {
    "old-1": { ...stable, ...scraped, from: -1207 },
    "new-1": { ...canary, ...scraped, errors: steady(errors) },
  };
}

const verdictsOf = (results) => [...new Set(results.map(({ verdict }) => verdict))];

describe.each([
  [15, 45],
  [30, 0],
  [30, 30],
  [60, 0],
  [60, 45],
  [120, 30],
])("with scrapes every %ds that the backend hides for %ds", (scrape, late) => {
  const readySeconds = 3 * scrape + late + 30;

  it.each([
    successRate,
    { name: "request-duration", max: 500 },
    { name: "request-errors", compare: {} },
    { name: "request-latency", compare: {} },
  ])("$name passes a good release at every check", async (metric) => {
    const results = await release(pods(scrape, late), [metric]).every(10, 0, 700);
    expect(verdictsOf(results.slice(Math.ceil(readySeconds / 10)))).toEqual(["pass"]);
    expect(results.at(-1).summary).not.toMatch(/earlier|NOT compared/);
  });

  it.each([successRate, { name: "request-errors", compare: {} }])("$name fails a bad release", async (metric) => {
    const results = await release(pods(scrape, late, 0.05), [metric]).every(10, 0, readySeconds);
    expect(results.at(-1).verdict).toBe("fail");
  });

  it("a comparison counts every request", async () => {
    const all = pods(scrape, late);
    const shop = release({ ...all, "new-1": { ...all["new-1"], until: 600 } });
    expect((await shop.every(10, 0, 900)).at(-1).counts.canary.total).toBe(6000);
  });
});

describe("a window", () => {
  it("that is set is kept, and the log says why it has no data", async () => {
    const result = await release(pods(60, 0), [{ ...successRate, window: "1m" }]).at(310);
    expect(result).toMatchObject({ verdict: "unknown", query: expect.stringContaining("[60s]") });
    expect(result.summary).toMatch(
      /window of 1m is too short for scrapes that are 1m apart: remove window, or set it to 4m$/,
    );
  });

  it("that is fitted does not reach back to the version that had the pod's name before", async () => {
    const replaced = { rate: 50, scrapeSeconds: 60, errors: (second) => (second < 0 ? 1 : 0) };
    const results = await release({ "new-1": replaced }, [successRate]).every(10, 10, 300);
    expect(verdictsOf(results)).toEqual(["unknown", "pass"]);
  });

  it("is fitted in a custom query, from scrape times that are read once", async () => {
    const clock = stoppedClock(START_MS + 600_000);
    const asked: string[] = [];
    const counters = async ({ text }): Promise<CounterSeries[]> => {
      asked.push(text);
      const times = [-70, -70, -40, -40, -10].map((second) => clock.nowMs / 1000 + second);
      return [{ labels: { part: "time" }, points: times.map((time, step) => [step, time]) }];
    };
    const defaultProvider = { counters, values: async () => [{ labels: {}, value: 1 }] };
    const analyzer = createAnalyzer({ clock, providers: () => undefined, defaultProvider });
    const analysis = analysisOf([{ name: "m", query: 'rate(jobs{pod=~"{{ pods }}"}[{{ window }}])', max: 1 }]);
    const { memory } = await analyzer.check({ analysis, subject: SUBJECT }, signal);
    const { results } = await analyzer.check({ analysis, subject: SUBJECT, memory }, signal);
    expect(results[0].query).toBe('rate(jobs{pod=~"new-[0-9]+"}[2m])');
    expect(asked).toEqual([expect.stringContaining('timestamp(jobs{pod=~"old-[0-9]+"})')]);
  });
});

it.each([
  ["rate(a[{{window}}]) / rate(b:c {d='}'} [{{ windowSeconds }}s])", ["a", "b:c {d='}'}"]],
  ['increase({__name__="a",p=~"x{2}{{ pods }}"}[{{ window }}])', ['{__name__="a",p=~"x{2}{{ pods }}"}']],
  ["rate(a[5m]) + max_over_time(sum(b)[{{ window }}:])", []],
])("finds the selectors that %s reads over its window", (query, selectors) => {
  expect(windowedSelectorsIn(query)).toEqual(selectors);
});

it("a comparison continues from state that lacks the newer fields", async () => {
  const shop = release(pods(15, 0));
  await shop.every(60, 60, 300);
  shop.memory = JSON.stringify(JSON.parse(shop.memory), (key, value) =>
    key === "scrapeMs" || key === "tested" ? undefined : value,
  );
  // A test that had restarted would lose this mark.
  const state = JSON.parse(shop.memory)["request-errors"];
  state.ledgers[0].canary.total += 1_000_000;
  shop.memory = JSON.stringify({ "request-errors": state });
  expect((await shop.at(360)).counts.canary.total).toBe(1_003_600);
});
