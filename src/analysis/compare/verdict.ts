import { formatDuration, toMs } from "../../base/duration.ts";
import type { CompareSpec } from "../../policy/schema/analysis.ts";
import { formatCount, formatValue, roundForStorage } from "../format.ts";
import type { MetricCheck } from "../metric-check.ts";
import type { MetricResult } from "../port.ts";
import { MIN_BASELINE_REQUESTS, overdispersionOf } from "./baseline.ts";
import type { CounterSource } from "./counter-source.ts";
import {
  countsBetween,
  flattenTargets,
  lastScrapeMs,
  type RequestCounts,
  type ScrapeInterval,
} from "./scrape-intervals.ts";
import { chernoffExponent } from "./sequential-test.ts";
import type { TestTotals } from "./test-state.ts";

export interface VerdictContext extends MetricCheck {
  compare: CompareSpec;
  source: CounterSource;
  stageSinceMs: number;
  doubtSinceMs?: number;
}

/** A side that has not been scraped for this long, or for the metric's window if longer, has gone quiet. */
const STALE_AFTER_MS = 90_000;
/** Evidence that a good canary reaches at most one time in four. It holds a stage, but not for long. */
const INCONCLUSIVE = { logEValue: Math.log(4), holdMs: 120_000 };
/** With less than this share of the canary's traffic, stable is no yardstick: it may be serving only probes. */
const MIN_STABLE_TRAFFIC_RATIO = 0.05;
/** Against the past, where the time of day and shared faults are not cancelled out, more is allowed and more is asked. */
const HISTORICAL = { margin: 2, extraEvidence: 3 };

export function comparisonVerdictOf(
  tests: TestTotals[],
  hearing: VerdictContext,
): { result: MetricResult; doubtSinceMs?: number } {
  const { analysis, metric, compare, nowMs } = hearing;
  const testCount = analysis.metrics.filter((each) => each.compare).length * tests.length;
  const logThreshold = Math.log(testCount / compare.alpha);
  const worst = tests.reduce((a, b) => (b.logEValue > a.logEValue ? b : a));
  const details = detailsOf(worst, hearing);
  const figures = describeBothSides(worst, hearing);
  let { doubtSinceMs } = hearing;
  const answer = (result: MetricResult): ReturnType<typeof comparisonVerdictOf> => ({ result, doubtSinceMs });
  const unknown = (
    reason: "no-samples" | "too-few-requests",
    summary: string,
  ): ReturnType<typeof comparisonVerdictOf> => answer({ ...details, verdict: "unknown", reason, summary });

  if (worst.logEValue >= logThreshold) {
    return answer({ ...details, verdict: "fail", decisive: true, summary: `${figures}, too far apart to be chance` });
  }
  const staleBeforeMs = nowMs - Math.max(STALE_AFTER_MS, toMs(metric.window));
  if (tests.some(({ targets }) => lastScrapeMs(flattenTargets(targets.canary)) < staleBeforeMs)) {
    const bucket = worst.settled.le === undefined ? "series" : "histogram with stable's buckets";
    return unknown("no-samples", `${metric.name} has no data: no recent ${bucket} was found for the canary`);
  }
  const lacksControl = lacksLatencyBound(worst, hearing) || isStableIdle(worst, hearing, staleBeforeMs);
  const unpaired = lacksControl ? judgeWithoutStable(tests, hearing, logThreshold) : undefined;
  if (unpaired?.verdict === "fail") return answer(unpaired);

  const seen = Math.floor(roundForStorage(lacksControl ? worst.inStage.all : worst.inStage.paired));
  if (seen < compare.minRequests) {
    const summary = `${metric.name} has judged ${seen} of the ${compare.minRequests} canary requests that it needs`;
    return unknown("too-few-requests", summary);
  }
  if (unpaired) return answer(unpaired);
  if (worst.logEValue < INCONCLUSIVE.logEValue) {
    return answer({ ...details, verdict: "pass", summary: `${figures}, with no sign that it is worse than allowed` });
  }
  doubtSinceMs ??= nowMs;
  return nowMs - doubtSinceMs < Math.min(INCONCLUSIVE.holdMs, toMs(analysis.noData.timeout) / 4)
    ? unknown("too-few-requests", `${figures}, which looks worse but needs more requests to be sure`)
    : answer({ ...details, verdict: "pass", summary: `${figures}, which looks worse but may be chance` });
}

/** Stable has served too few requests for a latency bound to be chosen. */
function lacksLatencyBound({ settled }: TestTotals, { source }: VerdictContext): boolean {
  return source.bucketUnitMs !== undefined && settled.le === undefined;
}

function isStableIdle({ targets }: TestTotals, hearing: VerdictContext, staleBeforeMs: number): boolean {
  if (!hearing.subject.stable || lastScrapeMs(flattenTargets(targets.stable)) < staleBeforeMs) return true;
  const fromMs = Math.max(staleBeforeMs, hearing.stageSinceMs);
  const enough = countsBetween(flattenTargets(targets.canary), fromMs, Infinity).total >= hearing.compare.minRequests;
  return (
    enough && requestRateOf(targets.stable, fromMs) < MIN_STABLE_TRAFFIC_RATIO * requestRateOf(targets.canary, fromMs)
  );
}

/** A side's requests a millisecond, from the targets scraped twice since `fromMs`. NaN when none has been. */
function requestRateOf(targets: ScrapeInterval[][], fromMs: number): number {
  const whole = flattenTargets(targets).filter((span) => span.fromMs >= fromMs);
  const coveredMs = whole.reduce((sum, span) => sum + span.toMs - span.fromMs, 0);
  return (countsBetween(whole, fromMs, Infinity).total / coveredMs) * targets.length;
}

/** With no stable beside it, a shared outage cannot be told from a fault, so no failure here is decisive. */
function judgeWithoutStable(tests: TestTotals[], hearing: VerdictContext, logThreshold: number): MetricResult {
  const { metric, compare, source, nowMs } = hearing;
  const results = tests.map((standing): MetricResult => {
    const { baseline, lately, allowed } = standing.settled;
    const spans = flattenTargets(standing.targets.canary);
    const recent = countsBetween(spans, Math.min(nowMs, lastScrapeMs(spans)) - toMs(metric.window), Infinity);
    const known = baseline.total >= MIN_BASELINE_REQUESTS;
    const base = { name: metric.name, query: source.displayQuery, unit: "%" };
    if (lacksLatencyBound(standing, hearing)) {
      const summary = `${metric.name} was NOT compared: stable's latency is not known, so the other checks decide`;
      return { ...base, verdict: "pass", summary };
    }
    // An outage that stable was in when it stopped serving is not the canary's.
    const past = lately.bad * baseline.total > lately.total * baseline.bad * HISTORICAL.margin ? lately : baseline;
    // Three more than were seen bounds the true rate, even of a stable that showed none.
    const limit = known ? (HISTORICAL.margin * allowed * (past.bad + 3)) / past.total : compare.fallbackMax / 100;
    const fails =
      chernoffExponent(recent, limit) / overdispersionOf(baseline) >= logThreshold + HISTORICAL.extraEvidence;
    const reference = known
      ? `against ${describeShare(past)} on stable earlier; stable now serves too little to rule out a shared fault`
      : `against a fixed limit of ${compare.fallbackMax}%, since nothing is known of stable`;
    const details = {
      ...base,
      canary: percentOf(recent),
      stable: known ? percentOf(past) : undefined,
      max: roundForStorage(Math.min(100, 100 * limit)),
      summary: `${describeCanary(recent, standing, hearing)} in the last ${metric.window}, ${reference}`,
    };
    return fails ? { ...details, verdict: "fail", decisive: false } : { ...details, verdict: "pass" };
  });
  return results.reduce((a, b) => (a.verdict === "fail" || b.verdict !== "fail" ? a : b));
}

function detailsOf(
  { canary, stable }: TestTotals,
  { metric, source }: VerdictContext,
): Omit<MetricResult, "summary" | "verdict"> {
  const whole = ({ bad, total }: RequestCounts): RequestCounts => ({ bad: Math.round(bad), total: Math.round(total) });
  return {
    name: metric.name,
    query: source.displayQuery,
    unit: "%",
    canary: percentOf(canary),
    stable: percentOf(stable),
    counts: { canary: whole(canary), stable: whole(stable) },
  };
}

function percentOf({ bad, total }: RequestCounts): number | undefined {
  return total > 0 ? Number(((100 * bad) / total).toPrecision(4)) : undefined;
}

function describeShare(tally: RequestCounts): string {
  return `${formatValue(percentOf(tally) ?? 0)}% (${formatCount(tally.bad)} of ${formatCount(tally.total)})`;
}

function describeCanary(
  tally: RequestCounts,
  { settled: { le } }: TestTotals,
  { metric, source }: VerdictContext,
): string {
  const boundMs = Number(le) * (source.bucketUnitMs ?? 1);
  const bound = boundMs >= 60_000 ? formatDuration(boundMs) : `${formatValue(boundMs)}ms`;
  const what = source.origin === "custom" ? "events were bad" : `requests ${le ? `took over ${bound}` : "failed"}`;
  return `${metric.name}: ${describeShare(tally)} of the canary's ${what}`;
}

function describeBothSides(standing: TestTotals, hearing: VerdictContext): string {
  return `${describeCanary(standing.canary, standing, hearing)}, against ${describeShare(standing.stable)} of stable's`;
}
