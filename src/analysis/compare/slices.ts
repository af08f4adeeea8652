import { rateJump } from "./outages.ts";
import {
  type BadRule,
  countsBetween,
  flattenTargets,
  lastScrapeMs,
  type RequestCounts,
  type ScrapeInterval,
  withChanges,
} from "./scrape-intervals.ts";
import type { Slice } from "./sequential-test.ts";

export const SLICE_MS = 15_000;

/** Less than the evidence that fails a release. */
const MAX_MEAN_GAIN_PER_SCRAPE = 3.5;

/**
 * One very slow request can multiply the mean latency between two scrapes. The evidence from the slices that those
 * scrapes span is therefore capped, so that only a lasting slowdown fails a release.
 */
export function maxGainPerSlice({ eventMs }: BadRule, scrapeMs: number): number {
  return eventMs === undefined ? Infinity : MAX_MEAN_GAIN_PER_SCRAPE / (Math.ceil(scrapeMs / SLICE_MS) + 1);
}

export interface PairedSlices {
  slices: Slice[];
  /** The end of the last slice. Later requests of the canary wait for stable's next scrape. */
  untilMs: number;
}

/**
 * Divides the time from `fromMs` into slices, and counts both sides' requests in each.
 *
 * Targets are scraped at different moments. A shared outage therefore shows first on the target that is scraped next,
 * and is spread over different slices on each target. Three rules keep this from counting against the canary:
 * - A canary interval is left out until some stable target has been scraped after it.
 * - A stable target that has not been scraped after a canary interval is left out for that interval.
 * - Where stable's own rate jumps in or near a slice, the slice carries stable's peak share of bad requests.
 */
export function pairIntoSlices(
  canaryTargets: ScrapeInterval[][],
  stableTargets: ScrapeInterval[][],
  { sinceMs, fromMs, overdispersion }: { sinceMs: number; fromMs: number; overdispersion: number },
): PairedSlices {
  const stableEndMs = Math.max(...stableTargets.map(lastScrapeMs));
  const canary = flattenTargets(canaryTargets).filter(
    (interval) => interval.toMs > fromMs && interval.toMs <= stableEndMs,
  );
  const untilMs = lastScrapeMs(canary);
  const stable = flattenTargets(stableTargets.map((intervals) => trimToComparable(intervals, canary)));

  // A short outage can straddle a scrape on each side, so it can be spread over three scrape intervals.
  const intervalSlices = Math.round(Math.max(longestMs(canary), longestMs(stable)) / SLICE_MS);
  const marginSlices = 3 * intervalSlices;
  const stableCounts: RequestCounts[] = [];
  for (
    let startMs = fromMs - marginSlices * SLICE_MS;
    startMs < untilMs + marginSlices * SLICE_MS;
    startMs += SLICE_MS
  ) {
    stableCounts.push(countsBetween(stable, startMs, startMs + SLICE_MS));
  }
  // The canary served nothing before the release, so an outage that was over by then cannot show in its counts. One
  // that began just before can, while stable's counts still mix it with the time before.
  const releaseAt = marginSlices - Math.round((fromMs - sinceMs) / SLICE_MS);
  const jumps = stableCounts.map((counts, at) => {
    const jump = rateJump(stableCounts[at - 1] ?? counts, counts, overdispersion);
    return jump > 0 ? at >= releaseAt - intervalSlices : jump < 0 && at > releaseAt;
  });
  const shares = stableCounts.map(({ bad, total }, at) => (total > 0 && at >= releaseAt ? bad / total : 0));

  const slices: Slice[] = [];
  for (let startMs = fromMs; startMs < untilMs; startMs += SLICE_MS) {
    const endMs = Math.min(startMs + SLICE_MS, untilMs);
    const [first, end] = [slices.length, slices.length + 2 * marginSlices + 1];
    slices.push({
      index: Math.round((startMs - sinceMs) / SLICE_MS),
      canary: countsBetween(canary, startMs, endMs),
      stable: countsBetween(stable, startMs, endMs),
      peakShare: jumps.slice(first + 1, end).includes(true) ? Math.max(...shares.slice(first, end)) : undefined,
    });
  }
  return { slices, untilMs };
}

function longestMs(intervals: ScrapeInterval[]): number {
  return intervals.reduce((longest, interval) => Math.max(longest, interval.toMs - interval.fromMs), SLICE_MS);
}

/** Cuts a stable target's intervals at the start of the first canary interval that ends after its last scrape. */
function trimToComparable(intervals: ScrapeInterval[], canary: ScrapeInterval[]): ScrapeInterval[] {
  const endMs = lastScrapeMs(intervals);
  const cutMs = canary.reduce(
    (cut, interval) => (interval.toMs > endMs ? Math.min(cut, interval.fromMs) : cut),
    Infinity,
  );
  return intervals
    .filter((interval) => interval.fromMs < cutMs)
    .map((interval) =>
      interval.toMs <= cutMs
        ? interval
        : withChanges(interval, { toMs: cutMs, ...countsBetween([interval], -Infinity, cutMs) }),
    );
}
