// Builds the PromQL for the built-in metrics and for comparisons.
import type { ApplicationMetricsSpec } from "../policy/schema/analysis.ts";
import type { AnalysisSubject, VersionPods } from "./port.ts";

/** Alternative series selectors, joined with `or`. There are several because label names differ between setups. */
export type Selectors = string[];

export interface SideSeries {
  origin: "application" | "router";
  requests: Selectors;
  errors: Selectors;
  duration: { unit: "s" | "ms" } & ({ buckets: Selectors } | { sum: string; count: string } | { mean: string });
}

/** Returns the router's series for a side, or undefined if they do not distinguish it from the other side. */
export function routerSeries(
  { routerSeriesOf, canary, stable }: AnalysisSubject,
  side: VersionPods,
): SideSeries | undefined {
  const series = routerSeriesOf?.(side);
  if (!routerSeriesOf || !series) return undefined;
  if (stable) {
    const [ofCanary, ofStable] = [routerSeriesOf(canary), routerSeriesOf(stable)];
    if (ofCanary?.requests === ofStable?.requests) return undefined;
  }
  const { duration } = series;
  return {
    origin: "router",
    requests: [series.requests],
    errors: [series.errors],
    duration: "buckets" in duration ? { unit: duration.unit, buckets: [duration.buckets] } : duration,
  };
}

export function applicationSeries(names: ApplicationMetricsSpec, namespace: string, side: VersionPods): SideSeries {
  const styles = [
    [names.namespaceLabel ?? "namespace", names.podLabel ?? "pod"],
    [names.namespaceLabel ?? "kubernetes_namespace", names.podLabel ?? "kubernetes_pod_name"],
  ];
  const ignored = Object.entries(names.ignore).map(([label, pattern]) => `,${label}!~${quote(pattern)}`);
  const scopes = new Set(
    styles.map(([space, pod]) => `${space}=${quote(namespace)},${pod}=~${quote(side.pods)}${ignored.join("")}`),
  );
  const withStatus = (pattern: string): Selectors =>
    (names.statusLabel ? [names.statusLabel] : ["status", "code"]).flatMap((label) =>
      [...scopes].map((scope) => `${names.requests}{${scope},${label}=~${quote(pattern)}}`),
    );
  return {
    origin: "application",
    // With the default error pattern, only HTTP statuses count as requests. A status such as "error" does not match
    // 5xx, and would otherwise be counted as a success.
    requests: withStatus(names.errors === "5.." ? "[1-5].." : ".+"),
    errors: withStatus(names.errors),
    duration: { unit: names.unit, buckets: [...scopes].map((scope) => `${names.duration}_bucket{${scope}}`) },
  };
}

function quote(text: string): string {
  return JSON.stringify(text);
}

function range(windowMs: number): string {
  return `[${Math.max(1, Math.ceil(windowMs / 1000))}s]`;
}

function rate(selectors: Selectors, windowMs: number): string {
  return selectors.map((selector) => `rate(${selector}${range(windowMs)})`).join(" or ");
}

export function ratioQuery(part: Selectors, whole: Selectors, windowMs: number): string {
  return `(sum(${rate(part, windowMs)}) or vector(0)) / sum(${rate(whole, windowMs)})`;
}

export function successRateQuery({ errors, requests }: SideSeries, windowMs: number): string {
  return `100 - 100 * ${ratioQuery(errors, requests, windowMs)}`;
}

/** Builds a query for latency in milliseconds: the percentile, or the mean where there is no histogram. */
export function durationQuery({ duration }: SideSeries, percentile: number, windowMs: number): string {
  const scale = duration.unit === "s" ? "1000 * " : "";
  if ("sum" in duration)
    return `${scale}sum(${rate([duration.sum], windowMs)}) / sum(${rate([duration.count], windowMs)})`;
  if ("mean" in duration) return `${scale}max(avg_over_time(${duration.mean}${range(windowMs)}))`;
  const share = Number((percentile / 100).toPrecision(12));
  return `${scale}histogram_quantile(${share}, sum by (le) (${rate(duration.buckets, windowMs)}))`;
}

/** Keeps the buckets with these `le` values. Prometheus 3 writes 1 as "1.0", whatever the pod wrote. */
function onlyBuckets(buckets: Selectors, bounds: string[]): Selectors {
  const patterns = bounds.map((le) => `${le.replace(/\.0$/, "").replace(/[.+]/g, "[$&]")}([.]0)?`);
  return buckets.map((selector) => selector.replace(/,?\s*\}$/, () => `,le=~${quote(patterns.join("|"))}}`));
}

/** The labels that differ when one pod is scraped by two jobs or by two Prometheus replicas. */
const SCRAPE_LABELS = ["job", "prometheus", "prometheus_replica", "replica"];

/**
 * Aggregates to one series for each pod or proxy, identified by the label `target`. Series from the same scrape are
 * joined with `join`. Where a pod is scraped twice, the larger counter is the more recent, and the other is dropped.
 */
function perTarget(vector: string, podLabel: string | undefined, join: "sum" | "max", kept = ""): string {
  const names = [...new Set(["instance", "kubernetes_pod_name", "pod", podLabel ?? "pod"])];
  const named = names.reduce(
    (inner, label) => `label_replace(${inner}, "target", "$1", "${label}", "(.+)")`,
    `${join} by (${[...names, ...SCRAPE_LABELS].join(", ")}${kept}) (${vector})`,
  );
  return `max by (target${kept}) (${named})`;
}

function withPartLabel(part: string, vector: string): string {
  return `label_replace(${vector}, "part", "${part}", "", "")`;
}

/** A range query returns points at its own steps. This series gives the time of the scrape that each point is from. */
export function scrapeTimesQuery(selectors: Selectors, podLabel: string | undefined): string {
  return withPartLabel("time", perTarget(selectors.map((each) => `timestamp(${each})`).join(" or "), podLabel, "max"));
}

/**
 * Reads both counters and the scrape times in one query. With separate queries, a scrape that arrived between them
 * would make the counters inconsistent.
 */
export function badAndTotalQuery(bad: Selectors, total: Selectors, podLabel: string | undefined): string {
  return [
    withPartLabel("bad", perTarget(bad.join(" or "), podLabel, "sum")),
    withPartLabel("total", perTarget(total.join(" or "), podLabel, "sum")),
    scrapeTimesQuery(total, podLabel),
  ].join(" or ");
}

export function bucketsQuery(buckets: Selectors, bounds: string[] | undefined, podLabel: string | undefined): string {
  const wanted = bounds ? onlyBuckets(buckets, [...bounds, "+Inf"]) : buckets;
  const counts = perTarget(wanted.join(" or "), podLabel, "sum", ", le");
  return `${counts} or ${scrapeTimesQuery(onlyBuckets(buckets, ["+Inf"]), podLabel)}`;
}

/** Selects one of the series that `durationQuery` reads for each histogram or summary. */
export function durationSelectors({ duration }: SideSeries): Selectors {
  if ("buckets" in duration) return onlyBuckets(duration.buckets, ["+Inf"]);
  return ["count" in duration ? duration.count : duration.mean];
}

/** A metric name, label matchers or both, and then a range that is a variable: `name{a="b"}[{{ window }}]`. */
const WINDOWED_SELECTOR =
  /((?:[a-zA-Z_:][\w:]*\s*)?\{(?:\{\{[^{}]*\}\}|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^{}"'])*\}|[a-zA-Z_:][\w:]*)\s*\[\s*\{\{\s*window(?:\s*\}\}|Seconds\s*\}\}s?)\s*\]/g;

/** The selectors that a query's template reads over its window. Their variables are not filled in. */
export function windowedSelectorsIn(template: string): Selectors {
  return [...new Set([...template.matchAll(WINDOWED_SELECTOR)].map(([, selector = ""]) => selector))];
}
