// `belay check` and `belay simulate --history` on a real Prometheus that holds three days with a daily cycle, an outage
// and a sick pod.
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest";
import { SeededRandom } from "../../../src/simulate/random.ts";
import { belay } from "../../support/cli.ts";
import { belayDocument, service, workload } from "../../support/manifests.ts";
import { type Sample, useServers } from "./servers.ts";

const HOUR_MS = 3_600_000;
const SCRAPE_MS = 60_000;
/** The date is fixed, so that every run rehearses the same moments. */
const NOW_MS = Date.UTC(2024, 5, 10, 12);
const START_MS = NOW_MS - 72 * HOUR_MS;
const hours = (from: number, until: number) => (atMs: number) =>
  atMs >= START_MS + from * HOUR_MS && atMs < START_MS + until * HOUR_MS;
const [inOutage, inSickness] = [hours(10, 18), hours(40, 58)];
const SICK_POD = "web-7c9d8f6b5-pod00";

/** From 20 requests a second at night to 100 by day. It peaks now. */
const rateAt = (atMs: number) => 60 + 40 * Math.cos((2 * Math.PI * (atMs - NOW_MS)) / (24 * HOUR_MS));

function podSamples(name: string, fromMs: number, untilMs: number, random: SeededRandom): Sample[] {
  const samples: Sample[] = [];
  const counts = { ok: 0, failed: 0, fast: 0, usual: 0, probes: 0 };
  const labels = `namespace="shop",pod="${name}"`;
  for (let atMs = fromMs + Math.floor(60 * random.uniform()) * 1000; atMs < untilMs; atMs += SCRAPE_MS) {
    const requests = random.poisson((rateAt(atMs) * SCRAPE_MS) / 1000 / 3);
    const errorRate = inOutage(atMs) ? 0.1 : name === SICK_POD && inSickness(atMs) ? 0.05 : 0.002;
    const [failed, fast] = [random.binomial(requests, errorRate), random.binomial(requests, 0.8)];
    counts.ok += requests - failed;
    counts.failed += failed;
    counts.fast += fast;
    counts.usual += fast + random.binomial(requests - fast, 0.95);
    counts.probes += 6;
    const bucket = (le: string) => `http_request_duration_seconds_bucket{${labels},le="${le}"}`;
    samples.push(
      [`http_requests_total{${labels},path="/",code="200"}`, counts.ok, atMs],
      [`http_requests_total{${labels},path="/",code="500"}`, counts.failed, atMs],
      [`http_requests_total{${labels},path="/healthz",code="200"}`, counts.probes, atMs],
      [bucket("0.1"), counts.fast, atMs],
      [bucket("0.25"), counts.usual, atMs],
      ...[bucket("+Inf"), `http_request_duration_seconds_count{${labels}}`].map(
        (series): Sample => [series, counts.ok + counts.failed, atMs],
      ),
    );
  }
  return samples;
}

const servers = useServers();
let url: string;
beforeAll(async () => {
  const random = new SeededRandom(1);
  const replacedMs = START_MS + 30 * HOUR_MS;
  const past = [0, 1, 2].flatMap((at) => [
    ...podSamples(`web-5d8f7c6b4-pod0${at}`, START_MS, replacedMs, random),
    ...podSamples(`web-7c9d8f6b5-pod0${at}`, replacedMs, NOW_MS, random),
  ]);
  // Neither another workload nor an earlier canary may be taken for stable.
  const others = ["web-api-5d8f7c6b4-abcde", "web-canary-5d8f7c6b4-abcde"].flatMap((name) =>
    podSamples(name, NOW_MS - 8 * HOUR_MS, NOW_MS, random),
  );
  url = await servers.prometheus({ past: [...past, ...others] });
  vi.useFakeTimers({ toFake: ["Date"], now: NOW_MS });
});
afterAll(() => vi.useRealTimers());

const COMPARISONS = [
  { name: "request-errors", compare: {} },
  { name: "request-latency", compare: {} },
];
const STAGES = [
  { weight: 25, duration: "3m" },
  { weight: 50, duration: "3m" },
];

async function run(args: string[], analysis: object, stages: object[] = STAGES) {
  const cwd = servers.folder();
  const targets = [{ kind: "Deployment", namespace: "shop", name: "web" }];
  const policy = belayDocument("RolloutPolicy", "web", { targets, stages, analysis: { interval: "1m", ...analysis } });
  const objects = [policy, workload("web:v1", { replicas: 3 }), service("web")];
  writeFileSync(join(cwd, "shop.yaml"), objects.map((object) => JSON.stringify(object)).join("\n---\n"));
  const ran = await belay([...args, "--prometheus", url], { cwd });
  return { ...ran, cwd, json: () => JSON.parse(ran.stdout) };
}

describe("belay check", () => {
  const check = (analysis: object, stages?: object[]) => run(["check", "web", "-o", "json"], analysis, stages);

  it("reports the series, the scrapes, the traffic, each stage's time and what would be caught", async () => {
    const metrics = [...COMPARISONS, { name: "request-success-rate", min: 99 }];
    const { code, json } = await check({ metrics }, [{ weight: 25, duration: "30s" }, STAGES[1]]);
    const within = (low: number, high: number) => expect.toSatisfy((value: number) => value >= low && value <= high);
    expect([code, json().workloads]).toMatchObject([
      0,
      [
        {
          workload: "shop/Deployment/web",
          verdict: "ok",
          series: [
            "Built-in checks read http_requests_total and the histogram http_request_duration_seconds, leaving out /healthz",
          ],
          scrapeSeconds: 60,
          requestsPerSecond: within(95, 105),
          metrics: [
            { verdict: "pass", smallestCaught: { unit: "%", value: within(0.3, 0.8) } },
            { verdict: "pass", smallestCaught: { unit: "% slower", value: within(26, 45) } },
            { verdict: "pass", catches: "an error rate above 1%" },
          ],
          stages: [
            { canaryRequestsPerSecond: within(23, 27), needsSeconds: within(120, 125) },
            { canaryRequestsPerSecond: within(47, 53), needsSeconds: 180 },
          ],
        },
      ],
    ]);
  });

  it.each([
    [
      { metrics: [{ name: "request-success-rate", min: 99.99 }] },
      /stable itself would fail: request-success-rate was 99\.\d+, below 99.99/,
    ],
    [
      { metrics: [{ name: "request-success-rate", min: 99, window: "30s" }] },
      /window of 30s is too short for scrapes that are 1m apart/,
    ],
    [
      { metrics: [{ name: "request-errors", compare: { minRequests: 30_000 } }] },
      /stage "25% for 3m" needs 2\dm.*noData.timeout/,
    ],
    [{ metrics: COMPARISONS, application: { requests: "misspelt" } }, /request-errors has no data/],
    [{ metrics: [{ name: "own", query: "sum(", max: 1 }] }, /own could not be read: .*parse error/],
  ])("says why %j cannot work", async (analysis, message) => {
    const { code, stdout } = await run(["check"], analysis);
    expect([code, stdout]).toEqual([1, expect.stringMatching(/^shop\/Deployment\/web: the policy web CANNOT WORK\n/)]);
    expect(stdout).toMatch(new RegExp(`problem: .*${message.source}`));
  });
});

describe("belay simulate --history", () => {
  const simulate = (analysis: object, ...more: string[]) =>
    run(["simulate", "shop.yaml", "--history", "3d", "--runs", "36", ...more], analysis);
  const rollbacksOf = ({ moments }) => moments.filter(({ rolledBack }) => rolledBack);
  const during = (period, { at }) => period(Date.parse(at)) || period(Date.parse(at) + HOUR_MS / 4);

  it("shows that a comparison rolls back only a canary on the sick pod, and what it catches", async () => {
    const { code, json, cwd } = await simulate({ metrics: COMPARISONS }, "-o", "json", "--chart", "past.svg");
    const { moments, results, skipped, scrapeSeconds } = json();
    expect([code, moments.length, skipped, scrapeSeconds]).toEqual([0, 36, 0, 60]);
    const rates = moments.map(({ requestsPerSecond }) => requestsPerSecond);
    expect([Math.min(...rates), Math.max(...rates)]).toEqual([
      expect.closeTo(20, -1),
      expect.toSatisfy((rate) => rate > 85 && rate < 125),
    ]);
    expect(moments.filter(({ errorPercent }) => errorPercent > 8).length).toBeGreaterThanOrEqual(3);

    const rollbacks = rollbacksOf(json());
    expect(rollbacks.length).toBeGreaterThan(0);
    for (const moment of rollbacks)
      expect([during(inSickness, moment), moment.rolledBack.canaryPods]).toEqual([
        true,
        expect.arrayContaining([SICK_POD]),
      ]);
    const [good, , slight, , severe] = results;
    expect(good.stoppedPercent).toBeCloseTo((100 * rollbacks.length) / 36);
    expect([slight.name, slight.stoppedPercent > 60, severe.stoppedPercent]).toEqual(["errors up by 1%", true, 100]);
    expect(severe.stoppedAfterSeconds).toBeLessThanOrEqual(slight.stoppedAfterSeconds);

    const chart = readFileSync(join(cwd, "past.svg"), "utf8");
    expect(chart.match(/<rect [^>]*width="3" height="24"/g)).toHaveLength(rollbacks.length);
    expect(chart).toMatch(/shop\/web at 36 moments of the last 3d.*Real errors.*errors up by 50%/s);
  });

  it("shows that a fixed limit rolls good releases back throughout the outage", async () => {
    const { stdout } = await simulate({ metrics: [{ name: "request-success-rate", min: 98 }] });
    const times = [...stdout.matchAll(/^ {2}(\S+Z), with web-.* as the canary: request-success-rate was/gm)].map(
      ([, at]) => ({ at }),
    );
    expect(times.filter((moment) => during(inOutage, moment)).length).toBeGreaterThanOrEqual(3);
    expect(stdout).toMatch(/same as stable +\d\d(\.\d)?% .*errors up by 50% +100% /s);
  });

  it.each(["policy.yaml", "provider.yaml"])(
    "reads the provider that the policy names, declared in %s",
    async (file) => {
      const cwd = servers.folder();
      const analysis = { interval: "1m", metrics: [{ ...COMPARISONS[0], provider: "own" }] };
      const policy = belayDocument("RolloutPolicy", "web", { targets: [{ name: "web" }], stages: STAGES, analysis });
      const provider = belayDocument("MetricProvider", "own", { type: "prometheus", address: url });
      writeFileSync(join(cwd, "policy.yaml"), JSON.stringify(policy));
      appendFileSync(join(cwd, file), `\n---\n${JSON.stringify(provider)}`);
      const args = ["simulate", "policy.yaml", "--history", "1d", "--runs", "2", "--workload", "shop/web"];
      expect(await belay(args, { cwd })).toMatchObject({ code: 0, stdout: expect.stringMatching(/at 2 moments/) });
    },
  );

  it("leaves out the time before Prometheus has data, and fails if it has none", async () => {
    const metrics = [COMPARISONS[0]];
    expect((await simulate({ metrics }, "--history", "6d", "--runs", "4")).stdout).toMatch(
      /2 moments had too little data/,
    );
    expect(await simulate({ metrics }, "--workload", "shop/gone", "--runs", "2")).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/no request series was found for the pods gone-.* Check --workload/),
    });
  });
});
