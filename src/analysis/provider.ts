import type { VersionPods } from "./port.ts";

export type SeriesLabels = Record<string, string>;

/** One series' value. NaN and the infinities are passed on as they came: the judge decides what they mean. */
export interface Series {
  labels: SeriesLabels;
  value: number;
}

/** A cumulative counter over time, oldest point first. A point may repeat the one before it. */
export interface CounterSeries {
  labels: SeriesLabels;
  points: [atMs: number, value: number][];
}

/** What a built-in query asks, for a provider that has the numbers and no query language. */
export type BuiltInQuery = { namespace: string; side: VersionPods } & (
  | { kind: "success-rate" }
  | { kind: "duration"; percentile: number }
  /** For each `target`, two counters whose label `part` is `bad` and `total`. */
  | { kind: "requests" }
  /** For each `target`, a counter for each `le`. With `bounds`, only those and `+Inf` are needed. */
  | { kind: "buckets"; bounds?: number[] }
);

export interface MetricQuery {
  /** In the provider's language, with every variable filled in. */
  text: string;
  fromMs: number;
  toMs: number;
  /** When the version being judged first got traffic. */
  sinceMs?: number;
  builtIn?: BuiltInQuery;
}

interface RangeQuery extends MetricQuery {
  /** Points may be this far apart. */
  stepMs: number;
}

/**
 * A metrics backend. A failure, or a reply that the backend itself calls incomplete, is a thrown Problem that holds no
 * credential. An empty list means that the query ran and matched nothing.
 */
export interface MetricProvider {
  /** The latest value of every series that the query gives. */
  values(query: MetricQuery, signal: AbortSignal): Promise<Series[]>;
  /** Only a provider that speaks PromQL has this, and comparisons need it. */
  counters?(query: RangeQuery, signal: AbortSignal): Promise<CounterSeries[]>;
}

export function describeLabels(labels: SeriesLabels): string {
  const pairs = Object.entries(labels).map(([key, value]) => `${key}=${JSON.stringify(value)}`);
  return `{${pairs.join(", ")}}`;
}
