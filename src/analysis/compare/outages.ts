// Tells outages from bursts in stable's counts. A burst hits one pod, so it can hit a canary pod by chance, and the test
// must allow for it. An outage hits every pod at once, so it cancels out between the sides. If an outage were counted as
// bursts, the test would lose its power just when a fix is likely to be released.
import { addCounts, countsBetween, type RequestCounts, type ScrapeInterval } from "./scrape-intervals.ts";

/** A change in rate is a jump if it exceeds this ratio and three standard errors (a chi-squared statistic of 9). */
const JUMP = { ratio: 1.5, chiSquared: 9 };

/** Returns 1 if the share of bad requests jumps up from `a` to `b`, -1 if it jumps down, and otherwise 0. */
export function rateJump(a: RequestCounts, b: RequestCounts, overdispersion: number): number {
  const [x, y] = [a.bad * b.total, b.bad * a.total];
  const chiSquared = (x - y) ** 2 / (a.total * b.total * (a.bad + b.bad) * overdispersion);
  return chiSquared > JUMP.chiSquared && Math.max(x, y) > JUMP.ratio * Math.min(x, y) ? Math.sign(y - x) : 0;
}

/** Targets are pooled in this many groups, so that each group has enough requests to show a jump. */
const GROUPS = 3;
const MIN_BIN_MS = 15_000;
/** A group with less than this share of the busiest group's requests may be serving only probes. */
const MIN_GROUP_TRAFFIC_RATIO = 0.1;
/** Jumps that recur more often are bursts. With one target, how often they recur is the only difference. */
const MAX_OUTAGES = { oneTarget: 2, several: 4 };
const NONE: RequestCounts = { bad: 0, total: 0 };

export interface Outages {
  /** Whether the share of bad requests was unusually high on all pods at some time in this period. */
  overlap(fromMs: number, toMs: number): boolean;
  /** Whether the share jumped, up or down, on all pods in or near this period. */
  beginOrEndIn(fromMs: number, toMs: number): boolean;
  /** Whether the jumps are too frequent to be outages. */
  recur: boolean;
}

export const NO_OUTAGES: Outages = { overlap: () => false, beginOrEndIn: () => false, recur: false };

/**
 * `usual` is stable's normal share of bad requests. Without it, the newest counts are taken as normal, so an outage that
 * has not ended is found only where it began.
 */
export function findOutages(
  targets: ScrapeInterval[][],
  { scrapeMs, overdispersion, usual }: { scrapeMs: number; overdispersion: number; usual?: RequestCounts },
): Outages {
  const binMs = Math.max(MIN_BIN_MS, scrapeMs);
  const groups = binnedGroupsOf(targets, binMs);
  const bins = [...new Set(groups.flatMap((group) => [...group.keys()]))].sort((a, b) => a - b);
  const jumpsOf = (group: Map<number, RequestCounts>): Map<number, number> => {
    const jump = (from: number, to: number): number =>
      rateJump(group.get(from) ?? NONE, group.get(to) ?? NONE, overdispersion);
    // Scrapes do not align with bins, so a sudden change is spread over two bins.
    return new Map(bins.map((bin) => [bin, jump(bin - 1, bin) || jump(bin - 1, bin + 1)]));
  };
  const jumps = groups.map(jumpsOf);
  const binsWhereAll = (holds: (group: number, bin: number) => boolean): number[] =>
    bins.filter((bin) => {
      const totals = groups.map((group) => group.get(bin)?.total ?? 0);
      const minTotal = MIN_GROUP_TRAFFIC_RATIO * Math.max(...totals);
      return totals.every((total, group) => total < minTotal || holds(group, bin));
    });

  const edges = binsWhereAll((group, bin) => [bin - 1, bin, bin + 1].some((near) => jumps[group]?.get(near)));
  if (edges.length === 0 && !usual) return NO_OUTAGES;
  const normal =
    usual ?? groups.flatMap((group) => bins.slice(-2).map((bin) => group.get(bin) ?? NONE)).reduce(addCounts);
  const high = binsWhereAll((group, bin) => rateJump(normal, groups[group]?.get(bin) ?? NONE, overdispersion) > 0);
  const rises = jumps.map((jump) => bins.filter((bin) => jump.get(bin) === 1 && jump.get(bin - 1) !== 1).length);
  const touches = (found: number[], fromMs: number, toMs: number): boolean =>
    found.some((bin) => bin * binMs < toMs && (bin + 1) * binMs > fromMs);
  return {
    overlap: (fromMs, toMs) => touches(high, fromMs, toMs),
    beginOrEndIn: (fromMs, toMs) => touches(edges, fromMs, toMs),
    recur: Math.max(...rises) > (groups.length === 1 ? MAX_OUTAGES.oneTarget : MAX_OUTAGES.several),
  };
}

/** For each group of targets, its counts in each bin of time in which it served requests. */
function binnedGroupsOf(targets: ScrapeInterval[][], binMs: number): Map<number, RequestCounts>[] {
  const groups: Map<number, RequestCounts>[] = [];
  const serving = targets.filter((intervals) => intervals.some(({ total }) => total > 0));
  serving.forEach((intervals, index) => {
    const group = groups[index % GROUPS] ?? new Map<number, RequestCounts>();
    groups[index % GROUPS] = group;
    for (const interval of intervals.filter(({ total }) => total > 0)) {
      for (let bin = Math.floor(interval.fromMs / binMs); bin * binMs < interval.toMs; bin++) {
        group.set(bin, addCounts(group.get(bin) ?? NONE, countsBetween([interval], bin * binMs, (bin + 1) * binMs)));
      }
    }
  });
  return groups;
}
