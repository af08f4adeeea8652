import { toMs } from "../base/duration.ts";
import type { ApplicationMetricsSpec, Metric } from "../policy/schema/analysis.ts";
import type { AnalysisTarget, VersionPods } from "./port.ts";

/** Series selectors, of which each series may match any. Label styles and status labels differ between setups. */
export type Selectors = string[];

export interface SideSeries {
  origin: "application" | "router";
  requests: Selectors;
  errors: Selectors;
  duration: { unit: "s" | "ms" } & ({ buckets: Selectors } | { sum: string; count: string } | { mean: string });
}

/** The router's series for a side, if they tell it from the other side. */
export function routerSeries(
  { routerSeriesOf, canary, stable }: AnalysisTarget,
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
    // A status such as "error" is never 5xx. Counted as a request, it would pass for a success.
    requests: withStatus(names.errors === "5.." ? "[1-5].." : ".+"),
    errors: withStatus(names.errors),
    duration: { unit: names.unit, buckets: [...scopes].map((scope) => `${names.duration}_bucket{${scope}}`) },
  };
}

function quote(text: string): string {
  return JSON.stringify(text);
}

/** A router's series outlive a version, so a window that reached back before this one would judge the last. */
export function windowMsOf(metric: Metric, { origin }: SideSeries, ageMs: number): number {
  return origin === "router" ? Math.min(toMs(metric.window), ageMs) : toMs(metric.window);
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

/** In milliseconds: the percentile, or the mean where there are no buckets. */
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

/** What tells two scrapes of one pod apart. */
const SCRAPE_LABELS = ["job", "prometheus", "prometheus_replica", "replica"];

/**
 * One series for each pod or proxy, named by the label `target`. Series of one scrape move together, so they are summed.
 * Where a pod is scraped twice the larger sum is the fresher, and the other is dropped.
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

/** A range query's points lie on its steps; this part gives the time of the scrape behind each. */
function scrapeTimes(selectors: Selectors, podLabel: string | undefined): string {
  return withPartLabel("time", perTarget(selectors.map((each) => `timestamp(${each})`).join(" or "), podLabel, "max"));
}

/** All parts go in one query, since a scrape that landed between two queries would set them apart. */
export function badAndTotalQuery(bad: Selectors, total: Selectors, podLabel: string | undefined): string {
  return [
    withPartLabel("bad", perTarget(bad.join(" or "), podLabel, "sum")),
    withPartLabel("total", perTarget(total.join(" or "), podLabel, "sum")),
    scrapeTimes(total, podLabel),
  ].join(" or ");
}

export function bucketsQuery(buckets: Selectors, bounds: string[] | undefined, podLabel: string | undefined): string {
  const wanted = bounds ? onlyBuckets(buckets, [...bounds, "+Inf"]) : buckets;
  const counts = perTarget(wanted.join(" or "), podLabel, "sum", ", le");
  return `${counts} or ${scrapeTimes(onlyBuckets(buckets, ["+Inf"]), podLabel)}`;
}
