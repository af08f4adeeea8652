// Rehearses a policy on a workload's own past. At each of many moments it runs one release that changes nothing, and
// several that add errors, through the real state machine and analysis.
import { setImmediate } from "node:timers/promises";
import { describeNames } from "../../analysis/series/names.ts";
import { formatDuration, toMs } from "../../base/duration.ts";
import { Problem } from "../../base/problem.ts";
import { shortestMs, stagesOf } from "../../policy/release-plan.ts";
import type { Policy } from "../../policy/schema/rollout.ts";
import { SeededRandom } from "../random.ts";
import { runRelease, type SimulatedRelease, STABLE_HISTORY_MS } from "../release.ts";
import { type CaseResult, summarizeCase } from "../run-case.ts";
import { HistoryReader, type HistorySource, type Recording, requestsIn } from "./recording.ts";
import { ReplayedPods } from "./replayed-pods.ts";

/** The shares of the canary's requests that are made to fail. The first release is the good one. */
const ADDED_ERROR_RATES = [0, 0.002, 0.01, 0.05, 0.5];
/** Stages often outlast their duration, so this much more is read. If that is too little, a longer time is read again. */
const MARGIN_MS = 300_000;
const GROWTH = 3;

/** One moment at which releases were rehearsed. */
export interface Moment {
  at: string;
  pods: number;
  /** What all pods really served while the good release ran. */
  requestsPerSecond: number;
  errorPercent: number;
  /** Why the good release was rolled back, if it was, and the pods that had served as its canary. */
  rolledBack?: { reason: string; canaryPods: string[] };
}

export interface Rehearsal {
  from: string;
  to: string;
  series?: string;
  scrapeSeconds: number;
  /** How many moments were left out, because the pods had no series or a release would have outlasted the past. */
  skipped: number;
  results: CaseResult[];
  moments: Moment[];
}

export interface RehearsalOptions {
  historyMs: number;
  runs: number;
  seed: number;
  signal: AbortSignal;
  progress(done: number): void;
}

interface Rehearsed {
  moment: Moment;
  /** One for each of ADDED_ERROR_RATES. */
  releases: SimulatedRelease[];
  recording: Pick<Recording, "names" | "scrapeMs">;
}

function trafficOf(
  { pods }: Recording,
  fromMs: number,
  untilMs: number,
): Pick<Moment, "requestsPerSecond" | "errorPercent"> {
  const intervals = pods.flatMap((pod) => pod.intervals.filter((each) => each.toMs > fromMs && each.toMs <= untilMs));
  const requests = intervals.reduce((sum, each) => sum + requestsIn(each), 0);
  const errors = intervals.reduce((sum, each) => sum + each.errors, 0);
  return {
    requestsPerSecond: Number(((1000 * requests) / (untilMs - fromMs)).toPrecision(3)),
    errorPercent: Number(((100 * errors) / (requests || 1)).toPrecision(3)),
  };
}

/** Returns `"too short"` if a release outlasts the recording, and undefined if no pod was running at `atMs`. */
async function rehearseOn(
  policy: Policy,
  recording: Recording,
  { atMs, endMs, seed }: { atMs: number; endMs: number; seed: number },
  signal: AbortSignal,
): Promise<Rehearsed | "too short" | undefined> {
  const { boundsSeconds, names, scrapeMs } = recording;
  const replicas = recording.pods.filter(({ intervals }) =>
    intervals.some((each) => each.fromMs <= atMs && each.toMs > atMs),
  ).length;
  if (replicas === 0) return undefined;
  // An idle workload still needs a rate above zero, from which each side's share follows.
  const requestsPerSecond = trafficOf(recording, atMs, endMs).requestsPerSecond || 1;
  const duration = {
    name: names.canary.duration.name,
    unit: "s",
    kind: boundsSeconds.length > 0 ? "buckets" : "mean",
  } as const;
  const releases: SimulatedRelease[] = [];
  let canaryPods: string[] | undefined;
  for (const added of ADDED_ERROR_RATES) {
    const pods = new ReplayedPods(recording, new SeededRandom(seed), requestsPerSecond, added);
    const service = { pods, replicas, requestsPerSecond, startMs: atMs, names: { ...names.canary, duration } };
    const release = await runRelease(policy, service, signal);
    if (atMs + release.durationMs > endMs - scrapeMs) return "too short";
    releases.push(release);
    canaryPods ??= [...pods.canaryPods].sort();
    // A simulated release never yields to the event loop, so without this pause Ctrl-C would not be handled.
    await setImmediate(undefined, { signal });
  }
  const { reason, durationMs = 0 } = releases[0] ?? {};
  const moment = {
    at: new Date(atMs).toISOString(),
    pods: replicas,
    ...trafficOf(recording, atMs, atMs + Math.max(durationMs, scrapeMs)),
    rolledBack: reason === undefined ? undefined : { reason, canaryPods: canaryPods ?? [] },
  };
  return { moment, releases, recording: { names, scrapeMs } };
}

function usualLengthMs(policy: Policy): number {
  const { strategy, traffic, probation = "0" } = policy;
  const plan = { strategy: strategy === "auto" ? "canary" : strategy, stages: stagesOf(policy), traffic } as const;
  return shortestMs(plan, policy) + toMs(probation) + MARGIN_MS;
}

export async function rehearse(policy: Policy, source: HistorySource, options: RehearsalOptions): Promise<Rehearsal> {
  const { historyMs, runs, seed, signal } = options;
  const nowMs = source.backend.clock.now();
  const lengthMs = usualLengthMs(policy);
  const [firstMs, lastMs] = [nowMs - historyMs + STABLE_HISTORY_MS, nowMs - lengthMs];
  if (lastMs <= firstMs) {
    const remedy = `Give more than ${formatDuration(STABLE_HISTORY_MS + lengthMs)}.`;
    throw new Problem("--history is too short to hold one release and the time before it", { remedy, exitCode: 2 });
  }
  const reader = new HistoryReader(source);
  const rehearseAt = async (atMs: number, ownSeed: number, readMs: number): Promise<Rehearsed | undefined> => {
    const endMs = Math.min(nowMs, atMs + readMs);
    const recording = await reader.read(atMs - STABLE_HISTORY_MS, endMs, signal);
    const rehearsed = recording && (await rehearseOn(policy, recording, { atMs, endMs, seed: ownSeed }, signal));
    if (rehearsed !== "too short") return rehearsed;
    return endMs < nowMs ? rehearseAt(atMs, ownSeed, GROWTH * readMs) : undefined;
  };

  const random = new SeededRandom(seed);
  const all: Rehearsed[] = [];
  for (let run = 0; run < runs; run++) {
    options.progress(run);
    // One moment falls at random in each equal part of the past, so that they do not keep step with a daily cycle.
    const atMs = Math.floor((firstMs + ((run + random.uniform()) * (lastMs - firstMs)) / runs) / 1000) * 1000;
    const rehearsed = await rehearseAt(atMs, seed * 1_000_003 + run, lengthMs);
    if (rehearsed) all.push(rehearsed);
  }
  const newest = all.at(-1)?.recording;
  if (!newest) {
    throw new Problem(`no request series was found for the pods ${source.pods} in the namespace ${source.namespace}`, {
      remedy: "Check --workload, or give --pods. belay check says which series Belay finds.",
    });
  }
  const nameOf = (added: number): string => (added === 0 ? "same as stable" : `errors up by ${100 * added}%`);
  return {
    from: new Date(nowMs - historyMs).toISOString(),
    to: new Date(nowMs).toISOString(),
    series: describeNames(newest.names),
    scrapeSeconds: newest.scrapeMs / 1000,
    skipped: runs - all.length,
    results: ADDED_ERROR_RATES.map((added, at) =>
      summarizeCase(
        { name: nameOf(added), good: added === 0 },
        all.flatMap(({ releases }) => releases[at] ?? []),
      ),
    ),
    moments: all.map(({ moment }) => moment),
  };
}
