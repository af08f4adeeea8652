// Built-in checks with no names set, on real Prometheus and VictoriaMetrics whose past holds a release.
import { beforeAll, describe, expect, it } from "vitest";
import { createAnalyzer } from "../../../src/analysis/analyzer.ts";
import { Backends } from "../../../src/analysis/backends.ts";
import { discoverSeries } from "../../../src/analysis/series/discovery.ts";
import { analysisOf, SUBJECT, signal, stoppedClock } from "../../analysis/fixtures.ts";
import { exposition, LIBRARIES, type Library, type PodBehaviour } from "./libraries.ts";
import { type Sample, useServers } from "./servers.ts";

const servers = useServers();
const NOW_MS = Math.floor(Date.now() / 1000) * 1000;
const SINCE_MS = NOW_MS - 300_000;

const GOOD: PodBehaviour = { rates: { ok: 36, failed: 0, refused: 4, probe: 10 }, latencyMs: 40 };
const BAD: PodBehaviour = { rates: { ok: 16, failed: 2, refused: 2, probe: 10 }, latencyMs: 160 };
const PROBED: PodBehaviour = { ...GOOD, rates: { ok: 0, failed: 0, refused: 0, probe: 10 } };

function pod(library: Library, place: [string, string], behaviour: PodBehaviour, scrapeSeconds = 15): Sample[] {
  const startMs = place[1].startsWith("old") ? SINCE_MS - 367_000 : SINCE_MS;
  const samples: Sample[] = [];
  for (let seconds = scrapeSeconds; startMs + seconds * 1000 <= NOW_MS; seconds += scrapeSeconds) {
    for (const [series, value] of exposition(library, place, behaviour, seconds)) {
      samples.push([series, value, startMs + seconds * 1000]);
    }
  }
  return samples;
}

const named = (name: string) => LIBRARIES.find((library) => library.name === name);
const [express, earlier] = [named("express-prom-bundle"), named("opentelemetry-earlier")];
const own: Library = {
  ...express,
  counter: "jobs_done",
  duration: "job_time_milliseconds",
  unitMs: 1,
  bounds: [50, 100, 250],
};
const withWords: Library = {
  ...express,
  labels: { ok: { status: "ok" }, failed: { status: "error" }, refused: { status: "ok" }, probe: { status: "ok" } },
  decoys: [],
};
const sides = (namespace: string, old: Library, fresh = old, behaviour = BAD, scrapeSeconds = 15) => [
  ...pod(old, [namespace, "old-1"], GOOD, scrapeSeconds),
  ...pod(fresh, [namespace, "new-1"], behaviour, scrapeSeconds),
];

/** Prometheus's record of a pod's scrapes, for the last so many seconds. */
const scrapes = (name: string, up: number, seconds: number): Sample[] =>
  Array.from({ length: seconds / 15 }, (_, index) => [
    `up{namespace="scraped",pod="${name}"}`,
    up,
    NOW_MS - (seconds - 15 * (index + 1)) * 1000,
  ]);

const PAST: Sample[] = [
  ...LIBRARIES.flatMap((library) => [...sides(library.name, library), ...pod(library, [library.name, "good-1"], GOOD)]),
  ...sides("migrated", earlier, named("opentelemetry-by-otlp")),
  ...sides("probed", express, express, PROBED),
  ...[...sides("own", own), ...sides("own", named("quarkus"), named("quarkus"), GOOD)],
  ...sides("words", withWords),
  ...[30, 60].flatMap((seconds) => [
    ...sides(`every-${seconds}`, express, express, BAD, seconds),
    ...pod(express, [`every-${seconds}`, "good-1"], GOOD, seconds),
  ]),
  ...[0, 1].map(
    (at): Sample => [
      'http_requests_total{namespace="born",pod="new-1",status="200"}',
      1 + 4 * at,
      NOW_MS - 65_000 + at * 15_000,
    ],
  ),
  ['http_requests_total{namespace="born",pod="new-1",status="500"}', 5, NOW_MS - 50_000],
  ...sides("scraped", express),
  ...pod(express, ["pushed", "old-1"], GOOD),
  ...["old-1", "new-1", "idle-1"].flatMap((name) => scrapes(name, 1, 300)),
  ...scrapes("late-1", 1, 45),
  ...scrapes("down-1", 0, 300),
];

const METRICS = [
  { name: "request-errors", compare: {} },
  { name: "request-latency", compare: {} },
  { name: "request-success-rate", min: 99 },
  { name: "request-duration", max: 120 },
];
const verdictsOf = ({ results }) => results.map(({ verdict }) => verdict);

describe.each([
  ["Prometheus", () => servers.prometheus({ past: PAST })],
  ["VictoriaMetrics", () => servers.victoriaMetrics(PAST)],
])("%s", (_, start) => {
  let url: string;
  beforeAll(async () => {
    url = await start();
  });

  function check(
    namespace: string,
    {
      pods = "new-[0-9]+",
      readyPods = 1,
      application = {},
      metrics = METRICS,
      memory = undefined,
      nowMs = NOW_MS,
    } = {},
  ) {
    const analyzer = createAnalyzer({ clock: stoppedClock(nowMs), providers: () => undefined, defaultProvider: url });
    const canary = { ...SUBJECT.canary, pods, readyPods };
    const subject = { ...SUBJECT, namespace, canary, sinceMs: SINCE_MS, probePaths: ["/declared-probe"] };
    return analyzer.check(
      { analysis: analysisOf(metrics, { application }), subject, memory, countRequests: true },
      signal,
    );
  }

  it.each([
    ["is scraped and has no series", "scraped", "idle-1", 0],
    ["has not been scraped", "scraped", "unseen-1", undefined],
    ["has only just been scraped", "scraped", "late-1", undefined],
    ["fails its scrapes", "scraped", "down-1", undefined],
    ["has a pod that has not been scraped", "scraped", "new-1|unseen-1", undefined],
    ["has a pod that is scraped and has no series", "scraped", "new-1|idle-1", 1200],
    ["has a pod with two scrapes, over those alone", "scraped", "new-1|late-1", 600],
    ["has no series, where nothing is scraped", "pushed", "new-1", 0],
  ])("counts the requests of a canary that %s", async (_, namespace, pods, served) => {
    await expect.poll(async () => (await check("scraped")).requests?.canary).toBe(1200);
    // VictoriaMetrics answers as of 30 s ago at the latest, which would hide the newest scrapes.
    const shown = `${url}/api/v1/query?query=max(timestamp(up))&time=${NOW_MS / 1000}`;
    await expect
      .poll(async () => Number((await (await fetch(shown)).json()).data.result[0]?.value[1]))
      .toBe(NOW_MS / 1000);
    for (const metric of [METRICS[0], METRICS[2]]) {
      const { requests } = await check(namespace, { pods, readyPods: pods.split("|").length, metrics: [metric] });
      expect(requests?.canary).toBe(served);
    }
  });

  it.each(LIBRARIES)(
    "finds the series of $name, and leaves its probes out",
    async ({ name, counter, duration, labels }) => {
      await expect.poll(async () => verdictsOf(await check(name))).toEqual(["fail", "fail", "fail", "fail"]);
      const { results, requests } = await check(name);
      expect([results[0].canary, results[0].stable, results[2].canary]).toEqual([10, 0, expect.closeTo(90, 0)]);
      expect(requests).toEqual({ canary: 1200, stable: 2400, periodMs: 60_000 });
      const [chosen, probe] = [counter ?? `${duration}_count`, Object.values(labels.probe)[1]];
      expect(results[0].series).toMatch(
        new RegExp(`^Built-in checks read ${chosen} and .* ${duration}, leaving out ${probe}$`),
      );
      expect(verdictsOf(await check(name, { pods: "good-1" }))).toEqual(["pass", "pass", "pass", "pass"]);
    },
  );

  it("finds the same series by exact names, as it must on a backend that allows no pattern", async () => {
    const backends = new Backends({ clock: stoppedClock(NOW_MS), providers: () => undefined, defaultProvider: url });
    const { provider } = backends.providerOf({});
    const listing = `${url}/api/v1/label/__name__/values?start=${SINCE_MS / 1000}`;
    const { data: names } = await (await fetch(listing)).json();
    const { application } = analysisOf(METRICS);
    for (const { name: namespace } of LIBRARIES) {
      const request = { application, subject: { ...SUBJECT, namespace }, nowMs: NOW_MS, signal };
      const byName = await discoverSeries(
        { ...request, provider: { ...provider, metricNames: async () => names } },
        {},
      );
      const byPattern = await discoverSeries({ ...request, provider }, {});
      expect(byName.names).toEqual({ ...byPattern.names, search: "found" });
    }
  });

  it.each([30, 60])("judges pods that are scraped every %ds", async (seconds) => {
    expect(verdictsOf(await check(`every-${seconds}`))).toEqual(["fail", "fail", "fail", "fail"]);
    expect(verdictsOf(await check(`every-${seconds}`, { pods: "good-1" }))).toEqual(["pass", "pass", "pass", "pass"]);
  });

  it("compares a version that has changed its instrumentation, by the mean", async () => {
    const [errors, latency] = (await check("migrated")).results;
    expect(errors).toMatchObject({
      verdict: "fail",
      canary: 10,
      series: expect.stringMatching(/for stable, http_server_duration/),
    });
    expect(latency).toMatchObject({ verdict: "fail", unit: "ms", canary: 160, stable: 40 });
  });

  it("does not pass a canary that only probes have reached, unless they are included", async () => {
    const { results, requests } = await check("probed");
    expect([verdictsOf({ results }), requests.canary]).toEqual([Array(4).fill("unknown"), 0]);
    expect(verdictsOf(await check("probed", { application: { includeProbes: true } }))[0]).toBe("pass");
  });

  it("prefers the names that the policy sets, and finds the rest", async () => {
    expect(verdictsOf(await check("own"))).toEqual(["pass", "pass", "pass", "pass"]);
    const application = { requests: "jobs_done", duration: "job_time_milliseconds" };
    expect((await check("own", { application })).results).toMatchObject([
      { verdict: "fail", canary: 10 },
      { verdict: "fail" },
      { verdict: "fail" },
      { verdict: "fail", canary: expect.closeTo(248, -1) },
    ]);
  });

  it("takes no unknown status for a success, and says what to set", async () => {
    const [errors] = (await check("words")).results;
    expect(errors).toMatchObject({
      verdict: "unknown",
      series: expect.stringMatching(/found no request series.*analysis.application/),
    });
    expect((await check("words", { application: { errors: "error" } })).results[0].verdict).toBe("fail");
  });

  it("keeps its choice for the rest of the release", async () => {
    const { memory } = await check(express.name);
    const renamed = JSON.parse(JSON.stringify(memory).replaceAll(express.duration, "remembered"));
    expect((await check(express.name, { memory: renamed })).results[0].query).toContain("remembered_count");
  });

  it("counts the errors of a series that has had only one sample", async () => {
    const { results } = await check("born", { metrics: [METRICS[2]], nowMs: NOW_MS - 45_000 });
    expect(results).toMatchObject([{ verdict: "fail", canary: 50 }]);
  });
});
