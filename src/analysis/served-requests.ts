// Counts the requests that each side has lately served, so that a release can tell how its traffic really divides.
import { counterSourceOf, readCounters } from "./compare/counter-source.ts";
import { countsBetween, flattenTargets, lastScrapeMs, type ScrapeInterval } from "./compare/scrape-intervals.ts";
import { intervalsByTarget } from "./compare/test-state.ts";
import { type MetricCheck, readsRouter } from "./metric-check.ts";
import type { ServedRequests } from "./port.ts";
import { scrapeIntervalMsOf } from "./scrape-timing.ts";
import { lacksScrapes } from "./scraped-pods.ts";
import { DEFAULT_WINDOW_MS } from "./window.ts";

const PERIOD = { scrapes: 4, minMs: 10_000 };
const SHORT_PERIOD_SCRAPES = 2;
/** Holds a whole period and the scrapes around it, for scrapes that are a minute apart. */
const READ = { rangeMs: 420_000, stepMs: 5000 };

/** The latest time that the scrapes of all targets cover, apart from targets that are no longer scraped. */
export function coveredUntilMs(targets: ScrapeInterval[][], scrapeMs: number): number {
  const ends = targets.map(lastScrapeMs);
  const newestMs = Math.max(...ends);
  return Math.min(newestMs, ...ends.filter((endMs) => endMs >= newestMs - 1.5 * scrapeMs));
}

/** A pod has no series until its first request, but a new pod also has none until it has been scraped. */
async function isCanaryCounted(
  check: MetricCheck,
  targets: ScrapeInterval[][],
  period: { fromMs: number; toMs: number },
): Promise<boolean> {
  const covering = targets.filter(
    (intervals) => (intervals[0]?.fromMs ?? Infinity) <= period.fromMs && lastScrapeMs(intervals) >= period.toMs,
  );
  // A router's targets are proxies, whose number is not that of the pods.
  const pods = readsRouter(check) ? 1 : (check.subject.canary.readyPods ?? 1);
  return covering.length >= pods || !(await lacksScrapes(check, pods, period));
}

/** Undefined if the counts cannot tell yet: the stage is too young, or a pod of the canary has not been scraped. */
export async function servedRequestsOf(
  check: MetricCheck,
  targets: Record<"canary" | "stable", ScrapeInterval[][]>,
  { stageSinceMs, scrapeMs }: { stageSinceMs: number; scrapeMs: number },
): Promise<ServedRequests | undefined> {
  if (targets.stable.length === 0) return undefined;
  const fullMs = Math.max(PERIOD.minMs, PERIOD.scrapes * scrapeMs);
  const toMs = coveredUntilMs([...targets.canary, ...targets.stable], scrapeMs);
  const periodMs = Math.min(fullMs, toMs - stageSinceMs);
  const hasSeries = targets.canary.some((intervals) => intervals.length > 0);
  if (!(periodMs >= (hasSeries ? scrapeMs : fullMs))) return undefined;

  // A shorter period lets a stage that is judged on a new pod's first requests know the share too.
  const shortMs = SHORT_PERIOD_SCRAPES * scrapeMs;
  for (const lengthMs of hasSeries && shortMs < periodMs ? [periodMs, shortMs] : [periodMs]) {
    if (!(await isCanaryCounted(check, targets.canary, { fromMs: toMs - lengthMs + scrapeMs, toMs }))) continue;
    const count = (side: ScrapeInterval[][]): number =>
      Math.round(countsBetween(flattenTargets(side), toMs - lengthMs, toMs).total);
    return { canary: count(targets.canary), stable: count(targets.stable), periodMs: lengthMs };
  }
  return undefined;
}

/** Reads the counts for a policy in which no comparison has read them. `check.metric` only supplies the provider. */
export async function readServedRequests(given: MetricCheck): Promise<ServedRequests | undefined> {
  const check = { ...given, metric: { ...given.metric, name: "request-errors" } };
  const { sinceMs, stageSinceMs = sinceMs, canary, stable = check.subject.former } = check.subject;
  if (!stable || stable.pods === canary.pods) return undefined;
  const source = counterSourceOf(check, {}, DEFAULT_WINDOW_MS);
  const range = { fromMs: check.nowMs - READ.rangeMs, toMs: check.nowMs, stepMs: READ.stepMs };
  const [ofCanary, ofStable] = await Promise.all([
    readCounters(check, source, canary, range),
    readCounters(check, source, stable, range),
  ]);
  const scrapeMs = scrapeIntervalMsOf([...ofCanary, ...ofStable]);
  if (scrapeMs === undefined) return undefined;
  const period = { sinceMs, stageSinceMs, scrapeMs, readFromMs: range.fromMs };
  return servedRequestsOf(
    check,
    { canary: intervalsByTarget(ofCanary, {}, period, true), stable: intervalsByTarget(ofStable, {}, period, false) },
    period,
  );
}
