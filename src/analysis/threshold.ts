import { formatDuration } from "../base/duration.ts";
import { describeError } from "../base/problem.ts";
import type { Metric } from "../policy/schema/analysis.ts";
import { formatValue, roundForStorage } from "./format.ts";
import { builtInSeriesOf, type MetricCheck, readForDisplay } from "./metric-check.ts";
import type { MetricResult, VersionPods } from "./port.ts";
import {
  durationQuery,
  durationSelectors,
  hasHistogram,
  scrapeTimesQuery,
  successRateQuery,
  windowedSelectorsIn,
} from "./promql.ts";
import { describeLabels, type MetricQuery, type Series } from "./provider.ts";
import { renderTemplate, variablesIn, variablesOf } from "./template.ts";
import {
  declaredWindowMs,
  fittedWindowMs,
  measureSampling,
  type Sampling,
  samplingSchema,
  windowMsOf,
  withoutEarlierPods,
} from "./window.ts";

interface PreparedQuery {
  query: MetricQuery;
  unit?: string;
  /** Qualifies the value in the summary, such as " on average" where a mean replaces a percentile. */
  note?: string;
}

/**
 * Runs the metric's query for the canary, and checks the result against `min` and `max`. `saved` is the `memory` that
 * the previous check returned.
 */
export async function checkThreshold(
  check: MetricCheck,
  saved: unknown,
): Promise<{ result: MetricResult; memory?: Sampling }> {
  const measure = (): Promise<Sampling | undefined> => measureSampling(check, (side) => samplingQueryOf(check, side));
  const isFitted = check.metric.window === undefined;
  const sampling = isFitted ? (samplingSchema.safeParse(saved).data ?? (await measure())) : undefined;
  const windowMs = windowMsOf(check, sampling);
  const [judged, stable] = await Promise.all([
    judgeCanary(check, withoutEarlierPods(check, windowMs)),
    check.displayClock && readStableValue(check, windowMs),
  ]);
  const result = stable === undefined ? judged : { ...judged, stable };
  if (result.verdict !== "unknown" || result.reason !== "no-samples") return { result, memory: sampling };
  // No memory is returned, so that the next check measures again: the scrape interval may have changed.
  if (isFitted) return { result };
  return { result: { ...result, summary: result.summary + describeShortWindow(windowMs, await measure()) } };
}

function describeShortWindow(windowMs: number, sampling: Sampling | undefined): string {
  if (!sampling || windowMs >= 2 * sampling.scrapeMs) return "";
  const [window, scrape, needed] = [windowMs, sampling.scrapeMs, fittedWindowMs(sampling)].map(formatDuration);
  return `. Its window of ${window} is too short for scrapes that are ${scrape} apart: remove window, or set it to ${needed}`;
}

/** A query for the scrape times of the series that the metric reads over its window, if it reads any. */
function samplingQueryOf(check: MetricCheck, side: VersionPods): Pick<MetricQuery, "text" | "builtIn"> | undefined {
  const { analysis, metric, subject } = check;
  const { podLabel } = analysis.application;
  if (metric.query === undefined) {
    const series = builtInSeriesOf(check, side);
    const selectors = metric.name === "request-success-rate" ? series.requests : durationSelectors(series);
    const builtIn = { kind: "requests", namespace: subject.namespace, side } as const;
    return { text: scrapeTimesQuery(selectors, series.podLabel), builtIn };
  }
  const variables = variablesOf(check, side, declaredWindowMs(metric));
  const selectors = windowedSelectorsIn(metric.query).map((selector) => renderTemplate(selector, variables));
  return selectors.length > 0 ? { text: scrapeTimesQuery(selectors, podLabel) } : undefined;
}

async function judgeCanary(check: MetricCheck, windowMs: number): Promise<MetricResult> {
  const { metric, provider, signal } = check;
  const prepared = prepareQuery(check, check.subject.canary, windowMs);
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
async function readStableValue(check: MetricCheck, windowMs: number): Promise<number | undefined> {
  const { metric, subject, provider } = check;
  if (!subject.stable || !provider.counters || !appliesToEitherSide(check)) return undefined;
  try {
    const prepared = prepareQuery(check, subject.stable, windowMs);
    if (prepared.query.text === prepareQuery(check, subject.canary, windowMs).query.text) return undefined;
    const found = await readForDisplay(check, prepared.query);
    return found && evaluateThreshold(found, metric, prepared).canary;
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

function prepareQuery(check: MetricCheck, side: VersionPods, windowMs: number): PreparedQuery {
  const { metric, subject, quoting, nowMs } = check;
  if (metric.query === undefined) return prepareBuiltInQuery(check, side, windowMs);
  const text = renderTemplate(metric.query, variablesOf(check, side, windowMs), quoting).trim();
  return { query: { text, fromMs: nowMs - windowMs, toMs: nowMs, sinceMs: subject.sinceMs }, unit: metric.unit };
}

function prepareBuiltInQuery(check: MetricCheck, side: VersionPods, fullWindowMs: number): PreparedQuery {
  const { metric, subject, nowMs } = check;
  const { namespace } = subject;
  const series = builtInSeriesOf(check, side);
  // A router's series continue across versions, so a window that began before the release would include the previous
  // canary's requests.
  const windowMs = series.origin === "router" ? Math.min(fullWindowMs, nowMs - subject.sinceMs) : fullWindowMs;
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
    note: hasHistogram(series) ? undefined : " on average",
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
    // A built-in check divides by the number of requests.
    const whyNotFinite =
      query.builtIn && Number.isNaN(nonFinite?.value)
        ? `the pods served no request in the last ${formatDuration(query.toMs - query.fromMs)}`
        : `the query gave ${nonFinite?.value}`;
    const cause = nonFinite ? (nonFinite.whyMissing ?? whyNotFinite) + where : "the query matched no series";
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
