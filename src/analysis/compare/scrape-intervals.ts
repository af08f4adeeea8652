import type { CounterSeries } from "../provider.ts";

export interface RequestCounts {
  bad: number;
  total: number;
}

/** A target's cumulative counts at one scrape. */
export interface Sample extends RequestCounts {
  atMs: number;
}

/** What a target served between two scrapes. */
export interface ScrapeInterval extends RequestCounts {
  fromMs: number;
  toMs: number;
  /** The counters began anew in it: the pod restarted, or another took its name. */
  restarted?: boolean;
}

/** What was served during a gap in the scrapes is placed in this much time before the gap's end. */
export const MAX_INTERVAL_MS = 60_000;

/** Each target's samples. With `le`, the bad requests are those slower than that bound. */
export function samplesOf(counters: CounterSeries[], le?: string): Sample[][] {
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
      const bad = le === undefined ? (partAt(stepMs) ?? 0) : count - (partAt(stepMs) ?? Number.NaN);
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

/** Looks values up by time, which must not go backwards between calls. */
function createPointLookup(points: CounterSeries["points"] = []): (atMs: number) => number | undefined {
  let index = 0;
  return (atMs) => {
    while ((points[index]?.[0] ?? Infinity) < atMs) index++;
    const point = points[index];
    return point?.[0] === atMs ? point[1] : undefined;
  };
}

/**
 * The growth between a target's samples. Where that is in doubt it is left out, since a request that is missed costs a
 * little evidence, while one counted twice makes evidence up.
 *
 * `origin` says what came before the first sample: `zero` for a counter known to be new, `absent` where the series was
 * missing, which a new pod and a pod that went unscraped have in common.
 */
export function intervalsOf(samples: Sample[], origin: "zero" | "absent" | "unseen"): ScrapeInterval[] {
  const [first, second] = samples;
  if (!first) return [];
  const spans: ScrapeInterval[] = [];
  const add = (fromMs: number, toMs: number, bad: number, total: number, restarted = false): void => {
    spans.push({ fromMs: Math.max(fromMs, toMs - MAX_INTERVAL_MS), toMs, bad: Math.min(bad, total), total, restarted });
  };
  const looksFresh = ({ total }: Sample, usualGrowth: number): boolean => total <= 3 * usualGrowth;
  if (origin === "zero" || (origin === "absent" && second && looksFresh(first, second.total - first.total))) {
    add(second ? 2 * first.atMs - second.atMs : -Infinity, first.atMs, first.bad, first.total);
  }
  let highWaterMark = first;
  for (const sample of samples.slice(1)) {
    if (sample.total < highWaterMark.total / 2) {
      const counted = looksFresh(sample, spans.at(-1)?.total ?? 0);
      add(highWaterMark.atMs, sample.atMs, counted ? sample.bad : 0, counted ? sample.total : 0, true);
      highWaterMark = sample;
    } else {
      // A small fall is no restart: a series expired, or the fresher of two scrapers dropped out.
      const next = {
        atMs: sample.atMs,
        bad: Math.max(highWaterMark.bad, sample.bad),
        total: Math.max(highWaterMark.total, sample.total),
      };
      add(highWaterMark.atMs, next.atMs, next.bad - highWaterMark.bad, next.total - highWaterMark.total);
      highWaterMark = next;
    }
  }
  return spans;
}

/** What was served between two times, taking each span's requests as evenly spread. */
export function countsBetween(spans: ScrapeInterval[], fromMs: number, toMs: number): RequestCounts {
  let [bad, total] = [0, 0];
  for (const span of spans) {
    const overlapMs = Math.min(toMs, span.toMs) - Math.max(fromMs, span.fromMs);
    if (overlapMs <= 0) continue;
    const share = overlapMs / (span.toMs - span.fromMs);
    bad += span.bad * share;
    total += span.total * share;
  }
  return { bad, total };
}

export function addCounts(a: RequestCounts, b: RequestCounts): RequestCounts {
  return { bad: a.bad + b.bad, total: a.total + b.total };
}

export function lastScrapeMs(spans: ScrapeInterval[]): number {
  return spans.reduce((latest, { toMs }) => Math.max(latest, toMs), -Infinity);
}

export function flattenTargets(targets: ScrapeInterval[][]): ScrapeInterval[] {
  return ([] as ScrapeInterval[]).concat(...targets);
}
