import { generateKeyPairSync } from "node:crypto";
import { HttpResponse } from "msw";
import { describe, expect, it } from "vitest";
import { SUBJECT, stoppedClock } from "../fixtures.ts";
import { ADDRESS, checkWith, mockBackend, NOW_MS } from "./mock-backend.ts";

const answer = mockBackend();

/** Ten seconds into a minute, so that a steady 600 a minute has reached 100. */
const clock = stoppedClock(NOW_MS + 10_000);
const connect = (spec: object, secret?: Record<string, string>) =>
  checkWith({ address: ADDRESS, ...spec }, secret, { clock });
const releasedAt = (second: number) => ({ ...SUBJECT, sinceMs: NOW_MS + second * 1000 });

/** Each is the start of a minute, in epoch seconds, and its count. The last is the current minute. */
type Points = (readonly [number, number])[];
const minutes = (...counts: number[]): Points =>
  counts.map((count, at) => [NOW_MS / 1000 - 60 * (counts.length - 1 - at), count]);
const iso = (seconds: number) => new Date(seconds * 1000).toISOString();
const stat = (Period: number) => JSON.stringify([{ Id: "m1", MetricStat: { Metric: {}, Period, Stat: "Sum" } }]);

const datadog = {
  name: "Datadog",
  ask: connect({ type: "datadog" }, { datadog_api_key: "key-a", datadog_application_key: "key-b" }),
  query: "sum:hits{*}.as_count().rollup(sum, 60)",
  reply: (points: Points) => ({
    status: "ok",
    series: [{ interval: 60, pointlist: points.map(([at, count]) => [at * 1000, count]) }],
  }),
};
const graphite = {
  name: "Graphite",
  ask: connect({ type: "graphite" }),
  query: "summarize(hits, '{{ window }}')",
  reply: (points: Points) => [{ target: "hits", datapoints: points.map(([at, count]) => [count, at]) }],
};
const cloudwatch = {
  name: "CloudWatch",
  ask: connect(
    { type: "cloudwatch", region: "eu-west-1" },
    { aws_access_key_id: "AKIDEXAMPLE", aws_secret_access_key: "not-a-real-key" },
  ),
  query: stat(60),
  reply(points: Points) {
    const [Timestamps, Values] = [0, 1].map((column) => points.map((point) => point[column]).reverse());
    return { MetricDataResults: [{ Id: "m1", StatusCode: "Complete", Timestamps, Values }] };
  },
};
const period = (at: number) => ({ beginTimeSeconds: at, endTimeSeconds: at + 60 });
const nerdGraph = {
  name: "New Relic",
  ask: connect({ type: "newrelic" }, { newrelic_account_id: "4242", newrelic_api_key: "NRAK" }),
  query: "SELECT count(*) FROM T TIMESERIES {{ window }}",
  reply: (points: Points) => ({
    data: { actor: { account: { nrql: { results: points.map(([at, count]) => ({ ...period(at), count })) } } } },
  }),
};
const insights = {
  ...nerdGraph,
  name: "New Relic Insights",
  ask: connect({ type: "newrelic" }, { newrelic_account_id: "4242", newrelic_query_key: "NRIQ" }),
  reply: (points: Points) => ({
    timeSeries: points.map(([at, count]) => ({ ...period(at), results: [{ count }] })),
    metadata: {},
  }),
};
const influxdb = {
  name: "InfluxDB",
  ask: connect({ type: "influxdb" }, { token: "tok", org: "acme" }),
  query: "q",
  reply(points: Points) {
    const stop = clock.nowMs / 1000;
    const rows = points.map(([at, count]) => `,_result,0,${iso(stop)},${iso(Math.min(at + 60, stop))},${count}\n`);
    return HttpResponse.text(`#group,false,false,true,false,false\n,result,table,_stop,_time,_value\n${rows.join("")}`);
  },
};

const influxCount = {
  ...influxdb,
  name: "InfluxDB's count",
  query: "q |> aggregateWindow(every: {{ window }}, fn: count)",
};

it.each([datadog, graphite, cloudwatch, nerdGraph, insights, influxdb, influxCount])(
  "$name is judged on its last whole period",
  async ({ ask, query, reply }) => {
    answer(reply(minutes(590, 600, 100)));
    expect((await ask(query)).canary).toBe(600);
  },
);

describe.each([datadog, graphite, cloudwatch, influxCount])("$name", ({ ask, query, reply }) => {
  it.each([
    ["began before the release", minutes(300, 100)],
    ["is not over", minutes(100)],
  ])("has no data, even with empty: zero, while its only period %s", async (_, points) => {
    answer(reply(points));
    expect(await ask(query, { empty: "zero" }, releasedAt(-30))).toMatchObject({
      verdict: "unknown",
      summary: "m has no data: no whole period of 1m in this release has a value yet",
    });
  });
});

it.each([
  { ...datadog, query: "sum:hits{*}.rollup(sum, 240)", startOf: ({ params }) => Number(params.from) },
  { ...graphite, query: "summarize(hits, '4min')", startOf: ({ params }) => Number(params.from) },
  { ...cloudwatch, query: stat(240), startOf: ({ body }) => JSON.parse(body).StartTime },
])("$name is asked far enough back to include a long period", async ({ ask, query, reply, startOf }) => {
  const sent = answer(reply([]));
  await ask(query);
  expect(startOf(sent[0])).toBeLessThanOrEqual(NOW_MS / 1000 - 420);
});

it("CloudWatch is not given a start that it would round to before the release", async () => {
  const sent = answer(cloudwatch.reply([]));
  await cloudwatch.ask(stat(60), {}, releasedAt(-90));
  expect((await cloudwatch.ask(stat(60), {}, releasedAt(5))).summary).toMatch(/first period has not begun/);
  expect(sent.map(({ body }) => JSON.parse(body).StartTime)).toEqual([NOW_MS / 1000 - 60]);
});

it("CloudWatch's search is not judged before the period that it names is over", async () => {
  answer(cloudwatch.reply([[NOW_MS / 1000 - 120, 7]]));
  const search = JSON.stringify([{ Id: "m1", Expression: "SUM(SEARCH('{Shop,Pod} Hits', 'Sum', 300))" }]);
  expect((await cloudwatch.ask(search)).summary).toMatch(/no whole period of 5m/);
});

it.each([nerdGraph, insights])("$name has no data from a period before the release", async ({ ask, query, reply }) => {
  answer(reply(minutes(300, 100)));
  expect((await ask(query, { empty: "zero" }, releasedAt(-30))).summary).toMatch(/no data: no whole period/);
});

it("InfluxDB's range ends earlier by the provider's delay", async () => {
  const sent = answer(influxdb.reply([]));
  await connect({ type: "influxdb", delay: "1m" }, { token: "tok", org: "acme" })();
  expect(JSON.parse(sent[0].body).now).toBe(iso(clock.nowMs / 1000 - 60));
});

it("Graphite's one point for a query's own range is judged", async () => {
  answer(graphite.reply(minutes(7)));
  expect((await graphite.ask("target=hits&from=-1min&maxDataPoints=1")).canary).toBe(7);
});

it.each([
  { ...graphite, expected: "summarize(hits, '300s')" },
  { ...nerdGraph, expected: "SELECT count(*) FROM T TIMESERIES 300 seconds" },
])("$name gets the window in its own syntax", async ({ ask, query, reply, expected }) => {
  answer(reply([]));
  expect((await ask(query, { window: "5m" })).query).toBe(expected);
});

describe("Dynatrace", () => {
  const ask = connect({ type: "dynatrace", delay: "0" }, { dynatrace_token: "dt0c01" });

  it("is asked for whole minutes that are over and lie in the release", async () => {
    const sent = answer({ result: [] }, { result: [] });
    await ask("hits");
    await ask("hits", { window: "5m" }, releasedAt(-150));
    expect(sent.map(({ params }) => [params.from - NOW_MS, params.to - NOW_MS])).toEqual([
      [-60_000, 0],
      [-120_000, 0],
    ]);
    expect((await ask("hits", {}, releasedAt(-30))).summary).toMatch(/no data: its first whole minute is not over/);
  });
});

describe("Splunk", () => {
  const ask = connect({ type: "splunk" }, { sf_token_key: "sf-tok" });
  function stream(points: Points) {
    const events = [
      ["metadata", { tsId: "A", properties: { sf_resolutionMs: 60_000 } }],
      ...points.map(([at, value]) => ["data", { logicalTimestampMs: at * 1000, data: [{ tsId: "A", value }] }]),
      ["control-message", { event: "END_OF_CHANNEL" }],
    ];
    return HttpResponse.text(
      events.map(([type, data]) => `event: ${type}\ndata: ${JSON.stringify(data)}\n\n`).join(""),
    );
  }

  it("is judged on a period that is over and lies in the release", async () => {
    answer(stream(minutes(590, 600, 100)), stream(minutes(590, 600, 100)));
    expect((await ask()).canary).toBe(600);
    expect((await ask("q", {}, releasedAt(-90))).summary).toMatch(/no data: no whole period of 1m/);
  });
});

it("New Relic is not asked for the time before the release", async () => {
  const sent = answer(nerdGraph.reply([]));
  await nerdGraph.ask("SELECT count(*) FROM T", {}, releasedAt(-5));
  expect(JSON.parse(sent[0].body).variables.nrql).toContain(`SINCE ${NOW_MS - 5000} UNTIL`);
});

const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 1024 });
const serviceAccountKey = JSON.stringify({
  type: "service_account",
  client_email: "belay@example.com",
  private_key: privateKey.export({ type: "pkcs8", format: "pem" }),
});

it.each([
  {
    name: "Google Cloud Monitoring",
    ask: connect({ type: "stackdriver" }, { project: "shop", serviceAccountKey }),
    reply: (endTime: string) => ({
      timeSeriesDescriptor: { pointDescriptors: [{ key: "lag" }] },
      timeSeriesData: [{ pointData: [{ values: [{ doubleValue: 1 }], timeInterval: { endTime } }] }],
    }),
  },
  {
    name: "An external metric",
    ask: connect({ type: "externalmetrics" }),
    reply: (timestamp: string) => ({ items: [{ value: "1", timestamp }] }),
  },
  {
    ...influxdb,
    reply: (time: string) =>
      HttpResponse.text(`#group,false,false,false,false\n,result,table,_time,_value\n,_result,0,${time},1\n`),
  },
])("$name has no data while its newest value is from before the release, or stale", async ({ ask, reply }) => {
  const verdictOf = async (valueSecond: number, releaseSecond: number) => {
    answer(reply(iso(NOW_MS / 1000 + valueSecond)));
    return (await ask("q", {}, releasedAt(releaseSecond))).verdict;
  };
  expect([await verdictOf(-20, -30), await verdictOf(-40, -30), await verdictOf(-500, -600)]).toEqual([
    "pass",
    "unknown",
    "unknown",
  ]);
});
