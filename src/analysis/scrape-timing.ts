// Finds out from a backend's samples how often it scrapes. PromQL has no way to ask for that setting.
import type { CounterSeries } from "./provider.ts";

/** Assumed until the samples show the real scrape interval. */
export const DEFAULT_SCRAPE_MS = 15_000;
/** A longer gap is put down to missed scrapes, since Prometheus drops a series five minutes after its last sample. */
const MAX_SCRAPE_MS = 120_000;

/** For each target, the times of its scrapes, oldest first. A time may repeat. */
function scrapeTimesOf(counters: CounterSeries[]): number[][] {
  const times = counters.filter(({ labels }) => labels.part === "time");
  if (times.length > 0) return times.map(({ points }) => points.map(([, seconds]) => seconds * 1000));
  const totals = counters.filter(({ labels }) => labels.part === "total" || labels.le === "+Inf");
  return totals.map(({ points }) => points.map(([atMs]) => atMs));
}

/** The median time between two scrapes of a target, in whole seconds. Undefined if no target was scraped twice. */
export function scrapeIntervalMsOf(counters: CounterSeries[]): number | undefined {
  const gapsMs: number[] = [];
  for (const times of scrapeTimesOf(counters)) {
    times.forEach((atMs, index) => {
      const gapMs = Math.round((atMs - (times[index - 1] ?? atMs)) / 1000) * 1000;
      if (gapMs > 0) gapsMs.push(Math.min(gapMs, MAX_SCRAPE_MS));
    });
  }
  return gapsMs.sort((a, b) => a - b)[(gapsMs.length - 1) >> 1];
}

export function newestScrapeMsOf(counters: CounterSeries[]): number {
  return Math.max(...scrapeTimesOf(counters).map((times) => times.at(-1) ?? -Infinity));
}
