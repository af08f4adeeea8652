import { z } from "zod";
import { roundForStorage } from "../format.ts";
import type { CounterSeries } from "../provider.ts";
import { type Criterion, MIN_BASELINE_REQUESTS, overdispersionOf, updateBaseline } from "./baseline.ts";
import {
  addCounts,
  countsBetween,
  flattenTargets,
  intervalsOf,
  MAX_INTERVAL_MS,
  type RequestCounts,
  type ScrapeInterval,
  samplesOf,
} from "./scrape-intervals.ts";
import { INITIAL_LOG_E_VALUES, logSumExp, updateEValues } from "./sequential-test.ts";
import { pairIntoSlices, SLICE_MS } from "./slices.ts";

const countsSchema = z.object({ bad: z.number(), total: z.number() });

/** One criterion's account of the release, up to the time that is settled. Its size does not depend on the pods. */
export const testStateSchema = z.object({
  le: z.string().optional(),
  allowed: z.number(),
  baseline: countsSchema.extend({ spread: z.number(), events: z.number() }),
  wealth: z.array(z.number()),
  canary: countsSchema,
  stable: countsSchema,
  /** The last minute in which stable was seen to serve, settled or not. */
  lately: countsSchema,
  /** The canary's judged requests in the current stage. */
  inStage: z.number(),
});

export type TestState = z.output<typeof testStateSchema>;

export function initialTestState(criterion: Criterion): TestState {
  const zero = { bad: 0, total: 0 };
  return { ...criterion, wealth: INITIAL_LOG_E_VALUES, canary: zero, stable: zero, lately: zero, inStage: 0 };
}

const LAST_MINUTE_MS = 60_000;

export interface CheckPeriod {
  sinceMs: number;
  stageSinceMs: number;
  warmupMs: number;
  /** Where the counters begin. */
  readFromMs: number;
  /** The ledger holds what came before. */
  fromMs: number;
  /** The ledger will hold what came before. Later counts may still change, and are worked out anew at each check. */
  settleMs: number;
}

/** The release so far, unsettled counts included. */
export interface TestTotals {
  /** The ledger to keep. */
  settled: TestState;
  /** The logarithm of the evidence that the canary is worse than allowed. */
  logEValue: number;
  canary: RequestCounts;
  stable: RequestCounts;
  /** The stage's judged requests: all, and those for which stable's figures have come. */
  inStage: { all: number; paired: number };
  /** Each target's spans; the canary's with cold starts allowed for. */
  targets: Record<"canary" | "stable", ScrapeInterval[][]>;
}

export function advanceTest(
  before: TestState,
  counters: Record<"canary" | "stable", CounterSeries[]>,
  period: CheckPeriod,
): TestTotals {
  const { sinceMs, stageSinceMs, fromMs, settleMs } = period;
  const served = intervalsByTarget(counters.canary, before.le, period, true);
  const canary = served.map((spans) => discountWarmup(spans, before.le !== undefined, period));
  const stable = intervalsByTarget(counters.stable, before.le, period, false);

  const overdispersion = overdispersionOf(before.baseline);
  const { slices, untilMs } = pairIntoSlices(canary, stable, { sinceMs, fromMs, burstiness: overdispersion });
  let { wealth: logEValues } = before;
  let settledLogEValues = logEValues;
  for (const slice of slices) {
    logEValues = updateEValues(logEValues, slice, before.allowed, overdispersion);
    if (sinceMs + (slice.index + 1) * SLICE_MS <= settleMs) settledLogEValues = logEValues;
  }

  const [allServed, allJudged, allStable] = [flattenTargets(served), flattenTargets(canary), flattenTargets(stable)];
  const inStage = (toMs: number): number =>
    before.inStage + countsBetween(allJudged, Math.max(fromMs, stageSinceMs), toMs).total;
  const lastMinute = countsBetween(allStable, untilMs - LAST_MINUTE_MS, untilMs);
  const lately = lastMinute.total >= MIN_BASELINE_REQUESTS ? roundAll(lastMinute) : before.lately;
  return {
    settled:
      settleMs === fromMs
        ? { ...before, lately }
        : {
            ...before,
            lately,
            baseline: roundAll(updateBaseline(before.baseline, stable, fromMs, settleMs)),
            wealth: settledLogEValues.map(roundForStorage),
            canary: roundAll(addCounts(before.canary, countsBetween(allServed, fromMs, settleMs))),
            stable: roundAll(addCounts(before.stable, countsBetween(allStable, fromMs, settleMs))),
            inStage: roundForStorage(inStage(settleMs)),
          },
    logEValue: logSumExp(logEValues),
    canary: addCounts(before.canary, countsBetween(allServed, fromMs, Infinity)),
    stable: addCounts(before.stable, countsBetween(allStable, fromMs, Infinity)),
    inStage: { all: inStage(Infinity), paired: inStage(untilMs) },
    targets: { canary, stable },
  };
}

function intervalsByTarget(
  counters: CounterSeries[],
  le: string | undefined,
  period: CheckPeriod,
  isCanary: boolean,
): ScrapeInterval[][] {
  const { sinceMs, readFromMs } = period;
  return samplesOf(counters, le).map((samples) => {
    const firstMs = samples[0]?.atMs ?? readFromMs;
    const appeared = firstMs > readFromMs + MAX_INTERVAL_MS;
    const isNew = isCanary && appeared && firstMs > sinceMs && firstMs <= sinceMs + MAX_INTERVAL_MS;
    const spans = intervalsOf(samples, isNew ? "zero" : appeared ? "absent" : "unseen");
    if (!isCanary) return spans;
    return spans
      .filter(({ toMs }) => toMs > sinceMs)
      .map((span) => (span.fromMs < sinceMs ? { ...span, fromMs: sinceMs } : span));
  });
}

/** This many errors of a new pod, which may still be opening its connections, count for half. */
const DISCOUNTED_WARMUP_ERRORS = 3;

/** A cold pod's latency is not judged at all. Its errors are, since a broken pod must not get so long. */
function discountWarmup(
  spans: ScrapeInterval[],
  isLatency: boolean,
  { sinceMs, readFromMs, warmupMs }: CheckPeriod,
): ScrapeInterval[] {
  const firstMs = spans[0]?.fromMs ?? sinceMs;
  let warmMs = (firstMs > readFromMs + MAX_INTERVAL_MS ? firstMs : sinceMs) + warmupMs;
  let discountsLeft = DISCOUNTED_WARMUP_ERRORS;
  return spans.map((span) => {
    if (span.restarted) [warmMs, discountsLeft] = [span.toMs + warmupMs, DISCOUNTED_WARMUP_ERRORS];
    if (span.fromMs >= warmMs) return span;
    if (isLatency) return { ...span, bad: 0, total: 0 };
    const discounted = Math.min(discountsLeft, span.bad);
    discountsLeft -= discounted;
    return { ...span, bad: span.bad - discounted / 2 };
  });
}

function roundAll<Numbers extends object>(numbers: Numbers): Numbers {
  return Object.fromEntries(Object.entries(numbers).map(([key, value]) => [key, roundForStorage(value)])) as Numbers;
}
