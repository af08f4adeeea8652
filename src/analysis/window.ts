// Chooses how far back a query looks. PromQL's `rate` needs two samples, so a window that is too short for the scrape
// interval never has data.
import { z } from "zod";
import { toMs } from "../base/duration.ts";
import type { Metric } from "../policy/schema/analysis.ts";
import type { MetricCheck } from "./metric-check.ts";
import type { VersionPods } from "./port.ts";
import type { MetricQuery } from "./provider.ts";
import { newestScrapeMsOf, scrapeIntervalMsOf } from "./scrape-timing.ts";
import { variablesIn } from "./template.ts";

export const DEFAULT_WINDOW_MS = 60_000;
/** Leaves two samples in the window even if a scrape fails and another is late. */
const SCRAPES_PER_WINDOW = 4;
/** An older newest sample means that scraping has stopped, not that the backend is slow to show samples. */
export const MAX_SAMPLE_AGE_MS = 180_000;
const MEASURED = { rangeMs: 600_000, stepMs: 5000 };

/** What was measured of a metric's series. It is stored in release records, so its property names must not change. */
export const samplingSchema = z.object({
  scrapeMs: z.number(),
  /** The age of the newest sample. It includes the time for which the backend hides new samples. */
  ageMs: z.number(),
});

export type Sampling = z.output<typeof samplingSchema>;

/** The metric's own `window` if it has one, or else the default. */
export function declaredWindowMs({ window }: Metric): number {
  return window === undefined ? DEFAULT_WINDOW_MS : toMs(window);
}

/** The shortest window, of at least the default, that reliably holds two samples. */
export function fittedWindowMs({ scrapeMs, ageMs }: Sampling): number {
  return Math.max(DEFAULT_WINDOW_MS, SCRAPES_PER_WINDOW * scrapeMs, 2 * scrapeMs + ageMs);
}

/**
 * A metric's own `window` always wins. A fitted window grows with the release's age, because series that continue
 * across versions, such as a StatefulSet's, would otherwise bring in minutes of the previous version's requests.
 */
export function windowMsOf({ metric, subject, nowMs }: MetricCheck, sampling?: Sampling): number {
  if (metric.window !== undefined || !sampling) return declaredWindowMs(metric);
  const ageMs = Math.floor((nowMs - subject.sinceMs) / 1000) * 1000;
  return Math.min(fittedWindowMs(sampling), Math.max(DEFAULT_WINDOW_MS, ageMs));
}

/**
 * Shortens the window of a query that selects pods by name, so that it holds no sample of a pod that had the name
 * before. A fix would otherwise be blamed for the errors of the version that it replaces.
 */
export function withoutEarlierPods({ metric: { query }, subject, nowMs }: MetricCheck, windowMs: number): number {
  const { namedSinceMs } = subject.canary;
  const selectsByName = query === undefined || variablesIn(query).some((name) => /^(canary\.)?pods$/.test(name));
  if (namedSinceMs === undefined || !selectsByName) return windowMs;
  return Math.min(windowMs, Math.max(1, Math.floor((nowMs - namedSinceMs) / 1000)) * 1000);
}

/**
 * Measures the sampling of stable's series, which have a past, or else of the canary's. Returns undefined if it cannot:
 * the metric's own query then reports what is wrong with the backend.
 */
export async function measureSampling(
  { provider, subject, nowMs, signal }: MetricCheck,
  queryOf: (side: VersionPods) => Pick<MetricQuery, "text" | "builtIn"> | undefined,
): Promise<Sampling | undefined> {
  const range = { fromMs: nowMs - MEASURED.rangeMs, toMs: nowMs, stepMs: MEASURED.stepMs };
  for (const side of [subject.stable, subject.canary]) {
    const query = side && queryOf(side);
    if (!query) continue;
    const counters = await provider.counters?.({ ...query, ...range }, signal).catch(() => undefined);
    if (!counters) return undefined;
    const scrapeMs = scrapeIntervalMsOf(counters);
    const ageMs = Math.ceil((nowMs - newestScrapeMsOf(counters)) / 1000) * 1000;
    if (scrapeMs !== undefined && ageMs <= MAX_SAMPLE_AGE_MS) return { scrapeMs, ageMs };
  }
  return undefined;
}
