import { expect, it } from "vitest";
import { validateAnalysis, validateMetricProvider, validatePrometheusUrl } from "../../src/analysis/validation.ts";
import { analysisOf } from "./fixtures.ts";

const providers = new Map([["dog", { spec: { type: "datadog" } }]]);
const lines = (faults) => faults.map(({ path, message, remedy }) => `${path.join(".")}: ${message}. ${remedy ?? ""}`);
const pair = { bad: 'retries_total{pod=~"{{ pods }}"}', total: 'calls_total{pod=~"{{ pods }}",path="/a{1}"}' };

it("accepts a valid analysis", () => {
  const metrics = [
    { name: "request-errors", compare: {} },
    { name: "request-duration", max: 500, percentile: 95 },
    { name: "retries", compare: pair },
    { name: "depth", query: "depth{a:{{ vars.a }}}", vars: { a: "1" }, max: 1, provider: "dog" },
  ];
  expect(validateAnalysis(analysisOf(metrics), providers)).toEqual([]);
});

it.each([
  [{ name: "request-sucess-rate", min: 99 }, /0\.name: .* not a built-in check\. Did you mean "request-success-rate"/],
  [{ name: "request-success-rate" }, /could never fail/],
  [{ name: "request-success-rate", min: 0.99 }, /is a percentage/],
  [{ name: "request-duration", min: 5, max: 1 }, /could never pass/],
  [{ name: "request-duration", max: 1, empty: "zero" }, /0\.empty/],
  [{ name: "request-duration", compare: {} }, /takes a fixed limit/],
  [{ name: "request-errors", max: 1 }, /Give it compare/],
  [{ name: "request-errors", compare: {}, max: 1 }, /0\.max: a comparison has no max/],
  [{ name: "request-errors", compare: {}, provider: "dog" }, /need PromQL/],
  [{ name: "q", query: "{{ pod }}", max: 1 }, /0\.query: the variable "pod" is not known\. Did you mean "pods"/],
  [{ name: "q", query: "{{ vars.x }}", max: 1 }, /Set it in vars/],
  [{ name: "q", query: "{{ constructor }}", max: 1 }, /is not known/],
  [{ name: "q", query: "1", max: 1, provider: "dgo" }, /no MetricProvider "dgo"\. Did you mean "dog"/],
  [{ name: "q", compare: { bad: pair.bad } }, /must be set together/],
  [{ name: "q", compare: { ...pair, bad: `rate(${pair.bad}[1m])` } }, /bad must be a plain series selector/],
  [{ name: "q", compare: { ...pair, total: 'calls{app="{{ name }}"}' } }, /total would be the same for both versions/],
])("rejects the metric %j", (metric, expected) => {
  expect(lines(validateAnalysis(analysisOf([metric]), providers))).toEqual([expect.stringMatching(expected)]);
});

it("rejects two metrics with the same name, and an invalid regular expression", () => {
  const metric = { name: "request-errors", compare: {} };
  const faults = validateAnalysis(analysisOf([metric, metric], { application: { errors: "5(" } }), providers);
  expect(faults.map(({ path }) => path.join("."))).toEqual(["analysis.metrics.1.name", "analysis.application.errors"]);
});

it.each([
  [{ type: "promethus" }, /Did you mean "prometheus"/],
  [{ type: "prometheus" }, /needs address/],
  [{ type: "prometheus", address: "prometheus:9090" }, /address: must be an http or https URL/],
  [
    { type: "prometheus", address: "http://me:hunter2@p" },
    /^address: the address holds credentials\. Put them in a Secret\.$/,
  ],
  [{ type: "prometheus", address: "http://p", header: {} }, /no field "header"\. Did you mean "headers"/],
  [{ type: "datadog" }, /needs secretRef/],
  [{ type: "cloudwatch" }, /needs region/],
])("rejects the provider %j", (spec, expected) => {
  expect(lines(validateMetricProvider(spec))).toEqual([expect.stringMatching(expected)]);
});

it("validates a Prometheus address", () => {
  expect(["http://prometheus:9090", "http://127.0.0.1/prom", "prometheus"].map(validatePrometheusUrl)).toEqual([
    undefined,
    undefined,
    "must be an http or https URL",
  ]);
});
