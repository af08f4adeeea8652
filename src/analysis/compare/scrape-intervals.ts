// Turns cumulative counters into the number of requests between each two scrapes. A "target" is what Prometheus
// scrapes: one pod, or one proxy.
import type { CounterSeries } from "../provider.ts";
import { DEFAULT_SCRAPE_MS } from "../scrape-timing.ts";

export interface RequestCounts {
  bad: number;
  total: number;
}

/** What counts as a bad request. With neither field, it is one that the counter of bad events has counted. */
export interface BadRule {
  /** The histogram bound above which a request is bad. */
  le?: string;
  /** Where latency has no histogram, each this many milliseconds that requests take count as one bad request. */
  eventMs?: number;
}

/** A target's cumulative counts at one scrape. */
export interface Sample extends RequestCounts {
  atMs: number;
}

/** The requests that a target served between two scrapes. */
export interface ScrapeInterval extends RequestCounts {
  fromMs: number;
  toMs: number;
  /** Whether the counters were reset in this interval: the pod restarted, or another pod took its name. */
  restarted: boolean;
}

/**
 * Copies an interval with other times or counts. A spread would give the copy another hidden class in V8, which makes
 * every loop over intervals several times slower.
 */
export function withChanges(
  interval: ScrapeInterval,
  changes: Partial<Omit<ScrapeInterval, "restarted">>,
): ScrapeInterval {
  const { fromMs = interval.fromMs, toMs = interval.toMs, bad = interval.bad, total = interval.total } = changes;
  return { fromMs, toMs, bad, total, restarted: interval.restarted };
}

/** After a longer gap between scrapes, the gap's requests are attributed to this much time before its end. */
export function maxIntervalMsOf(scrapeMs: number): number {
  return Math.max(60_000, scrapeMs);
}

/** A scrape that the backend shows within this time is counted where it belongs. */
const MAX_INGESTION_DELAY_MS = 60_000;

/**
 * The longest that a request can take to be tested. It waits for its own pod's scrape, for a later scrape of stable,
 * and for the backend to show both.
 */
export function maxDataAgeMsOf(scrapeMs: number): number {
  return 2 * scrapeMs + MAX_INGESTION_DELAY_MS;
}

/** Groups the counters into a list of samples for each target. */
export function samplesOf(counters: CounterSeries[], { le, eventMs = 1 }: BadRule = {}): Sample[][] {
  const targets = new Map<string, Partial<Record<"total" | "part" | "time", CounterSeries["points"]>>>();
  for (const { labels, points } of counters) {
    const role = roleOf(labels.part, labels.le, le);
    if (!role) continue;
    const parts = targets.get(labels.target ?? "") ?? {};
    parts[role] = points;
    targets.set(labels.target ?? "", parts);
  }
  return [...targets.values()].flatMap(({ total, part, time }) => {
    if (!total || (le !== undefined && !part)) return [];
    const [partAt, timeAt] = [createPointLookup(part), createPointLookup(time)];
    const samples: Sample[] = [];
    for (const [stepMs, count] of total) {
      const atMs = time ? Math.round((timeAt(stepMs) ?? Number.NaN) * 1000) : stepMs;
      // An error counter does not exist before its first error.
      const bad = le === undefined ? (partAt(stepMs) ?? 0) / eventMs : count - (partAt(stepMs) ?? Number.NaN);
      const isNew = atMs > (samples.at(-1)?.atMs ?? -Infinity);
      if (isNew && Number.isFinite(count + bad)) samples.push({ atMs, total: count, bad });
    }
    return samples.length > 0 ? [samples] : [];
  });
}

function roleOf(part?: string, le?: string, wanted?: string): "total" | "part" | "time" | undefined {
  if (part === "time") return "time";
  if (part === "total" || le === "+Inf") return "total";
  return part === "bad" || (le !== undefined && Number(le) === Number(wanted)) ? "part" : undefined;
}

/** Returns a function that looks up a point's value by time. Successive calls must not go back in time. */
function createPointLookup(points: CounterSeries["points"] = []): (atMs: number) => number | undefined {
  let index = 0;
  return (atMs) => {
    while ((points[index]?.[0] ?? Infinity) < atMs) index++;
    const point = points[index];
    return point?.[0] === atMs ? point[1] : undefined;
  };
}

/**
 * Returns the increase between each two samples of a target. An uncertain increase is left out: a missed request costs
 * a little power, but a request that is counted twice is false evidence.
 *
 * `origin` says what came before the first sample:
 * - `zero`: the counter is known to be new, so its first value is counted.
 * - `absent`: the series was missing, so the pod is either new or was not being scraped. The first value is counted
 *   only if it is small enough for a new pod.
 * - `unseen`: the sample is at the start of the queried range, so its value is not counted.
 */
export function intervalsOf(
  samples: Sample[],
  origin: "zero" | "absent" | "unseen",
  scrapeMs = DEFAULT_SCRAPE_MS,
  { eventMs }: BadRule = {},
): ScrapeInterval[] {
  const [first, second] = samples;
  if (!first) return [];
  const intervals: ScrapeInterval[] = [];
  const add = (fromMs: number, toMs: number, bad: number, total: number, restarted = false): void => {
    intervals.push({
      fromMs: Math.max(fromMs, toMs - maxIntervalMsOf(scrapeMs)),
      toMs,
      bad: eventMs === undefined ? Math.min(bad, total) : bad,
      total,
      restarted,
    });
  };
  const looksFresh = ({ total }: Sample, usualIncrease: number): boolean => total <= 3 * usualIncrease;
  if (origin === "zero" || (origin === "absent" && second && looksFresh(first, second.total - first.total))) {
    add(second ? 2 * first.atMs - second.atMs : -Infinity, first.atMs, first.bad, first.total);
  }
  let highWaterMark = first;
  for (const sample of samples.slice(1)) {
    if (sample.total < highWaterMark.total / 2) {
      const counted = looksFresh(sample, intervals.at(-1)?.total ?? 0);
      add(highWaterMark.atMs, sample.atMs, counted ? sample.bad : 0, counted ? sample.total : 0, true);
      highWaterMark = sample;
    } else {
      // A small decrease is not a counter reset: a series expired, or the more recent of two scrapers stopped.
      const next = {
        atMs: sample.atMs,
        bad: Math.max(highWaterMark.bad, sample.bad),
        total: Math.max(highWaterMark.total, sample.total),
      };
      add(highWaterMark.atMs, next.atMs, next.bad - highWaterMark.bad, next.total - highWaterMark.total);
      highWaterMark = next;
    }
  }
  return intervals;
}

/** Counts the requests between two times, assuming that each interval's requests are evenly spread. */
export function countsBetween(intervals: ScrapeInterval[], fromMs: number, toMs: number): RequestCounts {
  let bad = 0;
  let total = 0;
  for (const interval of intervals) {
    const overlapMs = Math.min(toMs, interval.toMs) - Math.max(fromMs, interval.fromMs);
    if (overlapMs <= 0) continue;
    const share = overlapMs / (interval.toMs - interval.fromMs);
    bad += interval.bad * share;
    total += interval.total * share;
  }
  return { bad, total };
}

export function addCounts(a: RequestCounts, b: RequestCounts): RequestCounts {
  return { bad: a.bad + b.bad, total: a.total + b.total };
}

export function lastScrapeMs(intervals: ScrapeInterval[]): number {
  let latestMs = -Infinity;
  for (const { toMs } of intervals) if (toMs > latestMs) latestMs = toMs;
  return latestMs;
}

export function flattenTargets(targets: ScrapeInterval[][]): ScrapeInterval[] {
  return ([] as ScrapeInterval[]).concat(...targets);
}
