import type { Clock } from "../base/clock.ts";
import { withinMs } from "../base/deadline.ts";
import { toMs } from "../base/duration.ts";
import { explain } from "../base/problem.ts";
import type { Metric } from "../policy/schema/analysis.ts";
import { formatValue, trimmed } from "./figures.ts";
import type { Inquiry } from "./inquiry.ts";
import type { MetricResult, Side } from "./port.ts";
import { applicationSeries, durationQuery, routerSeries, successRateQuery, windowMsOf } from "./promql.ts";
import { describeLabels, type Query, type Series } from "./provider.ts";
import { render, variablesIn, variablesOf } from "./template.ts";

interface Reading {
  query: Query;
  unit?: string;
  /** What the value is, where the metric's name does not say. */
  note?: string;
}

/** The longest that stable's value may keep a verdict waiting. */
const STABLE_LIMIT_MS = 1000;

/** Holds a query's result to the metric's `min` and `max`. */
export async function checkThreshold(inquiry: Inquiry): Promise<MetricResult> {
  const { metric, provider, signal } = inquiry;
  const reading = readingOf(inquiry, inquiry.subject.canary);
  try {
    return verdictOn(await provider.values(reading.query, signal), metric, reading);
  } catch (error) {
    const summary = `${metric.name} could not be read: ${explain(error)}`;
    return { name: metric.name, query: reading.query.text, verdict: "unknown", reason: "unreachable", summary };
  }
}

/**
 * What the same query gives for stable, for people to see: no verdict rests on it, so any failure just leaves it out.
 * Only PromQL backends are asked, since hosted ones ration queries.
 */
export async function stableValue(inquiry: Inquiry, clock: Clock): Promise<number | undefined> {
  const { metric, subject, provider, signal } = inquiry;
  if (!subject.stable || !provider.counters || !followsSide(inquiry)) return undefined;
  try {
    const reading = readingOf(inquiry, subject.stable);
    if (reading.query.text === readingOf(inquiry, subject.canary).query.text) return undefined;
    const deadline = { clock, limitMs: STABLE_LIMIT_MS, late: new Error("late"), signal };
    const found = await withinMs(deadline, (limited) => provider.values(reading.query, limited));
    return verdictOn(found, metric, reading).canary;
  } catch {
    return undefined;
  }
}

/** A query that names a side does not mean the same of the other. Nor does a Service that spans both, with no router. */
function followsSide({ metric: { query = "" }, subject }: Inquiry): boolean {
  return variablesIn(query).every((name) =>
    name === "backend" ? subject.routerSeriesOf !== undefined : !/^(canary|stable)\./.test(name),
  );
}

function readingOf(inquiry: Inquiry, side: Side): Reading {
  const { query } = inquiry.metric;
  return query === undefined ? builtIn(inquiry, side) : custom(inquiry, side, query);
}

function custom({ metric, subject, quoting, nowMs }: Inquiry, side: Side, template: string): Reading {
  const text = render(template, variablesOf(metric, subject, side), quoting).trim();
  return { query: { text, fromMs: nowMs - toMs(metric.window), toMs: nowMs, sinceMs: subject.sinceMs } };
}

function builtIn({ analysis: { application }, metric, subject, nowMs }: Inquiry, side: Side): Reading {
  const { namespace } = subject;
  const series =
    (application.prefer ? undefined : routerSeries(subject, side)) ?? applicationSeries(application, namespace, side);
  const windowMs = windowMsOf(metric, series, nowMs - subject.sinceMs);
  const range = { fromMs: nowMs - windowMs, toMs: nowMs };
  if (metric.name === "request-success-rate") {
    const text = successRateQuery(series, windowMs);
    return { query: { ...range, text, asks: { kind: "success-rate", namespace, side } }, unit: "%" };
  }
  const { percentile = 99 } = metric;
  const text = durationQuery(series, percentile, windowMs);
  return {
    query: { ...range, text, asks: { kind: "duration", percentile, namespace, side } },
    unit: "ms",
    note: "buckets" in series.duration ? undefined : " on average",
  };
}

function verdictOn(found: Series[], metric: Metric, { query, unit, note = "" }: Reading): MetricResult {
  const { name, min, max } = metric;
  const evidence = { name, query: query.text, min, max, unit };
  const all = found.length === 0 && metric.empty === "zero" ? [{ labels: {}, value: 0 }] : found;
  const finite = all.filter(({ value }) => Number.isFinite(value));
  const blank = all.find(({ value }) => !Number.isFinite(value));
  const judged = metric.reduce && finite.length > 0 ? [reduce(metric.reduce, finite)] : finite;

  const margin = ({ value }: Series): number => Math.min(value - (min ?? -Infinity), (max ?? Infinity) - value);
  const [worst] = judged.toSorted((a, b) => margin(a) - margin(b));
  const failures = judged.filter((series) => margin(series) < 0).length;
  // A series with no value may hide a failure, so it keeps the rest from passing; it cannot undo one that shows.
  if (!worst || (blank && failures === 0 && !metric.reduce)) {
    const where = blank && all.length > 1 ? ` for ${describeLabels(blank.labels)}` : "";
    const cause = blank ? `the query gave ${blank.value}${where}` : "the query matched no series";
    return { ...evidence, verdict: "unknown", reason: "no-samples", summary: `${name} has no data: ${cause}` };
  }

  const measured = `${name} was ${formatValue(worst.value, [min, max])}${unit === "ms" ? unit : ""}${note}`;
  const canary = trimmed(worst.value);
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
