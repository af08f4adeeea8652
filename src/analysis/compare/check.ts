import { z } from "zod";
import { digest } from "../../base/digest.ts";
import { toMs } from "../../base/duration.ts";
import { describeError, Problem } from "../../base/problem.ts";
import type { CompareSpec } from "../../policy/schema/analysis.ts";
import type { MetricCheck } from "../metric-check.ts";
import type { MetricResult, VersionPods } from "../port.ts";
import type { CounterSeries } from "../provider.ts";
import { EMPTY_BASELINE, errorCriteria, latencyCriteria } from "./baseline.ts";
import { type CounterSource, counterSourceOf } from "./counter-source.ts";
import { MAX_INTERVAL_MS } from "./scrape-intervals.ts";
import { SLICE_MS } from "./slices.ts";
import { advanceTest, type CheckPeriod, initialTestState, type TestState, testStateSchema } from "./test-state.ts";
import { comparisonVerdictOf } from "./verdict.ts";

/** How much of stable's past is read, once, for its usual rate, burstiness and latency. */
const HISTORY_MS = 20 * 60_000;
/** A scrape that reaches the backend within this time is counted where it belongs. */
const MAX_INGESTION_DELAY_MS = 60_000;
/** After a longer absence, what came before this is skipped. */
const MAX_CATCH_UP_MS = 30 * 60_000;
const STEP_MS = 5000;

const comparisonStateSchema = z.object({
  /** Evidence carries over only while the question stays the same. */
  key: z.string(),
  settledMs: z.number(),
  stageSinceMs: z.number(),
  doubtSinceMs: z.number().optional(),
  /** Empty while stable's latency is not known. */
  ledgers: z.array(testStateSchema),
});

type ComparisonState = z.output<typeof comparisonStateSchema>;

/** Tests the canary against stable. It reads the recent past afresh each time, so a failed check loses nothing. */
export async function checkComparison(
  inquiry: MetricCheck,
  compare: CompareSpec,
  saved: unknown,
): Promise<{ result: MetricResult; memory?: unknown }> {
  const source = counterSourceOf(inquiry, compare);
  try {
    return await runComparison(inquiry, compare, source, restoreState(inquiry, compare, source, saved));
  } catch (error) {
    const { name } = inquiry.metric;
    const summary = `${name} could not be read: ${describeError(error)}`;
    const result: MetricResult = {
      name,
      query: source.displayQuery,
      verdict: "unknown",
      reason: "unreachable",
      summary,
    };
    return { result, memory: saved };
  }
}

function restoreState(
  { analysis, metric, subject }: MetricCheck,
  compare: CompareSpec,
  source: CounterSource,
  saved: unknown,
): ComparisonState {
  const { sinceMs, stageSinceMs = sinceMs } = subject;
  const { tolerance, bad, total } = compare;
  const key = digest([sinceMs, source.origin, tolerance, bad, total, metric.vars, analysis.application]);
  const memory = comparisonStateSchema.safeParse(saved).data;
  if (memory?.key !== key) return { key, settledMs: sinceMs, stageSinceMs, ledgers: [] };
  if (memory.stageSinceMs === stageSinceMs) return memory;
  // Outside the stages the count runs from the start of the release.
  const ledgers = memory.ledgers.map((each) => ({
    ...each,
    inStage: stageSinceMs === sinceMs ? each.canary.total : 0,
  }));
  return { key, settledMs: memory.settledMs, stageSinceMs, ledgers };
}

function checkPeriodOf(
  { subject: { sinceMs }, nowMs }: MetricCheck,
  compare: CompareSpec,
  memory: ComparisonState,
): CheckPeriod {
  const boundary = (atMs: number): number => sinceMs + Math.floor((atMs - sinceMs) / SLICE_MS) * SLICE_MS;
  const warmupMs = toMs(compare.warmup);
  const fromMs = Math.max(memory.settledMs, boundary(nowMs - MAX_CATCH_UP_MS));
  return {
    sinceMs,
    stageSinceMs: memory.stageSinceMs,
    warmupMs,
    readFromMs: boundary(fromMs - 2 * MAX_INTERVAL_MS - warmupMs),
    fromMs,
    settleMs: Math.max(fromMs, boundary(nowMs - MAX_INTERVAL_MS - MAX_INGESTION_DELAY_MS)),
  };
}

async function runComparison(
  inquiry: MetricCheck,
  compare: CompareSpec,
  source: CounterSource,
  memory: ComparisonState,
): Promise<{ result: MetricResult; memory: ComparisonState }> {
  const { subject, nowMs } = inquiry;
  const period = checkPeriodOf(inquiry, compare, memory);
  const ledgers = memory.ledgers.length > 0 ? memory.ledgers : await initialTestStates(inquiry, compare, source);
  const bounds = source.bucketUnitMs && ledgers.flatMap(({ le }) => le ?? []);
  // The steps stay on one grid, so that each check sees the same samples; the last lies just ahead, to see the newest.
  const toMs = subject.sinceMs + Math.ceil((nowMs - subject.sinceMs) / STEP_MS) * STEP_MS;
  const recent = (side?: VersionPods): Promise<CounterSeries[]> =>
    readCounters(inquiry, source, side, { fromMs: period.readFromMs, toMs, stepMs: STEP_MS }, bounds || undefined);
  const [canary, old] = await Promise.all([recent(subject.canary), recent(subject.stable ?? subject.former)]);
  // A pod that is replaced in place may keep its name, and its series then belong to the canary.
  const canaryTargets = new Set(
    source.origin === "router" || subject.stable ? [] : canary.map(({ labels }) => labels.target),
  );
  const stable = old.filter(({ labels }) => !canaryTargets.has(labels.target));

  // With no bound to go by, the canary's requests are still counted, and none is slow.
  const counted = ledgers.length > 0 ? ledgers : [initialTestState({ allowed: 1, baseline: EMPTY_BASELINE })];
  const totals = counted.map((each) => advanceTest(each, { canary, stable }, period));
  const { result, doubtSinceMs } = comparisonVerdictOf(totals, { ...inquiry, compare, source, ...memory });
  if (ledgers.length === 0) return { result, memory };
  const settled = totals.map(({ settled }) => settled);
  return { result, memory: { ...memory, settledMs: period.settleMs, doubtSinceMs, ledgers: settled } };
}

async function initialTestStates(
  inquiry: MetricCheck,
  { tolerance }: CompareSpec,
  source: CounterSource,
): Promise<TestState[]> {
  const { subject, nowMs } = inquiry;
  const before = (toMs: number): Promise<CounterSeries[]> =>
    readCounters(inquiry, source, subject.stable ?? subject.former, {
      fromMs: toMs - HISTORY_MS,
      toMs,
      stepMs: SLICE_MS,
    });
  const history = await before(subject.sinceMs);
  if (!source.bucketUnitMs) return errorCriteria(history, tolerance).map(initialTestState);
  const criteria = latencyCriteria(history, tolerance);
  // A service that was idle until the release shows its latency only during it.
  return (criteria.length > 0 ? criteria : latencyCriteria(await before(nowMs), tolerance)).map(initialTestState);
}

async function readCounters(
  { provider, signal }: MetricCheck,
  source: CounterSource,
  side: VersionPods | undefined,
  range: { fromMs: number; toMs: number; stepMs: number },
  bounds?: string[],
): Promise<CounterSeries[]> {
  if (!provider.counters) {
    throw new Problem("its provider cannot read counters", { remedy: "Compare on a provider that speaks PromQL." });
  }
  return side ? provider.counters({ ...source.query(side, bounds), ...range }, signal) : [];
}
