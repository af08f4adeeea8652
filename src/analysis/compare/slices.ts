import {
  countsBetween,
  flattenTargets,
  lastScrapeMs,
  type RequestCounts,
  type ScrapeInterval,
} from "./scrape-intervals.ts";
import type { Slice } from "./sequential-test.ts";

export const SLICE_MS = 15_000;

export interface PairedSlices {
  slices: Slice[];
  /** The canary is compared up to here. */
  untilMs: number;
}

/**
 * Sets the two sides against each other in slices of time from `fromMs`.
 *
 * Targets are scraped at different moments, so a shared outage shows first on whichever comes next, and is spread over
 * different slices on each. Three rules keep that from counting against the canary:
 * - A canary span waits until a stable target has been scraped after it.
 * - A stable target that has not been is left out for the time of that span, since its figures end too early.
 * - Where stable's own rate jumps in or near a slice, the slice carries stable's worst share of that time.
 */
export function pairIntoSlices(
  canaryTargets: ScrapeInterval[][],
  stableTargets: ScrapeInterval[][],
  { sinceMs, fromMs, burstiness: overdispersion }: { sinceMs: number; fromMs: number; burstiness: number },
): PairedSlices {
  const stableEndMs = Math.max(...stableTargets.map(lastScrapeMs));
  const canary = flattenTargets(canaryTargets).filter((span) => span.toMs > fromMs && span.toMs <= stableEndMs);
  const untilMs = lastScrapeMs(canary);
  const stable = flattenTargets(stableTargets.map((spans) => trimToComparable(spans, canary)));

  // A short outage can straddle a scrape on each side, and so be spread over three spans in all.
  const marginSlices = 3 * Math.round(Math.max(longestMs(canary), longestMs(stable)) / SLICE_MS);
  const stableCounts: RequestCounts[] = [];
  for (
    let startMs = fromMs - marginSlices * SLICE_MS;
    startMs < untilMs + marginSlices * SLICE_MS;
    startMs += SLICE_MS
  ) {
    stableCounts.push(countsBetween(stable, startMs, startMs + SLICE_MS));
  }
  const jumps = stableCounts.map(
    (tally, at) => at > 0 && isRateJump(stableCounts[at - 1] ?? tally, tally, overdispersion),
  );
  const shares = stableCounts.map(({ bad, total }) => (total > 0 ? bad / total : 0));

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

function longestMs(spans: ScrapeInterval[]): number {
  return spans.reduce((most, span) => Math.max(most, span.toMs - span.fromMs), SLICE_MS);
}

/** A stable target's spans, up to the first canary span that it has not been scraped after. */
function trimToComparable(spans: ScrapeInterval[], canary: ScrapeInterval[]): ScrapeInterval[] {
  const endMs = lastScrapeMs(spans);
  const cutMs = canary.reduce((cut, span) => (span.toMs > endMs ? Math.min(cut, span.fromMs) : cut), Infinity);
  return spans
    .filter((span) => span.fromMs < cutMs)
    .map((span) => (span.toMs <= cutMs ? span : { ...span, toMs: cutMs, ...countsBetween([span], -Infinity, cutMs) }));
}

/** A jump is a change of this ratio that is also three standard errors. */
const JUMP = { ratio: 1.5, chiSquared: 9 };

function isRateJump(a: RequestCounts, b: RequestCounts, overdispersion: number): boolean {
  const [x, y] = [a.bad * b.total, b.bad * a.total];
  const chiSquared = (x - y) ** 2 / (a.total * b.total * (a.bad + b.bad) * overdispersion);
  return chiSquared > JUMP.chiSquared && Math.max(x, y) > JUMP.ratio * Math.min(x, y);
}
