// Carries one sequential test from check to check. Counts that are old enough not to change are "settled": they are
// folded into the stored state. Newer counts may still gain late scrapes, so each check recomputes them.
import { z } from "zod";
import { roundForStorage } from "../format.ts";
import type { CounterSeries } from "../provider.ts";
import { type Criterion, MIN_BASELINE_REQUESTS, overdispersionOf, updateBaseline } from "./baseline.ts";
import {
  addCounts,
  type BadRule,
  countsBetween,
  flattenTargets,
  intervalsOf,
  maxIntervalMsOf,
  type RequestCounts,
  type ScrapeInterval,
  samplesOf,
  withChanges,
} from "./scrape-intervals.ts";
import { INITIAL_LOG_E_VALUES, logSumExp, updateEValues } from "./sequential-test.ts";
import { maxGainPerSlice, pairIntoSlices, SLICE_MS } from "./slices.ts";
import { discountWarmup } from "./warmup.ts";

const countsSchema = z.object({ bad: z.number(), total: z.number() });
const NOTHING_TESTED = { canaryTotal: 0, stable: { bad: 0, total: 0 } };

/**
 * The settled state of one criterion's test. Its size does not depend on the number of pods. It is stored in release
 * records, so its property names must not change.
 */
export const testStateSchema = z.object({
  le: z.string().optional(),
  eventMs: z.number().optional(),
  allowed: z.number(),
  baseline: countsSchema.extend({ spread: z.number(), events: z.number() }),
  /** The LogEValues of the test. "Wealth" is the usual name for an e-value in the literature on testing by betting. */
  wealth: z.array(z.number()),
  canary: countsSchema,
  stable: countsSchema,
  /** Stable's counts in the last minute in which it served enough requests, settled or not. */
  lately: countsSchema,
  /** How many of the canary's requests have been tested in the current stage. */
  inStage: z.number(),
  /** The counts of the slices in which the test had its full power: those with no jump in stable's rate nearby. */
  tested: z.object({ canaryTotal: z.number(), stable: countsSchema }).default(NOTHING_TESTED),
});

export type TestState = z.output<typeof testStateSchema>;

export function initialTestState({ slope: _slope, ...criterion }: Criterion): TestState {
  const zero = { bad: 0, total: 0 };
  return {
    ...criterion,
    wealth: INITIAL_LOG_E_VALUES,
    canary: zero,
    stable: zero,
    lately: zero,
    inStage: 0,
    tested: NOTHING_TESTED,
  };
}

const LAST_MINUTE_MS = 60_000;

/** The times that one check works with. `sinceMs` and `stageSinceMs` are those of the AnalysisSubject. */
export interface CheckPeriod {
  sinceMs: number;
  stageSinceMs: number;
  warmupMs: number;
  scrapeMs: number;
  /** The start of the range that was queried. */
  readFromMs: number;
  /** Counts before this time were settled by earlier checks. */
  fromMs: number;
  /** Counts before this time are settled by this check. */
  settleMs: number;
}

/** One test's totals for the release so far, including the counts that are not settled yet. */
export interface TestTotals {
  /** The state to store for the next check. */
  settled: TestState;
  /** The logarithm of the e-value: the evidence that the canary is worse than allowed. */
  logEValue: number;
  canary: RequestCounts;
  stable: RequestCounts;
  /** The canary's tested requests in this stage: all of them, and those that stable's scrapes already cover. */
  inStage: { all: number; paired: number };
  tested: TestState["tested"];
  /** The canary's requests in this stage that are not settled yet: near a jump in stable's rate, and away from any. */
  unsettled: { nearJump: number; steady: number };
  /** The scrape intervals of each pod or proxy. The canary's have been through `discountWarmup`. */
  targets: Record<"canary" | "stable", ScrapeInterval[][]>;
  /** The same, with nothing discounted. */
  served: TestTotals["targets"];
}

/** Adds the counters that one check read to a test's stored state. */
export function advanceTest(
  before: TestState,
  counters: Record<"canary" | "stable", CounterSeries[]>,
  period: CheckPeriod,
): TestTotals {
  const { sinceMs, stageSinceMs, fromMs, settleMs, scrapeMs } = period;
  const served = intervalsByTarget(counters.canary, before, period, true);
  const isLatency = (before.le ?? before.eventMs) !== undefined;
  const canary = discountWarmup(served, { isLatency, usual: before.baseline }, period);
  const stable = intervalsByTarget(counters.stable, before, period, false);

  const overdispersion = overdispersionOf(before.baseline);
  const { slices, untilMs } = pairIntoSlices(canary, stable, { sinceMs, fromMs, overdispersion });
  let logEValues = before.wealth;
  let settledLogEValues = logEValues;
  let { tested } = before;
  let settledTested = tested;
  const unsettled = { nearJump: 0, steady: 0 };
  const maxGain = maxGainPerSlice(before, scrapeMs);
  for (const slice of slices) {
    logEValues = updateEValues(logEValues, slice, before.allowed, overdispersion, maxGain);
    const endMs = sinceMs + (slice.index + 1) * SLICE_MS;
    if (endMs > stageSinceMs) unsettled[slice.peakShare ? "nearJump" : "steady"] += slice.canary.total;
    if (!slice.peakShare && slice.canary.total > 0 && slice.stable.total > 0) {
      tested = { canaryTotal: tested.canaryTotal + slice.canary.total, stable: addCounts(tested.stable, slice.stable) };
    }
    if (endMs <= settleMs) [settledLogEValues, settledTested] = [logEValues, tested];
  }

  const [allServed, allJudged, allStable] = [
    flattenTargets(served),
    flattenTargets(isLatency ? canary : served),
    flattenTargets(stable),
  ];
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
            baseline: roundAll(updateBaseline(before.baseline, stable, { fromMs, toMs: settleMs, scrapeMs })),
            wealth: settledLogEValues.map(roundForStorage),
            canary: roundAll(addCounts(before.canary, countsBetween(allServed, fromMs, settleMs))),
            stable: roundAll(addCounts(before.stable, countsBetween(allStable, fromMs, settleMs))),
            inStage: roundForStorage(inStage(settleMs)),
            tested: { canaryTotal: roundForStorage(settledTested.canaryTotal), stable: roundAll(settledTested.stable) },
          },
    logEValue: logSumExp(logEValues),
    canary: addCounts(before.canary, countsBetween(allServed, fromMs, Infinity)),
    stable: addCounts(before.stable, countsBetween(allStable, fromMs, Infinity)),
    inStage: { all: inStage(Infinity), paired: inStage(untilMs) },
    tested,
    unsettled,
    targets: { canary, stable },
    served: { canary: served, stable },
  };
}

export function intervalsByTarget(
  counters: CounterSeries[],
  rule: BadRule,
  period: Pick<CheckPeriod, "sinceMs" | "readFromMs" | "scrapeMs">,
  isCanary: boolean,
): ScrapeInterval[][] {
  const { sinceMs, readFromMs, scrapeMs } = period;
  const maxIntervalMs = maxIntervalMsOf(scrapeMs);
  return samplesOf(counters, rule).map((samples) => {
    const firstMs = samples[0]?.atMs ?? readFromMs;
    const appeared = firstMs > readFromMs + maxIntervalMs;
    // A canary series that appears just after the release starts belongs to a new pod, which counts from zero.
    const isNew = isCanary && appeared && firstMs > sinceMs && firstMs <= sinceMs + maxIntervalMs;
    const intervals = intervalsOf(samples, isNew ? "zero" : appeared ? "absent" : "unseen", scrapeMs, rule);
    if (!isCanary) return intervals;
    return intervals
      .filter(({ toMs }) => toMs > sinceMs)
      .map((interval) => (interval.fromMs < sinceMs ? withChanges(interval, { fromMs: sinceMs }) : interval));
  });
}

function roundAll<Numbers extends object>(numbers: Numbers): Numbers {
  return Object.fromEntries(Object.entries(numbers).map(([key, value]) => [key, roundForStorage(value)])) as Numbers;
}
