import { Problem } from "../../base/problem.ts";
import type { CompareSpec } from "../../policy/schema/analysis.ts";
import type { MetricCheck } from "../metric-check.ts";
import type { VersionPods } from "../port.ts";
import {
  applicationSeries,
  badAndTotalQuery,
  bucketsQuery,
  durationQuery,
  ratioQuery,
  routerSeries,
  type SideSeries,
} from "../promql.ts";
import type { MetricQuery } from "../provider.ts";
import { renderTemplate, variablesOf } from "../template.ts";

/** Where a comparison's counts come from. Both sides always come from the same kind of series. */
export interface CounterSource {
  origin: SideSeries["origin"] | "custom";
  /** Set only for latency: the number of milliseconds in one unit of the histogram's bounds. */
  bucketUnitMs?: number;
  /** A query that a person can run to see the canary's value. The test does not use it. */
  displayQuery: string;
  query(side: VersionPods, bounds?: string[]): Pick<MetricQuery, "text" | "builtIn">;
}

/** `windowMs` is the window of the displayed query. */
export function counterSourceOf(check: MetricCheck, { bad, total }: CompareSpec, windowMs: number): CounterSource {
  return bad && total ? customSource(check, bad, total, windowMs) : builtInSource(check, windowMs);
}

function customSource(check: MetricCheck, bad: string, total: string, windowMs: number): CounterSource {
  const { analysis, subject } = check;
  const pairOf = (side: VersionPods): [string[], string[]] => {
    const variables = variablesOf(check, side, windowMs);
    return [[renderTemplate(bad, variables).trim()], [renderTemplate(total, variables).trim()]];
  };
  if (
    subject.stable &&
    pairOf(subject.canary).some(([text], at) => text === pairOf(subject.stable as VersionPods)[at]?.[0])
  ) {
    throw new Problem("its counters are the same for both versions", { remedy: "Select them by {{ pods }}." });
  }
  return {
    origin: "custom",
    displayQuery: `100 * ${ratioQuery(...pairOf(subject.canary), windowMs)}`,
    query: (side) => ({ text: badAndTotalQuery(...pairOf(side), analysis.application.podLabel) }),
  };
}

function builtInSource({ analysis: { application }, metric, subject }: MetricCheck, windowMs: number): CounterSource {
  const { namespace, canary, stable = subject.former } = subject;
  const isLatency = metric.name === "request-latency";
  const routerServes = (side: VersionPods): boolean => {
    const series = routerSeries(subject, side);
    return series !== undefined && (!isLatency || "buckets" in series.duration);
  };
  const fromRouter = !application.prefer && routerServes(canary) && (!stable || routerServes(stable));
  const seriesOf = (side: VersionPods): SideSeries =>
    (fromRouter ? routerSeries(subject, side) : undefined) ?? applicationSeries(application, namespace, side);
  const ofCanary = seriesOf(canary);
  return {
    origin: ofCanary.origin,
    bucketUnitMs: isLatency ? { s: 1000, ms: 1 }[ofCanary.duration.unit] : undefined,
    displayQuery: isLatency
      ? durationQuery(ofCanary, 90, windowMs)
      : `100 * ${ratioQuery(ofCanary.errors, ofCanary.requests, windowMs)}`,
    query(side, bounds) {
      const { errors, requests, duration } = seriesOf(side);
      if (!isLatency || !("buckets" in duration)) {
        return {
          text: badAndTotalQuery(errors, requests, application.podLabel),
          builtIn: { kind: "requests", namespace, side },
        };
      }
      const text = bucketsQuery(duration.buckets, bounds, application.podLabel);
      return { text, builtIn: { kind: "buckets", bounds: bounds?.map(Number), namespace, side } };
    },
  };
}
