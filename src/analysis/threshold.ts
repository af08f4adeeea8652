import type { Clock } from "../base/clock.ts";
import { toMs } from "../base/duration.ts";
import { describeError } from "../base/problem.ts";
import { withTimeout } from "../base/timeout.ts";
import type { Metric } from "../policy/schema/analysis.ts";
import { formatValue, roundForStorage } from "./format.ts";
import type { MetricCheck } from "./metric-check.ts";
import type { MetricResult, VersionPods } from "./port.ts";
import { applicationSeries, durationQuery, routerSeries, successRateQuery, windowMsOf } from "./promql.ts";
import { describeLabels, type MetricQuery, type Series } from "./provider.ts";
import { renderTemplate, variablesIn, variablesOf } from "./template.ts";

interface PreparedQuery {
  query: MetricQuery;
  unit?: string;
  /** What the value is, where the metric's name does not say. */
  note?: string;
}

/** The longest that stable's value may keep a verdict waiting. */
const STABLE_QUERY_TIMEOUT_MS = 1000;

/** Holds a query's result to the metric's `min` and `max`. */
export async function checkThreshold(inquiry: MetricCheck): Promise<MetricResult> {
  const { metric, provider, signal } = inquiry;
  const reading = prepareQuery(inquiry, inquiry.subject.canary);
  try {
    return evaluateThreshold(await provider.values(reading.query, signal), metric, reading);
  } catch (error) {
    const summary = `${metric.name} could not be read: ${describeError(error)}`;
    return { name: metric.name, query: reading.query.text, verdict: "unknown", reason: "unreachable", summary };
  }
}

/**
 * What the same query gives for stable, for people to see: no verdict rests on it, so any failure just leaves it out.
 * Only PromQL backends are asked, since hosted ones ration queries.
 */
export async function readStableValue(inquiry: MetricCheck, clock: Clock): Promise<number | undefined> {
  const { metric, subject, provider, signal } = inquiry;
  if (!subject.stable || !provider.counters || !appliesToEitherSide(inquiry)) return undefined;
  try {
    const reading = prepareQuery(inquiry, subject.stable);
    if (reading.query.text === prepareQuery(inquiry, subject.canary).query.text) return undefined;
    const deadline = { clock, timeoutMs: STABLE_QUERY_TIMEOUT_MS, timeoutError: new Error("late"), signal };
    const found = await withTimeout(deadline, (limited) => provider.values(reading.query, limited));
    return evaluateThreshold(found, metric, reading).canary;
  } catch {
    return undefined;
  }
}

/** A query that names a side does not mean the same of the other. Nor does a Service that spans both, with no router. */
function appliesToEitherSide({ metric: { query = "" }, subject }: MetricCheck): boolean {
  return variablesIn(query).every((name) =>
    name === "backend" ? subject.routerSeriesOf !== undefined : !/^(canary|stable)\./.test(name),
  );
}

function prepareQuery(inquiry: MetricCheck, side: VersionPods): PreparedQuery {
  const { query } = inquiry.metric;
  return query === undefined ? prepareBuiltInQuery(inquiry, side) : prepareCustomQuery(inquiry, side, query);
}

function prepareCustomQuery(
  { metric, subject, quoting, nowMs }: MetricCheck,
  side: VersionPods,
  template: string,
): PreparedQuery {
  const text = renderTemplate(template, variablesOf(metric, subject, side), quoting).trim();
  return { query: { text, fromMs: nowMs - toMs(metric.window), toMs: nowMs, sinceMs: subject.sinceMs } };
}

function prepareBuiltInQuery(
  { analysis: { application }, metric, subject, nowMs }: MetricCheck,
  side: VersionPods,
): PreparedQuery {
  const { namespace } = subject;
  const series =
    (application.prefer ? undefined : routerSeries(subject, side)) ?? applicationSeries(application, namespace, side);
  const windowMs = windowMsOf(metric, series, nowMs - subject.sinceMs);
  const range = { fromMs: nowMs - windowMs, toMs: nowMs };
  if (metric.name === "request-success-rate") {
    const text = successRateQuery(series, windowMs);
    return { query: { ...range, text, builtIn: { kind: "success-rate", namespace, side } }, unit: "%" };
  }
  const { percentile = 99 } = metric;
  const text = durationQuery(series, percentile, windowMs);
  return {
    query: { ...range, text, builtIn: { kind: "duration", percentile, namespace, side } },
    unit: "ms",
    note: "buckets" in series.duration ? undefined : " on average",
  };
}

function evaluateThreshold(found: Series[], metric: Metric, { query, unit, note = "" }: PreparedQuery): MetricResult {
  const { name, min, max } = metric;
  const evidence = { name, query: query.text, min, max, unit };
  const all = found.length === 0 && metric.empty === "zero" ? [{ labels: {}, value: 0 }] : found;
  const finite = all.filter(({ value }) => Number.isFinite(value));
  const nonFinite = all.find(({ value }) => !Number.isFinite(value));
  const judged = metric.reduce && finite.length > 0 ? [reduce(metric.reduce, finite)] : finite;

  const margin = ({ value }: Series): number => Math.min(value - (min ?? -Infinity), (max ?? Infinity) - value);
  const [worst] = judged.toSorted((a, b) => margin(a) - margin(b));
  const failures = judged.filter((series) => margin(series) < 0).length;
  // A series with no value may hide a failure, so it keeps the rest from passing; it cannot undo one that shows.
  if (!worst || (nonFinite && failures === 0 && !metric.reduce)) {
    const where = nonFinite && all.length > 1 ? ` for ${describeLabels(nonFinite.labels)}` : "";
    const cause = nonFinite ? `the query gave ${nonFinite.value}${where}` : "the query matched no series";
    return { ...evidence, verdict: "unknown", reason: "no-samples", summary: `${name} has no data: ${cause}` };
  }

  const measured = `${name} was ${formatValue(worst.value, [min, max])}${unit === "ms" ? unit : ""}${note}`;
  const canary = roundForStorage(worst.value);
  if (failures === 0) {
    const scope = judged.length > 1 ? ` in the worst of ${judged.length} series` : "";
    return { ...evidence, canary, verdict: "pass", summary: `${measured}${scope}, ${describeRange(metric)}` };
  }
  const scope = all.length > 1 && !metric.reduce ? ` for ${describeLabels(worst.labels)}` : "";
  const breach = min !== undefined && worst.value < min ? `below ${min}` : `above ${max}`;
  const others = failures > 1 ? `, and ${failures - 1} more of ${all.length} series failed` : "";
  return { ...evidence, canary, verdict: "fail", decisive: false, summary: `${measured}${scope}, ${breach}${others}` };
}

function describeRange({ min, max }: Metric): string {
  if (min === undefined) return `within the limit of ${max}`;
  return max === undefined ? `not below ${min}` : `between ${min} and ${max}`;
}

function reduce(reducer: NonNullable<Metric["reduce"]>, series: Series[]): Series {
  const values = series.map(({ value }) => value);
  const join = reducer === "min" || reducer === "max" ? Math[reducer] : (a: number, b: number): number => a + b;
  const value = values.reduce((joined, next) => join(joined, next));
  return { labels: {}, value: reducer === "avg" ? value / values.length : value };
}
