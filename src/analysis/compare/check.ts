// Compares the canary with stable. One check takes these steps:
// 1. counter-source.ts builds the queries for both sides' cumulative counters.
// 2. scrape-intervals.ts turns the counters into the increase between each two scrapes.
// 3. slices.ts aligns the two sides in slices of time.
// 4. test-state.ts feeds the slices to the test in sequential-test.ts, scaled by baseline.ts.
// 5. verdict.ts turns the result into pass, fail or unknown.
import { z } from "zod";
import { digest } from "../../base/digest.ts";
import { toMs } from "../../base/duration.ts";
import { describeError } from "../../base/problem.ts";
import type { CompareSpec } from "../../policy/schema/analysis.ts";
import type { MetricCheck, MetricOutcome } from "../metric-check.ts";
import type { MetricResult, VersionPods } from "../port.ts";
import type { CounterSeries } from "../provider.ts";
import { DEFAULT_SCRAPE_MS, scrapeIntervalMsOf } from "../scrape-timing.ts";
import { assumedNames, DEFAULT_REQUESTS } from "../series/names.ts";
import { servedRequestsOf } from "../served-requests.ts";
import { windowMsOf } from "../window.ts";
import { criteriaOf, EMPTY_BASELINE } from "./baseline.ts";
import { type CounterSource, counterSourceOf, readCounters } from "./counter-source.ts";
import { readLatency } from "./latency-display.ts";
import { maxDataAgeMsOf, maxIntervalMsOf } from "./scrape-intervals.ts";
import { SLICE_MS } from "./slices.ts";
import { advanceTest, type CheckPeriod, initialTestState, type TestState, testStateSchema } from "./test-state.ts";
import { comparisonVerdictOf } from "./verdict.ts";

/** How much of stable's past is read, once for each release, to estimate the baseline. */
export const HISTORY_MS = 20 * 60_000;
/** Counts can gain late scrapes for at least this long. */
const MIN_SETTLE_DELAY_MS = 120_000;
/** After a gap in the checks, at most this much of the past is read. Older requests are left out of the test. */
const MAX_CATCH_UP_MS = 30 * 60_000;
const STEP_MS = 5000;

/** One comparison's state between checks. It is stored in release records, so its property names must not change. */
const comparisonStateSchema = z.object({
  /** A hash of what is being tested. The test restarts when the hash changes. */
  key: z.string(),
  /** Requests up to this time are included in `ledgers`, and are not counted again. */
  settledMs: z.number(),
  stageSinceMs: z.number(),
  /** The scrape interval, as it was last measured. */
  scrapeMs: z.number().default(DEFAULT_SCRAPE_MS),
  /** When the result first became inconclusive in this stage. */
  doubtSinceMs: z.number().optional(),
  /** The state of one test for each criterion. Empty while stable has served too little to choose latency bounds. */
  ledgers: z.array(testStateSchema),
});

type ComparisonState = z.output<typeof comparisonStateSchema>;

/** Runs one check of a comparison. Each check rereads the recent past, so a failed query loses no data. */
export async function checkComparison(
  check: MetricCheck,
  compare: CompareSpec,
  saved: unknown,
): Promise<MetricOutcome> {
  const stored = comparisonStateSchema.safeParse(saved).data;
  const windowMs = windowMsOf(check, stored && { scrapeMs: stored.scrapeMs, ageMs: 0 });
  const source = counterSourceOf(check, compare, windowMs);
  try {
    const [outcome, latency] = await Promise.all([
      runComparison(check, compare, source, restoreState(check, compare, source, stored)),
      source.measure === "slow" ? readLatency(check, windowMs) : undefined,
    ]);
    const { result } = outcome;
    return latency ? { ...outcome, result: { ...result, latency: { ...result.latency, ...latency } } } : outcome;
  } catch (error) {
    const { name } = check.metric;
    const summary = `${name} could not be read: ${describeError(error)}`;
    const result: MetricResult = {
      name,
      query: source.displayQuery(),
      verdict: "unknown",
      reason: "unreachable",
      summary,
    };
    return { result, memory: saved };
  }
}

/** With the usual names this is the hash that Belay has always stored, so that an upgrade restarts no test. */
function keyOf({ analysis, metric, subject, names }: MetricCheck, compare: CompareSpec, source: CounterSource): string {
  const { requests, duration, errors } = assumedNames(analysis.application);
  const application = { ...analysis.application, requests, duration: duration.name, unit: duration.unit, errors };
  const isUsual = names.stable.requests === DEFAULT_REQUESTS && source.measure !== "mean";
  const found = isUsual ? [] : [names.stable.requests, source.measure];
  const { tolerance, bad, total } = compare;
  return digest([subject.sinceMs, source.origin, tolerance, bad, total, metric.vars, application, ...found]);
}

function restoreState(
  check: MetricCheck,
  compare: CompareSpec,
  source: CounterSource,
  memory: ComparisonState | undefined,
): ComparisonState {
  const { sinceMs, stageSinceMs = sinceMs } = check.subject;
  const key = keyOf(check, compare, source);
  if (memory?.key !== key) return { key, settledMs: sinceMs, stageSinceMs, scrapeMs: DEFAULT_SCRAPE_MS, ledgers: [] };
  if (memory.stageSinceMs === stageSinceMs) return memory;
  // A new stage counts its requests from zero. Outside the stages, the count covers the whole release.
  const ledgers = memory.ledgers.map((each) => ({
    ...each,
    inStage: stageSinceMs === sinceMs ? each.canary.total : 0,
  }));
  return { key, settledMs: memory.settledMs, stageSinceMs, scrapeMs: memory.scrapeMs, ledgers };
}

function checkPeriodOf(
  { subject: { sinceMs }, nowMs }: MetricCheck,
  compare: CompareSpec,
  memory: ComparisonState,
): CheckPeriod {
  const boundary = (atMs: number): number => sinceMs + Math.floor((atMs - sinceMs) / SLICE_MS) * SLICE_MS;
  const { scrapeMs } = memory;
  const warmupMs = toMs(compare.warmup);
  const fromMs = Math.max(memory.settledMs, boundary(nowMs - MAX_CATCH_UP_MS));
  return {
    sinceMs,
    stageSinceMs: memory.stageSinceMs,
    warmupMs,
    scrapeMs,
    readFromMs: boundary(fromMs - 2 * maxIntervalMsOf(scrapeMs) - warmupMs),
    fromMs,
    settleMs: Math.max(fromMs, boundary(nowMs - Math.max(MIN_SETTLE_DELAY_MS, maxDataAgeMsOf(scrapeMs)))),
  };
}

async function runComparison(
  check: MetricCheck,
  compare: CompareSpec,
  source: CounterSource,
  before: ComparisonState,
): Promise<MetricOutcome> {
  const { subject, nowMs } = check;
  const { readFromMs } = checkPeriodOf(check, compare, before);
  const states = before.ledgers.length > 0 ? before.ledgers : await initialTestStates(check, compare, source);
  const bounds = states.flatMap(({ le }) => le ?? []);
  // Steps are aligned to the release's start, so that every check sees the same samples. The end is rounded up to
  // include the newest scrape.
  const toMs = subject.sinceMs + Math.ceil((nowMs - subject.sinceMs) / STEP_MS) * STEP_MS;
  const recent = (side?: VersionPods): Promise<CounterSeries[]> =>
    readCounters(check, source, side, { fromMs: readFromMs, toMs, stepMs: STEP_MS }, bounds);
  const [canary, old] = await Promise.all([recent(subject.canary), recent(subject.stable ?? subject.former)]);
  // A pod that is replaced in place may keep its name, and its series then belong to the canary.
  const canaryTargets = new Set(
    source.origin === "router" || subject.stable ? [] : canary.map(({ labels }) => labels.target),
  );
  const stable = old.filter(({ labels }) => !canaryTargets.has(labels.target));
  const memory = { ...before, scrapeMs: scrapeIntervalMsOf([...canary, ...stable]) ?? before.scrapeMs };
  const period = { ...checkPeriodOf(check, compare, memory), readFromMs };

  // With no latency bound yet, a temporary test still counts the canary's requests, and treats none as slow.
  const counted = states.length > 0 ? states : [initialTestState({ allowed: 1, baseline: EMPTY_BASELINE })];
  const totals = counted.map((each) => advanceTest(each, { canary, stable }, period));
  const { result, doubtSinceMs } = comparisonVerdictOf(totals, { ...check, compare, source, ...memory });
  if (states.length === 0) return { result, memory };
  const settled = totals.map(({ settled }) => settled);
  const next: ComparisonState = { ...memory, settledMs: period.settleMs, doubtSinceMs, ledgers: settled };
  const targets = source.measure === "bad" && source.origin !== "custom" && totals[0]?.served;
  return {
    result,
    memory: next,
    counted: targets ? { requests: await servedRequestsOf(check, targets, period) } : undefined,
  };
}

async function initialTestStates(
  check: MetricCheck,
  { tolerance }: CompareSpec,
  source: CounterSource,
): Promise<TestState[]> {
  const { subject, nowMs } = check;
  const before = (toMs: number): Promise<CounterSeries[]> =>
    readCounters(check, source, subject.stable ?? subject.former, {
      fromMs: toMs - HISTORY_MS,
      toMs,
      stepMs: SLICE_MS,
    });
  const criteria = criteriaOf(await before(subject.sinceMs), source.measure, tolerance);
  // A service that was idle before the release has no history, so its latency during the release is used.
  return (criteria.length > 0 ? criteria : criteriaOf(await before(nowMs), source.measure, tolerance)).map(
    initialTestState,
  );
}
