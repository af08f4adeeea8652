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
  /** Qualifies the value in the summary, such as " on average" where a mean replaces a percentile. */
  note?: string;
}

/** The longest that the query for stable's value may delay a verdict. */
const STABLE_QUERY_TIMEOUT_MS = 1000;

/** Runs the metric's query for the canary, and checks the result against `min` and `max`. */
export async function checkThreshold(check: MetricCheck): Promise<MetricResult> {
  const { metric, provider, signal } = check;
  const prepared = prepareQuery(check, check.subject.canary);
  try {
    return evaluateThreshold(await provider.values(prepared.query, signal), metric, prepared);
  } catch (error) {
    const summary = `${metric.name} could not be read: ${describeError(error)}`;
    return { name: metric.name, query: prepared.query.text, verdict: "unknown", reason: "unreachable", summary };
  }
}

/**
 * Runs the metric's query for stable. The value is only displayed, so any failure gives undefined. Only PromQL backends
 * are queried, because hosted backends limit and bill queries.
 */
export async function readStableValue(check: MetricCheck, clock: Clock): Promise<number | undefined> {
  const { metric, subject, provider, signal } = check;
  if (!subject.stable || !provider.counters || !appliesToEitherSide(check)) return undefined;
  try {
    const prepared = prepareQuery(check, subject.stable);
    if (prepared.query.text === prepareQuery(check, subject.canary).query.text) return undefined;
    const deadline = { clock, timeoutMs: STABLE_QUERY_TIMEOUT_MS, timeoutError: new Error("late"), signal };
    const found = await withTimeout(deadline, (limited) => provider.values(prepared.query, limited));
    return evaluateThreshold(found, metric, prepared).canary;
  } catch {
    return undefined;
  }
}

/**
 * Whether the query can be run for stable by switching its variables. It cannot if it names a side, as in
 * `canary.pods`, or if it uses `backend` with no router, where one Service selects both versions.
 */
function appliesToEitherSide({ metric: { query = "" }, subject }: MetricCheck): boolean {
  return variablesIn(query).every((name) =>
    name === "backend" ? subject.routerSeriesOf !== undefined : !/^(canary|stable)\./.test(name),
  );
}

function prepareQuery(check: MetricCheck, side: VersionPods): PreparedQuery {
  const { query } = check.metric;
  return query === undefined ? prepareBuiltInQuery(check, side) : prepareCustomQuery(check, side, query);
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
  const details = { name, query: query.text, min, max, unit };
  const all = found.length === 0 && metric.empty === "zero" ? [{ labels: {}, value: 0 }] : found;
  const finite = all.filter(({ value }) => Number.isFinite(value));
  const nonFinite = all.find(({ value }) => !Number.isFinite(value));
  const judged = metric.reduce && finite.length > 0 ? [reduce(metric.reduce, finite)] : finite;

  const margin = ({ value }: Series): number => Math.min(value - (min ?? -Infinity), (max ?? Infinity) - value);
  const [worst] = judged.toSorted((a, b) => margin(a) - margin(b));
  const failures = judged.filter((series) => margin(series) < 0).length;
  // A series with no value may hide a failure, so it prevents a pass. A failure in another series still counts.
  if (!worst || (nonFinite && failures === 0 && !metric.reduce)) {
    const where = nonFinite && all.length > 1 ? ` for ${describeLabels(nonFinite.labels)}` : "";
    const cause = nonFinite ? `the query gave ${nonFinite.value}${where}` : "the query matched no series";
    return { ...details, verdict: "unknown", reason: "no-samples", summary: `${name} has no data: ${cause}` };
  }

  const measured = `${name} was ${formatValue(worst.value, [min, max])}${unit === "ms" ? unit : ""}${note}`;
  const canary = roundForStorage(worst.value);
  if (failures === 0) {
    const scope = judged.length > 1 ? ` in the worst of ${judged.length} series` : "";
    return { ...details, canary, verdict: "pass", summary: `${measured}${scope}, ${describeRange(metric)}` };
  }
  const scope = all.length > 1 && !metric.reduce ? ` for ${describeLabels(worst.labels)}` : "";
  const breach = min !== undefined && worst.value < min ? `below ${min}` : `above ${max}`;
  const others = failures > 1 ? `, and ${failures - 1} more of ${all.length} series failed` : "";
  return { ...details, canary, verdict: "fail", decisive: false, summary: `${measured}${scope}, ${breach}${others}` };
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
