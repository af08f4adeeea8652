import type { CounterSeries } from "../provider.ts";
import { intervalsOf, type RequestCounts, type ScrapeInterval, samplesOf } from "./scrape-intervals.ts";

/** What is known of stable, from before the release and during it. */
export interface Baseline extends RequestCounts {
  /** `spread / events` estimates the variance of the bad counts, as a multiple of what independent requests give. */
  spread: number;
  events: number;
}

export const EMPTY_BASELINE: Baseline = { bad: 0, total: 0, spread: 0, events: 0 };

/** Fewer requests than this say nothing useful about stable. */
export const MIN_BASELINE_REQUESTS = 50;

/**
 * Adds each target's spans that end in the range. Burstiness is read from the differences between neighbouring spans,
 * which a slow change in load or in the error rate hardly moves.
 */
export function updateBaseline(
  baseline: Baseline,
  targets: ScrapeInterval[][],
  fromMs: number,
  toMs: number,
): Baseline {
  let { bad, total, spread, events } = baseline;
  for (const spans of targets) {
    let previous: ScrapeInterval | undefined;
    for (const span of spans) {
      if (span.total === 0) continue;
      if (span.toMs > fromMs && span.toMs <= toMs) {
        bad += span.bad;
        total += span.total;
        if (previous) {
          const pairBad = span.bad + previous.bad;
          spread += (span.bad * previous.total - previous.bad * span.total) ** 2 / (span.total * previous.total) / 2;
          events += (pairBad * (1 - pairBad / (span.total + previous.total))) / 2;
        }
      }
      previous = span;
    }
  }
  return { bad, total, spread, events };
}

/** Until stable has shown more bad requests than this, they are taken to come in pairs. */
const PRIOR = { events: 5, dispersion: 2 };
/** Bursts have a longer tail than their variance suggests. */
const TAIL_MARGIN = 1.5;
/** One outage in stable's past must not blind the test. */
const MAX_OVERDISPERSION = 40;

/** How many bad requests count as one piece of evidence. */
export function overdispersionOf({ spread, events }: Baseline): number {
  const dispersion = (spread + PRIOR.events * PRIOR.dispersion) / (events + PRIOR.events);
  // The estimate's own standard error, which independent requests would often show.
  const noise = Math.sqrt(2 / (events + PRIOR.events));
  return Math.min(MAX_OVERDISPERSION, 1 + TAIL_MARGIN * Math.max(0, dispersion - 1 - noise));
}

/** One way of calling a request bad, and how many times stable's share of those the canary may have. */
export interface Criterion {
  /** For latency, the histogram bound above which a request is slow. */
  le?: string;
  allowed: number;
  baseline: Baseline;
}

function baselineOf(history: CounterSeries[], le?: string): Baseline {
  const targets = samplesOf(history, le).map((samples) => intervalsOf(samples, "unseen"));
  return updateBaseline(EMPTY_BASELINE, targets, -Infinity, Infinity);
}

export function errorCriteria(history: CounterSeries[], tolerance: number): Criterion[] {
  return [{ allowed: tolerance, baseline: baselineOf(history) }];
}

/** The shares of stable's requests that the chosen bounds should leave above them: the body, and the tail. */
const SLOW_SHARES = [0.2, 0.01];
const MAX_ALLOWED_RATIO = 50;

const logit = (share: number): number => Math.log(share / (1 - share));

/**
 * Picks up to two of the histogram's bounds. The tolerance is meant in time, so each bound allows the share of slow
 * requests that stable would have if it were that much slower, read off a log-logistic curve through the bound below.
 */
export function latencyCriteria(history: CounterSeries[], tolerance: number): Criterion[] {
  const labels = new Map(history.flatMap(({ labels: { le } }) => (le && Number(le) > 0 ? [[Number(le), le]] : [])));
  const bounds = [...labels]
    .sort(([a], [b]) => a - b)
    .map(([bound, le]) => {
      const baseline = baselineOf(history, le);
      return { bound, le, baseline, slow: (baseline.bad + 0.5) / (baseline.total + 1) };
    })
    .filter(({ baseline }) => baseline.total >= MIN_BASELINE_REQUESTS);
  const chosen = SLOW_SHARES.flatMap((share) => {
    const distance = ({ slow }: { slow: number }): number => Math.abs(logit(slow) - logit(share));
    return bounds.toSorted((a, b) => distance(a) - distance(b)).slice(0, 1);
  });
  return [...new Set(chosen)].map((at) => {
    const index = bounds.indexOf(at);
    const other = bounds[index - 1] ?? bounds[index + 1];
    const slope = other ? (logit(other.slow) - logit(at.slow)) / Math.log(at.bound / other.bound) : 0;
    const slower = 1 / (1 + Math.exp(-logit(at.slow) - slope * Math.log(tolerance)));
    return {
      le: at.le,
      baseline: at.baseline,
      allowed: Math.min(MAX_ALLOWED_RATIO, Math.max(tolerance, slower / at.slow)),
    };
  });
}
