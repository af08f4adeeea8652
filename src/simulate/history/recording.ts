// Reads from the metrics backend what each of a workload's pods served in a period of the past.
import { type BackendOptions, Backends } from "../../analysis/backends.ts";
import { counterSourceOf, readCounters } from "../../analysis/compare/counter-source.ts";
import { type BadRule, intervalsOf, type ScrapeInterval, samplesOf } from "../../analysis/compare/scrape-intervals.ts";
import type { MetricCheck } from "../../analysis/metric-check.ts";
import type { CounterSeries } from "../../analysis/provider.ts";
import { scrapeIntervalMsOf } from "../../analysis/scrape-timing.ts";
import type { ReleaseNames } from "../../analysis/series/names.ts";
import { DEFAULT_WINDOW_MS } from "../../analysis/window.ts";
import { Problem } from "../../base/problem.ts";
import type { Analysis, Metric } from "../../policy/schema/analysis.ts";

/** What one pod served between two scrapes. */
export interface RecordedInterval {
  fromMs: number;
  toMs: number;
  errors: number;
  /** The requests in each latency bucket, and lastly those above every bound. They add up to all requests. */
  byLatency: number[];
  /** The time that the requests took. It is read only where there are no buckets. */
  durationMs: number;
}

export interface RecordedPod {
  name: string;
  intervals: RecordedInterval[];
}

export interface Recording {
  pods: RecordedPod[];
  boundsSeconds: number[];
  scrapeMs: number;
  names: ReleaseNames;
}

export interface HistorySource {
  backend: BackendOptions;
  /** The name of the MetricProvider to read. Without it, the backend's default provider is read. */
  provider?: string;
  analysis: Analysis;
  namespace: string;
  /** A regular expression for the names of the workload's pods, of all versions. */
  pods: string;
}

const MIN_STEP_MS = 5000;
/** Prometheus refuses a range query with more than 11,000 steps. */
const MAX_STEPS = 10_000;

export const requestsIn = ({ byLatency }: Pick<RecordedInterval, "byLatency">): number =>
  byLatency.reduce((sum, count) => sum + count, 0);

function groupByTarget(counters: CounterSeries[]): Map<string, CounterSeries[]> {
  const groups = new Map<string, CounterSeries[]>();
  for (const series of counters) {
    const { target = "" } = series.labels;
    groups.set(target, [...(groups.get(target) ?? []), series]);
  }
  return groups;
}

/** `rules` pick from `latency` either the requests above each bound, or the time that they took. */
function intervalsOfPod(
  requests: CounterSeries[],
  latency: CounterSeries[],
  rules: BadRule[],
  scrapeMs: number,
): RecordedInterval[] {
  const read = (counters: CounterSeries[], rule: BadRule): ScrapeInterval[] =>
    intervalsOf(samplesOf(counters, rule)[0] ?? [], "unseen", scrapeMs, rule);
  const columns = rules.map((rule) => new Map(read(latency, rule).map(({ toMs, bad }) => [toMs, bad])));
  const isMean = rules[0]?.eventMs !== undefined;
  return read(requests, {}).map(({ fromMs, toMs, bad, total }) => {
    const values = columns.map((column) => column.get(toMs) ?? 0);
    let above = Math.round(total);
    const byLatency = (isMean ? [] : values).map((slower) => {
      const within = Math.max(0, above - Math.round(slower));
      above -= within;
      return within;
    });
    const durationMs = isMean ? (values[0] ?? 0) : 0;
    return { fromMs, toMs, errors: Math.round(bad), byLatency: [...byLatency, above], durationMs };
  });
}

export class HistoryReader {
  readonly #source: HistorySource;
  readonly #backends: Backends;
  #check: MetricCheck | undefined;
  #stepMs = MIN_STEP_MS;

  constructor(source: HistorySource) {
    this.#source = source;
    this.#backends = new Backends(source.backend);
  }

  /** Undefined if the pods have no request series then. The series are searched for again when the known ones are empty. */
  async read(fromMs: number, toMs: number, signal: AbortSignal): Promise<Recording | undefined> {
    const known = this.#check && (await this.#readWith(this.#check, fromMs, toMs));
    if (known) return known;
    const { analysis, namespace, pods, provider } = this.#source;
    const side = { workload: "", service: "", pods };
    const subject = { name: "", namespace, service: "", canary: side, sinceMs: fromMs };
    const metric: Metric = { name: "request-errors", provider, vars: {}, empty: "no-data" };
    this.#check = await this.#backends.beginCheck({ analysis, subject, signal, nowMs: toMs }).prepare(metric);
    const found = await this.#readWith(this.#check, fromMs, toMs);
    if (!found) this.#check = undefined;
    return found;
  }

  async #readWith(check: MetricCheck, fromMs: number, toMs: number): Promise<Recording | undefined> {
    const { analysis, subject, names } = check;
    const range = { fromMs, toMs, stepMs: Math.max(this.#stepMs, Math.ceil((toMs - fromMs) / MAX_STEPS)) };
    const requests = await readCounters(check, counterSourceOf(check, {}, DEFAULT_WINDOW_MS), subject.canary, range);
    const scrapeMs = scrapeIntervalMsOf(requests);
    if (scrapeMs === undefined) return undefined;
    this.#stepMs = Math.max(MIN_STEP_MS, Math.floor((0.8 * scrapeMs) / 1000) * 1000);

    const source = counterSourceOf(
      { ...check, metric: { ...check.metric, name: "request-latency" } },
      {},
      DEFAULT_WINDOW_MS,
    );
    const checksLatency = analysis.metrics.some(
      ({ name }) => name === "request-latency" || name === "request-duration",
    );
    const latency = checksLatency ? await readCounters(check, source, subject.canary, range) : [];
    if (checksLatency && latency.length === 0) {
      const message = `the policy checks latency, but the pods have no series ${names.canary.duration.name}`;
      throw new Problem(message, { remedy: "Set analysis.application.duration, or remove that check." });
    }
    const bounds = [...new Set(latency.map(({ labels }) => Number(labels.le)).filter((bound) => bound > 0))].sort(
      (a, b) => a - b,
    );
    const rules = source.measure === "mean" ? [{ eventMs: 1 }] : bounds.map((bound) => ({ le: String(bound) }));
    const latencyByPod = groupByTarget(latency);
    const pods = [...groupByTarget(requests)].map(([name, own]) => ({
      name,
      intervals: intervalsOfPod(own, latencyByPod.get(name) ?? [], rules, scrapeMs),
    }));
    const boundsSeconds = bounds.map((bound) => (bound * (source.bucketUnitMs ?? 1)) / 1000);
    return { pods: pods.sort((a, b) => a.name.localeCompare(b.name)), boundsSeconds, scrapeMs, names };
  }
}
