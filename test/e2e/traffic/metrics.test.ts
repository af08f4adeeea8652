import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { createAnalyzer } from "../../../src/analysis/analyzer.ts";
import { systemClock } from "../../../src/base/clock.ts";
import { analysis } from "../../../src/policy/schema/analysis.ts";
import { buildRouting, ROUTER_NAMES, requestSeries } from "../../../src/traffic/routing.ts";
import { contextOf, routesOf, SAMPLES, splitOf } from "../../traffic/samples.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { EXPORTERS } from "./exposition.ts";

const REQUESTS_PER_SECOND = 200;
const startMs = Date.now();

const CASES = EXPORTERS.map(([traffic, exporter], index) => {
  const namespace = `shop-${index}`;
  const route = contextOf(traffic, routesOf(SAMPLES.find(({ name }) => name === traffic.router)?.file), namespace);
  const created: Record<string, string[]> = {};
  for (const { kind, metadata } of buildRouting(route, splitOf({ weight: 10 })).created) {
    created[kind] = [...(created[kind] ?? []), metadata.name];
  }
  const source = (name: string, errorRate: number, latencyMs: number) => ({
    ...{ namespace, service: name, workload: name, canary: name === "web-canary" },
    ...{ errorRate, latencyMs, created },
  });
  // These other workloads have names with the same prefix as the two sides, and fail every request.
  const sources = [
    source("web", 0, 20),
    source("web-canary", 0.3, 800),
    source("web-api", 1, 2000),
    source("web-canary-api", 1, 2000),
  ];
  const lines = (requests: number) => sources.flatMap((each) => exporter(each, requests));
  return { title: JSON.stringify(traffic), route, namespace, lines };
});

const dataPlanes = createServer((_request, response) => {
  const requests = Math.round(((Date.now() - startMs) * REQUESTS_PER_SECOND) / 10_000) * 10;
  response.setHeader("content-type", "text/plain; version=0.0.4");
  response.end(`${CASES.flatMap(({ lines }) => lines(requests)).join("\n")}\n`);
});

let real: TestCluster;
beforeAll(async () => {
  await once(dataPlanes.listen(0, "127.0.0.1"), "listening");
  real = await startCluster({ prometheus: true });
  real.prometheus.extraTargets.push({
    targets: [`127.0.0.1:${(dataPlanes.address() as AddressInfo).port}`],
    labels: {},
  });
});
afterAll(async () => {
  await real?.stop();
  dataPlanes.close().closeAllConnections();
});

const sideOf = (name: string) => ({ workload: name, service: name, pods: `${name}-5d8f7c-[a-z0-9]+` });

/** Runs one release's checks, with one side as the canary and the other as stable. */
function checker({ route, namespace }: (typeof CASES)[number], judged: string, other: string, metrics: object[]) {
  const analyzer = createAnalyzer({
    clock: systemClock,
    providers: () => undefined,
    defaultProvider: real.prometheus.url,
  });
  const subject = {
    name: "web",
    namespace,
    service: "web",
    routerSeriesOf: (side) => requestSeries(route, side),
    canary: sideOf(judged),
    stable: sideOf(other),
    sinceMs: startMs,
  };
  let memory: unknown;
  return async () => {
    const result = await analyzer.check({ analysis: analysis.parse({ metrics }), subject, memory }, real.signal);
    memory = result.memory;
    return result.results;
  };
}

const LIMITS = [
  { name: "request-success-rate", min: 99 },
  { name: "request-duration", max: 500 },
];

it("covers every router", () => {
  expect(new Set(EXPORTERS.map(([{ router }]) => router))).toEqual(new Set(ROUTER_NAMES));
});

describe.concurrent("the built-in metrics on real Prometheus", () => {
  const between = (low: number, high: number) => expect.toSatisfy((value: number) => value >= low && value <= high);
  const patiently = { interval: 1000 };

  it.for(CASES)("distinguish a bad canary from a good stable with $title", async (each, { expect }) => {
    await expect.poll(checker(each, "web-canary", "web", LIMITS), patiently).toMatchObject([
      { verdict: "fail", canary: between(69, 71) },
      { verdict: "fail", canary: between(500, 1000) },
    ]);
    expect(await checker(each, "web", "web-canary", LIMITS)()).toMatchObject([
      { verdict: "pass", canary: 100 },
      { verdict: "pass", canary: between(10, 25) },
    ]);

    const comparison = [{ name: "request-errors", compare: { warmup: "0" } }];
    await expect
      .poll(checker(each, "web-canary", "web", comparison), patiently)
      .toMatchObject([
        { verdict: "fail", counts: { stable: { bad: 0, total: between(1, Number.POSITIVE_INFINITY) } } },
      ]);
  });
});
