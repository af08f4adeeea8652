import { createVerify, generateKeyPairSync } from "node:crypto";
import fc from "fast-check";
import { HttpResponse } from "msw";
import { describe, expect, it } from "vitest";
import { START_MS } from "../fixtures.ts";
import { ADDRESS, checkWith, mockBackend, NOW_MS, status } from "./mock-backend.ts";

const answer = mockBackend();

const SEEDED = { seed: 11, numRuns: 25 };
const label = fc.string({ unit: fc.constantFrom(...'a,"é:# ', "\n\n", "\r\n", "data:"), minLength: 1, maxLength: 6 });

/** Adds a test for each reply, which checks the analyzer's summary. */
function testReplies(ask: () => Promise<{ summary: string }>, cases: [string, object, RegExp][]) {
  it.each(cases)("handles %s", async (_, reply, summary) => {
    answer(reply);
    expect((await ask()).summary).toMatch(summary);
  });
}

describe("Datadog", () => {
  const ask = checkWith(
    { type: "datadog", address: ADDRESS },
    { datadog_api_key: "key-a", datadog_application_key: "key-b" },
  );
  const series = (scope: string, ...values) => ({
    scope,
    pointlist: values.map((value, at) => [NOW_MS - (values.length - at) * 1000, value]),
  });

  it("judges each series by its latest point", async () => {
    const sent = answer({ status: "ok", series: [series("az:a", 99, 1), series("az:b", 1, 20, null)] });
    expect((await ask("sum:errors{\n  a:b\n}")).summary).toBe('m was 20 for {scope="az:b"}, above 10');
    expect(sent[0].params).toEqual({
      query: "sum:errors{ a:b }",
      from: `${NOW_MS / 1000 - 360}`,
      to: `${NOW_MS / 1000}`,
    });
    expect(sent[0].headers).toMatchObject({ "dd-api-key": "key-a", "dd-application-key": "key-b" });
  });

  it("never queries the time before the release", async () => {
    const sent = answer({ status: "ok", series: [] });
    await ask("q", { window: "1h" });
    expect(sent[0].params.from).toBe(`${START_MS / 1000}`);
  });

  testReplies(ask, [
    ["no series", { status: "ok", series: [] }, /matched no series/],
    ["only nulls", { status: "ok", series: [series("*", null)] }, /gave NaN/],
    ["an error sent with 200", { status: "error", error: "Rule 'x' didn't match" }, /rejected the query: Rule 'x'/],
    ["a refusal", status(400, { errors: ["Bad Request"] }), /400: Bad Request/],
  ]);
});

describe("Dynatrace", () => {
  const ask = checkWith({ type: "dynatrace", address: ADDRESS }, { dynatrace_token: "dt0c01" });
  const page = (values, more = {}, nextPageKey = null) => ({
    nextPageKey,
    result: [
      {
        metricId: "lag",
        data: values.map((value) => ({ dimensionMap: { host: `h${value}` }, values: [value] })),
        ...more,
      },
    ],
  });

  it("follows pages, sending only the key", async () => {
    const sent = answer(page([1], {}, "next"), page([20]));
    expect((await ask("lag:avg")).summary).toBe('m was 20 for {metricId="lag", host="h20"}, above 10');
    const window = { from: `${NOW_MS - 180_000}`, to: `${NOW_MS - 120_000}` };
    expect(sent.map(({ params }) => params)).toEqual([
      { metricSelector: "lag:avg", resolution: "Inf", ...window },
      { nextPageKey: "next" },
    ]);
    expect(sent[1].headers.authorization).toBe("Api-Token dt0c01");
  });

  it("stops after too many pages", async () => {
    answer(...Array(20).fill(page([1], {}, "again")));
    expect((await ask()).summary).toMatch(/more than 20 pages/);
  });

  testReplies(ask, [
    ["no series", page([]), /matched no series/],
    ["a null", page([null]), /gave NaN/],
    ["a result that was cut", page([1], { dimensionCountRatio: 1.5 }), /incomplete/],
  ]);
});

describe("Graphite", () => {
  const ask = checkWith({ type: "graphite", address: ADDRESS });
  const target = (name: string, ...values) => ({
    target: name,
    datapoints: values.map((value, at) => [value, NOW_MS / 1000 - 60 * (values.length - at)]),
  });

  it.each(["sum(a.{{ vars.v }})", "target=sum(\n  a.{{ vars.v }}\n)&format=png"])(
    "takes the query %j",
    async (query) => {
      const sent = answer([target("a", 20, null), target("b", 1)]);
      expect((await ask(query, { vars: { v: "b+c&d" } })).summary).toBe('m was 20 for {target="a"}, above 10');
      expect(sent[0].params).toMatchObject({ target: "sum(a.b+c&d)", format: "json", until: `${NOW_MS / 1000}` });
    },
  );

  testReplies(ask, [
    ["no series", [], /matched no series/],
    ["only nulls", [target("a", null)], /gave NaN/],
  ]);
});

describe("InfluxDB", () => {
  const ask = checkWith({ type: "influxdb", address: ADDRESS }, { token: "tok", org: "acme" });
  const head =
    "#group,false,false,true,false,true\r\n#datatype,string,long,dateTime:RFC3339,double,string\r\n#default,_result,,,,\r\n";
  const table = (...rows: string[]) =>
    `${head},result,table,_start,_value,path\r\n${rows.map((row) => `,,${row}\r\n`).join("")}\r\n`;
  const csv = (...tables: string[]) => HttpResponse.text(tables.join(""));

  it("judges each table by its last value", async () => {
    const sent = answer(csv(table("0,t,99,/", "0,t,1,/"), table('1,t,20,"/a,b"', '1,t,,"/a,b"')));
    expect((await ask("from(bucket: 1)")).summary).toBe('m was 20 for {path="/a,b"}, above 10');
    expect(sent).toMatchObject([{ params: { org: "acme" }, headers: { authorization: "Token tok" } }]);
    expect(JSON.parse(sent[0].body).query).toBe("from(bucket: 1)");
  });

  it("reads a value whatever text the other columns hold", async () => {
    const property = fc.asyncProperty(label, async (path) => {
      answer(csv(table(`0,t,20,"${path.replaceAll('"', '""')}"`, "1,t,1,other")));
      expect((await ask()).summary).toBe(`m was 20 for {path=${JSON.stringify(path)}}, above 10`);
    });
    await fc.assert(property, SEEDED);
  });

  testReplies(ask, [
    ["no rows", csv("\r\n"), /matched no series/],
    ["a null", csv(table("0,t,,/")), /gave NaN/],
    [
      "an error after some rows",
      csv(table("0,t,1,/"), "#datatype,string,long\n,error,reference\n,out of memory,576\n"),
      /out of memory/,
    ],
    ["a refusal", status(400, { code: "invalid", message: "compilation failed" }), /400: compilation failed/],
  ]);
});

describe("New Relic", () => {
  const ask = checkWith(
    { type: "newrelic", address: ADDRESS },
    { newrelic_account_id: "4242", newrelic_api_key: "NRAK" },
  );
  const graph = (results, facets = null) => ({
    data: { actor: { account: { nrql: { results, metadata: { facets } } } } },
  });

  it("queries NerdGraph over the window, and judges each facet", async () => {
    const sent = answer(
      graph(
        [
          { facet: "200", code: 200, count: 1 },
          { facet: "500", code: 500, count: 20 },
        ],
        ["code"],
      ),
    );
    expect((await ask("SELECT count(*) FROM T WHERE a = 'since'")).summary).toBe(
      'm was 20 for {facet="500", value="count"}, above 10',
    );
    expect(sent[0].headers["api-key"]).toBe("NRAK");
    expect(JSON.parse(sent[0].body).variables).toEqual({
      account: 4242,
      nrql: `SELECT count(*) FROM T WHERE a = 'since'\nSINCE ${NOW_MS - 60_000} UNTIL ${NOW_MS}`,
    });
  });

  it.each([
    ["SELECT a FROM T FACET pod SINCE today", "\nLIMIT MAX"],
    ["SELECT a FROM T FACET pod LIMIT 3 SINCE today", ""],
    ["SELECT a FROM T WHERE b = 'facet' SINCE today", ""],
  ])("asks for every facet of %s, unless it has a limit", async (query, added) => {
    const sent = answer(graph([]));
    await ask(query);
    expect(JSON.parse(sent[0].body).variables.nrql).toBe(query + added);
  });

  const apdex = { count: 1000, f: 50, s: 850, score: 0.9, t: 100 };
  const period = (second: number, count) => {
    const beginTimeSeconds = NOW_MS / 1000 - 180 + second;
    return { beginTimeSeconds, endTimeSeconds: beginTimeSeconds + 60, count };
  };
  testReplies(ask, [
    ["a percentile", graph([{ "percentile.duration": { "99": 7 } }]), /was 7,/],
    ["a time series", graph([period(0, 99), period(60, 4), period(120, null)]), /was 4,/],
    ["an apdex", graph([{ apdex, ...apdex }]), /^m was 0.9, within/],
    ["an apdex beside another value", graph([{ apdex, ...apdex, max: 20 }]), /was 20 for {value="max"}, above 10$/],
    ["a null", graph([{ average: null }]), /gave NaN/],
    ["no rows", graph([]), /matched no series/],
    [
      "an error sent with 200",
      { data: null, errors: [{ message: "NRQL Syntax Error" }] },
      /rejected the query: NRQL Syntax Error/,
    ],
    [
      "a rate limit",
      { errors: [{ message: "slow", extensions: { errorClass: "TOO_MANY_REQUESTS" } }] },
      /limiting the rate/,
    ],
  ]);

  it("queries the Insights API when it has a query key", async () => {
    const insights = checkWith(
      { type: "newrelic", address: ADDRESS },
      { newrelic_account_id: "4242", newrelic_query_key: "NRIQ" },
    );
    const facets = [{ name: "a", results: [{ result: 20 }] }];
    const cut = { results: [{ result: 1 }], performanceStats: { omittedCount: 5 }, metadata: {} };
    const sent = answer({ results: [{ result: 3 }], metadata: {} }, { facets, metadata: {} }, cut);
    const summaries = [
      (await insights("q SINCE 5 minutes ago")).summary,
      (await insights()).summary,
      (await insights()).summary,
    ];
    expect(summaries).toEqual([/was 3/, /was 20/, /incomplete/].map((pattern) => expect.stringMatching(pattern)));
    expect(sent[0]).toMatchObject({ params: { nrql: "q SINCE 5 minutes ago" }, headers: { "x-query-key": "NRIQ" } });
    expect(sent[0].url.pathname).toBe("/v1/accounts/4242/query");
  });
});

describe("Splunk", () => {
  const ask = checkWith({ type: "splunk", address: "https://api.realm.test" }, { sf_token_key: "sf-tok" });
  const event = (type: string, payload: object) =>
    `event: ${type}\n${JSON.stringify(payload, null, 1).replace(/^/gm, "data: ")}\n\n`;
  const points = (values: object) =>
    event("data", { data: Object.entries(values).map(([tsId, value]) => ({ tsId, value })) });
  const END = event("control-message", { event: "END_OF_CHANNEL" });
  const stream = (...events: string[]) =>
    HttpResponse.text(event("control-message", { event: "STREAM_START" }) + events.join(""));

  it("runs the program on the stream host, and judges each series by its last point", async () => {
    const named = event("metadata", { tsId: "B", properties: { host: "b", sf_resolutionMs: 1000 } });
    const sent = answer(stream(named, points({ A: 99, B: 20 }), points({ A: 1, B: null }), END));
    expect((await ask("data('x').publish()")).summary).toBe('m was 20 for {host="b"}, above 10');
    expect(sent).toMatchObject([
      { body: "data('x').publish()", params: { stop: `${NOW_MS}` }, headers: { "x-sf-token": "sf-tok" } },
    ]);
    expect(sent[0].url.href).toMatch("https://stream.realm.test/v2/signalflow/execute?");
  });

  it("judges a complete stream whatever its text, and never a truncated one", async () => {
    const property = fc.asyncProperty(label, fc.nat(), async (host, at) => {
      const whole = event("metadata", { tsId: "A", properties: { host } }) + points({ A: 1 }) + END;
      answer(stream(whole), stream(whole.slice(0, at % whole.length)));
      expect([(await ask()).verdict, (await ask()).verdict]).toEqual(["pass", "unknown"]);
    });
    await fc.assert(property, SEEDED);
  });

  testReplies(ask, [
    ["no points", stream(END), /matched no series/],
    ["a stream that was cut", stream(points({ A: 1 })), /incomplete/],
    [
      "an abort",
      stream(event("control-message", { event: "CHANNEL_ABORT", abortInfo: { why: "quota" } })),
      /aborted.*quota/,
    ],
    [
      "too many series",
      stream(event("message", { message: { messageCode: "FIND_LIMITED_RESULT_SET" } }), END),
      /incomplete/,
    ],
    [
      "an error",
      stream(event("error", { errors: [{ code: "ANALYTICS_PROGRAM_NAME_ERROR" }] })),
      /rejected the program.*NAME_ERROR/,
    ],
  ]);
});

describe("CloudWatch", () => {
  const spec = { type: "cloudwatch", region: "eu-west-1", address: ADDRESS };
  const keys = { aws_access_key_id: "AKIDEXAMPLE", aws_secret_access_key: "not-a-real-key" };
  const query = JSON.stringify([
    { Id: "e1", Expression: "m1 * 2" },
    { Id: "m1", MetricStat: { Metric: {}, Period: 60, Stat: "Sum" } },
  ]);
  const ask = () => checkWith(spec, keys)(query);
  const result = (Label: string, Values: number[], StatusCode = "Complete", minutesAgo = 1) => ({
    Id: "e1",
    Label,
    Timestamps: Values.map((_, at) => NOW_MS / 1000 - 60 * (minutesAgo + at)),
    Values,
    StatusCode,
  });

  it("signs its calls, follows pages, and judges each result by its newest value", async () => {
    const first = { MetricDataResults: [result("a", [1, 99]), result("b", [20], "PartialData")], NextToken: "more" };
    const sent = answer(first, { MetricDataResults: [result("b", [2], "Complete", 2)] });
    expect((await ask()).summary).toBe('m was 20 for {Id="e1", Label="b"}, above 10');
    expect(sent[0].headers.authorization).toMatch(
      /^AWS4-HMAC-SHA256 Credential=AKIDEXAMPLE\/\d+\/eu-west-1\/monitoring/,
    );
    expect(JSON.parse(sent[1].body)).toMatchObject({
      NextToken: "more",
      EndTime: NOW_MS / 1000,
      MetricDataQueries: [{ ReturnData: true }, { ReturnData: false }],
    });
  });

  testReplies(ask, [
    ["no values", { MetricDataResults: [result("a", [])] }, /matched no series/],
    ["partial data", { MetricDataResults: [result("a", [1], "PartialData")] }, /incomplete/],
    [
      "a message",
      { MetricDataResults: [], Messages: [{ Code: "MaxMetricsExceeded", Value: "" }] },
      /MaxMetricsExceeded/,
    ],
    ["throttling", status(400, { __type: "Throttling", message: "Rate exceeded" }), /limiting the rate/],
    [
      "a refusal",
      status(403, { __type: "AccessDenied", message: "AKIDEXAMPLE may not" }),
      /AccessDenied.*\*\*\* may not/,
    ],
  ]);

  it("rejects a query that is not JSON", async () => {
    expect((await checkWith(spec, keys)("SELECT")).summary).toMatch(/not a JSON list/);
  });
});

describe("Google Cloud Monitoring", () => {
  const pair = generateKeyPairSync("rsa", { modulusLength: 1024 });
  const private_key = pair.privateKey.export({ type: "pkcs8", format: "pem" });
  const serviceAccountKey = JSON.stringify({ type: "service_account", client_email: "belay@example.com", private_key });
  const secret = { project: "shop-prod", serviceAccountKey };
  const ask = checkWith({ type: "stackdriver", address: ADDRESS }, secret);
  const page = (zone: string, values: object[], more = {}) => ({
    timeSeriesDescriptor: { labelDescriptors: [{ key: "zone" }], pointDescriptors: [{ key: "lag" }] },
    timeSeriesData: [{ labelValues: [{ stringValue: zone }], pointData: values.map((value) => ({ values: [value] })) }],
    ...more,
  });

  it("signs a token, follows pages, and reads integers", async () => {
    const sent = answer(
      page("a", [{ doubleValue: 1 }, { doubleValue: 99 }], { nextPageToken: "more" }),
      page("b", [{ int64Value: "20" }]),
    );
    expect((await ask("fetch x")).summary).toBe('m was 20 for {zone="b", value="lag"}, above 10');
    expect(sent[1].url.pathname).toBe("/v3/projects/shop-prod/timeSeries:query");
    expect(JSON.parse(sent[1].body)).toEqual({ query: "fetch x", pageToken: "more" });
    const [, signed, signature] = /^Bearer (.*)\.(.*)$/.exec(sent[1].headers.authorization);
    expect(createVerify("RSA-SHA256").update(signed).verify(pair.publicKey, signature, "base64url")).toBe(true);
  });

  testReplies(ask, [
    ["an empty reply", {}, /matched no series/],
    ["NaN", page("a", [{ doubleValue: "NaN" }]), /gave NaN/],
    [
      "partial errors",
      page("a", [{ doubleValue: 1 }], { partialErrors: [{ message: "zone b is down" }] }),
      /incomplete: zone b/,
    ],
    ["a refusal", status(403, { error: { code: 403, message: "Permission denied" } }), /403: Permission denied/],
  ]);

  it("supports PromQL too", async () => {
    const sent = answer({ status: "success", data: { resultType: "scalar", result: [1, "4"] } });
    expect((await checkWith({ type: "google-prometheus", address: ADDRESS }, secret)()).canary).toBe(4);
    expect(sent[0].url.pathname).toBe("/v1/projects/shop-prod/location/global/prometheus/api/v1/query");
    expect(sent[0].headers.authorization).toMatch(/^Bearer /);
  });

  it("is searched for an application's series by exact names, since it allows no pattern", async () => {
    const names = ["http_server_requests_seconds_count", "run_googleapis_com:requests_total", "up"];
    const metric = { metric: names[0], style: "0", status: "200" };
    const found = { status: "success", data: { resultType: "vector", result: [{ metric, value: [1, "9"] }] } };
    const listed = { status: "success", data: names };
    const sent = answer(listed, found, listed, found, found);
    const builtIn = { name: "request-success-rate", query: undefined, window: "1m" };
    const { series } = await checkWith({ type: "google-prometheus", address: ADDRESS }, secret)("", builtIn);
    expect(series).toMatch(/^Built-in checks read http_server_requests_seconds_count/);
    expect(sent[0].url.pathname).toMatch(/global\/prometheus\/api\/v1\/label\/__name__\/values$/);
    const matchers = sent.flatMap(({ body }) => new URLSearchParams(body).get("query")?.match(/__name__[^,]*/g) ?? []);
    expect(new Set(matchers)).toEqual(new Set([`__name__="${names[0]}"`]));
  });

  it("rejects an invalid key without quoting it", async () => {
    const broken = checkWith(
      { type: "stackdriver", address: ADDRESS },
      { ...secret, serviceAccountKey: serviceAccountKey.slice(1) },
    );
    expect((await broken()).summary).toBe(
      "m could not be read: serviceAccountKey is not a service account's JSON key. Put the whole file there.",
    );
  });
});
