import fc from "fast-check";
import { HttpResponse } from "msw";
import { describe, expect, it } from "vitest";
import { createAnalyzer } from "../../../src/analysis/analyzer.ts";
import { VirtualClock } from "../../../src/sandbox/clock.ts";
import { analysisOf, SUBJECT, stoppedClock } from "../fixtures.ts";
import { ADDRESS, checkWith, mockBackend, NOW_MS, status } from "./mock-backend.ts";

const answer = mockBackend();
const prometheus = { type: "prometheus", address: `${ADDRESS}/prom/` };
const success = (resultType: string, result: unknown, more = {}) => ({
  status: "success",
  data: { resultType, result },
  ...more,
});
const vector = (...values: string[]) =>
  success(
    "vector",
    values.map((value, at) => ({ metric: { at: `${at}` }, value: [1, value] })),
  );

describe("every backend over HTTP", () => {
  const KEY = "s3cr3t-value";
  const backends = {
    prometheus: { token: KEY },
    datadog: { datadog_api_key: KEY, datadog_application_key: "app-key" },
    dynatrace: { dynatrace_token: KEY },
    externalmetrics: { token: KEY },
    graphite: { username: "someone", password: KEY },
    influxdb: { token: KEY, org: "acme" },
    newrelic: { newrelic_account_id: "12345", newrelic_api_key: KEY },
    splunk: { sf_token_key: KEY },
    json: { token: KEY },
  };

  it.each(Object.entries(backends))(
    "%s gives the verdict unknown after a failure, and shows no credential",
    async (type, secret) => {
      const ask = checkWith({ type, address: ADDRESS }, secret);
      const summaries = [];
      for (const reply of [
        status(403, { error: { message: `the key ${KEY}\nis wrong` } }),
        HttpResponse.html("<h1>Bad gateway</h1>", { status: 502 }),
        HttpResponse.html("<h1>Sign in</h1>"),
        HttpResponse.redirect("https://elsewhere.test"),
        HttpResponse.error(),
        status(429, {}),
      ]) {
        const sent = answer(reply);
        const result = await ask(type === "json" ? "/q" : "q");
        expect([result.verdict, result.reason, sent.length]).toEqual(["unknown", "unreachable", 1]);
        summaries.push(result.summary);
      }
      expect(summaries[0]).toContain("answered 403: the key *** is wrong. Check the credentials");
      expect(summaries[5]).toContain("is limiting the rate");
    },
  );

  it.each([
    ["retry-after", "90"],
    ["retry-after", new Date(NOW_MS + 90_000).toUTCString()],
    ["x-ratelimit-reset", "90"],
    ["x-ratelimit-reset", String((NOW_MS + 90_000) * 1000)],
  ])("gets no query during the rate limit that it reports with %s: %s", async (header, value) => {
    const clock = stoppedClock(NOW_MS);
    const ask = checkWith(prometheus, undefined, { clock });
    const sent = answer(status(429, {}, { [header]: value }), vector("1"));
    await ask();
    clock.nowMs += 89_000;
    expect([(await ask()).verdict, sent.length]).toEqual(["unknown", 1]);
    clock.nowMs += 1000;
    expect((await ask()).verdict).toBe("pass");
  });

  it("has a time limit, and leaves no timer", async () => {
    const clock = new VirtualClock(NOW_MS);
    const sent = answer(new Promise(() => {}));
    const result = checkWith({ ...prometheus, timeout: "3s" }, undefined, { clock })();
    await expect.poll(() => sent).toHaveLength(1);
    await clock.advance(3000);
    expect([(await result).summary, clock.pending]).toEqual(["m could not be read: no answer came within 3s", 0]);
  });

  it("has its request cancelled when the check is aborted", async () => {
    const [clock, stop] = [new VirtualClock(NOW_MS), new AbortController()];
    const sent = answer(new Promise(() => {}));
    const analyzer = createAnalyzer({ clock, providers: () => undefined, defaultProvider: ADDRESS });
    const check = analyzer.check(
      { analysis: analysisOf([{ name: "m", query: "q", max: 1 }]), subject: SUBJECT },
      stop.signal,
    );
    await expect.poll(() => sent).toHaveLength(1);
    stop.abort(new Error("stopped"));
    await expect(check).rejects.toThrow("stopped");
    expect(clock.pending).toBe(0);
  });

  it("rereads its Secret for each check, from the document's namespace", async () => {
    const sent = answer(vector("1"), vector("1"));
    const tokens = ["first\n", "second"];
    const spec = { ...prometheus, secretRef: { name: "keys" } };
    const readSecret = async ({ namespace }) => ({ token: `${namespace}-${tokens.shift()}` });
    const ask = checkWith({}, undefined, { providers: () => ({ spec, namespace: "watch" }), readSecret });
    await ask();
    await ask();
    expect(sent.map(({ headers }) => headers.authorization)).toEqual(["Bearer watch-first", "Bearer watch-second"]);
  });

  it("hides a secret header's value, however the backend quotes it", async () => {
    answer(new HttpResponse('no such token: k\\"1, or k%221', { status: 401 }));
    const { summary } = await checkWith(prometheus, { "header.Authorization": 'Key k"1' })();
    expect(summary).toContain("no such token: ***, or ***.");
  });

  it("gives no verdict from a truncated reply", async () => {
    answer(new HttpResponse(JSON.stringify(vector("1")).padEnd(2 ** 25 + 1)));
    expect((await checkWith(prometheus)()).summary).toContain("the reply is over 32 MiB");
  });

  it("names a key that its Secret lacks", async () => {
    expect((await checkWith({ type: "datadog", address: ADDRESS }, { datadog_api_key: "dd-123" })()).summary).toContain(
      "has no key datadog_application_key",
    );
  });
});

describe("Prometheus", () => {
  it("is sent the query, a password and headers", async () => {
    const sent = answer(vector("1", "20", "3"));
    const secret = { username: "me", password: "pw", "header.X-Key": "hidden" };
    const result = await checkWith(
      { ...prometheus, headers: { "X-Scope-OrgID": "shop" }, delay: "30s" },
      secret,
    )("a + b");
    expect(result.summary).toBe('m was 20 for {at="1"}, above 10');
    expect(sent[0].url.pathname).toBe("/prom/api/v1/query");
    expect(sent[0].body).toBe(`query=a+%2B+b&time=${NOW_MS / 1000 - 30}`);
    expect(sent[0].headers).toMatchObject({
      authorization: "Basic bWU6cHc=",
      "x-scope-orgid": "shop",
      "x-key": "hidden",
    });
  });

  it.each([
    [success("scalar", [1, "7"]), /was 7/],
    [vector(), /matched no series/],
    [vector("NaN"), /gave NaN/],
    [vector("+Inf"), /gave Infinity/],
    [success("matrix", []), /gives a matrix/],
    [{ ...vector("1"), warnings: ["PromQL info: metric might not be a counter"] }, /was 1/],
    [{ ...vector("1"), warnings: ["receive series from store: timeout"] }, /incomplete: receive series/],
    [{ ...vector("1"), isPartial: true }, /incomplete/],
    [status(400, { status: "error", errorType: "bad_data", error: "1:2: parse error" }), /400: 1:2: parse error/],
    [{ hello: "world" }, /not in the documented form/],
  ])("reply %# is parsed", async (reply, summary) => {
    answer(reply);
    expect((await checkWith(prometheus)()).summary).toMatch(summary);
  });
});

describe("a JSON endpoint", () => {
  const ask = checkWith({ type: "json", address: `${ADDRESS}/api` });
  const reply = { rate: "2.5", ok: true, none: null, empty: [], "a/b": 3, pods: [{ lag: 1 }, { lag: 50 }] };

  it.each([
    ["#/rate", /was 2.5/],
    ["#/ok", /was 1/],
    ["#/a~1b", /was 3/],
    ["#/pods/*/lag", /was 50 for \{at="\/pods\/1\/lag"\}/],
    ["#/none", /gave NaN/],
    ["#/missing/deeper", /gave NaN/],
    ["#/empty/*", /matched no series/],
    ["#/pods", /no number at #\/pods/],
  ])("is read at %s", async (pointer, summary) => {
    answer(reply);
    expect((await ask(pointer)).summary).toMatch(summary);
  });

  it("is read at any keys, once they are escaped", async () => {
    const key = fc.string({ unit: fc.constantFrom(..."a~/01%# é"), maxLength: 4 });
    const property = fc.asyncProperty(fc.array(key, { minLength: 1, maxLength: 3 }), async (keys) => {
      answer(keys.reduceRight<unknown>((inner, name) => ({ [name]: inner }), 7));
      const steps = keys.map((name) => encodeURIComponent(name.replaceAll("~", "~0").replaceAll("/", "~1")));
      expect((await ask(`#/${steps.join("/")}`)).canary).toBe(7);
    });
    await fc.assert(property, { seed: 11, numRuns: 25 });
  });

  it("keeps a variable's value as text in the path, parameters and body", async () => {
    const sent = answer(reply);
    const odd = 'a/b&c=#"d"';
    await ask('/of/{{ vars.odd }}?who={{ vars.odd }}#/rate\n{"who": "{{ vars.odd }}"}', { vars: { odd } });
    expect(sent).toMatchObject([{ method: "POST", params: { who: odd }, body: JSON.stringify({ who: odd }) }]);
    expect(sent[0].url.pathname).toBe(`/api/of/${encodeURIComponent(odd)}`);
  });
});
