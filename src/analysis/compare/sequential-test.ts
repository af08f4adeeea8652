// The sequential test. If the canary's share of bad requests is at most `allowed` times stable's, then each bad request
// of a slice falls on the canary with at most a known probability, set by the two sides' request counts in that slice,
// whatever the weight and the shared error rate. Betting that it falls there more often is then a losing game: by
// Ville's inequality, a stake of 1 ever grows to 1/alpha with probability at most alpha, however often it is looked at.
import type { RequestCounts } from "./scrape-intervals.ts";

/** Each bet is on a canary that is `factor` times worse than allowed. The stakes add up to 1. */
const ALTERNATIVES = [
  { factor: 1.15, stake: 0.08 },
  { factor: 1.6, stake: 0.12 },
  { factor: 4, stake: 0.35 },
  { factor: 20, stake: 0.45 },
];

/** This share of each stake is placed slice by slice, so that a long good start cannot hide a fault that comes late. */
const LATE_START_WEIGHT = 0.15;
/** Half of the reserve is placed within this many slices. */
const LATE_START_MEDIAN_SLICES = 20;

/** The natural logarithm of what each bet is now worth. */
export type LogEValues = number[];

export const INITIAL_LOG_E_VALUES: LogEValues = ALTERNATIVES.map(({ stake }) =>
  Math.log(stake * (1 - LATE_START_WEIGHT)),
);

/** Both sides over the same short time. */
export interface Slice {
  /** Counts from the start of the release. */
  index: number;
  canary: RequestCounts;
  stable: RequestCounts;
  /** Set where stable's own rate jumps, so that the sides may differ merely by when they were scraped: its worst share. */
  peakShare?: number;
}

/** Around a jump a bet can still lose, but it wins only against this many times stable's worst. */
const PEAK_MARGIN = 3;

export function updateEValues(
  logEValues: LogEValues,
  slice: Slice,
  allowed: number,
  overdispersion: number,
): LogEValues {
  const { index, canary, stable, peakShare } = slice;
  if (canary.total <= 0 || stable.total <= 0) return logEValues;
  const startWeight =
    (LATE_START_WEIGHT * LATE_START_MEDIAN_SLICES) /
    ((index + LATE_START_MEDIAN_SLICES) * (index + LATE_START_MEDIAN_SLICES + 1));
  const atPeak = peakShare && { ...slice, stable: { bad: peakShare * stable.total, total: stable.total } };
  return ALTERNATIVES.map(({ factor, stake }, at) => {
    const maxGain = atPeak ? Math.max(0, logLikelihoodRatio(atPeak, PEAK_MARGIN * allowed, factor)) : Infinity;
    const gain = Math.min(maxGain, logLikelihoodRatio(slice, allowed, factor)) / overdispersion;
    return logSumExp([logEValues[at] ?? -Infinity, Math.log(stake * startWeight)]) + gain;
  });
}

/** How much likelier the bad requests are to have fallen as they did if the canary is `factor` times worse than allowed. */
function logLikelihoodRatio({ canary, stable }: Slice, allowed: number, factor: number): number {
  const odds = (allowed * canary.total) / stable.total;
  return canary.bad * Math.log(factor) + (canary.bad + stable.bad) * Math.log((1 + odds) / (1 + factor * odds));
}

/** The logarithm of the evidence against the canary. */
export function logSumExp(logs: number[]): number {
  const largest = Math.max(...logs);
  return largest + Math.log(logs.reduce((sum, log) => sum + Math.exp(log - largest), 0));
}

/** For one look at a fixed limit: by Chernoff's bound, the chance of so many bad requests is at most e to minus this. */
export function chernoffExponent({ bad, total }: RequestCounts, limit: number): number {
  const share = bad / total;
  if (!(share > limit)) return 0;
  const good = share < 1 ? (total - bad) * Math.log((1 - share) / (1 - limit)) : 0;
  return bad * Math.log(share / limit) + good;
}
