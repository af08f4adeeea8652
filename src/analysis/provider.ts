import type { VersionPods } from "./port.ts";

export type SeriesLabels = Record<string, string>;

/**
 * The value of one series. A provider passes NaN and infinity on unchanged, and the analyzer treats them as no data.
 */
export interface Series {
  labels: SeriesLabels;
  value: number;
  /** Why the value is NaN, if the adapter knows. */
  whyMissing?: string;
}

/** A cumulative counter over time, oldest point first. A point may repeat the one before it. */
export interface CounterSeries {
  labels: SeriesLabels;
  points: [atMs: number, value: number][];
}

/** A built-in query in structured form, for the in-memory provider, which cannot parse PromQL. */
export type BuiltInQuery = { namespace: string; side: VersionPods } & (
  | { kind: "success-rate" }
  | { kind: "duration"; percentile: number }
  /** Asks for two counters for each `target`, whose label `part` is `bad` and `total`. */
  | { kind: "requests" }
  /** The same, but `bad` counts the milliseconds that the requests took. */
  | { kind: "duration-sum" }
  /** Asks for a counter for each `target` and `le`. With `bounds`, only those buckets and `+Inf` are needed. */
  | { kind: "buckets"; bounds?: number[] }
);

export interface MetricQuery {
  /** The query in the backend's language, with every variable filled in. */
  text: string;
  /** The start and end of the metric's window, in epoch milliseconds. */
  fromMs: number;
  toMs: number;
  /** When the version being judged first got traffic. */
  sinceMs?: number;
  builtIn?: BuiltInQuery;
}

interface RangeQuery extends MetricQuery {
  /** The resolution: the greatest distance between two points of the result. */
  stepMs: number;
}

/**
 * The port to a metrics backend, such as Prometheus or Datadog. An adapter translates one query and its reply; it does
 * not judge the values.
 *
 * To add a backend:
 * 1. Write `providers/<name>.ts`, which exports `open(connection: ProviderConnection<Spec>): MetricProvider`.
 *    `providers/datadog.ts` is a short example, and `providers/http.ts` makes the HTTP calls.
 * 2. Add a line to `PROVIDER_TYPES` in `providers/registry.ts`, with the schema of the document's fields.
 * 3. Run `npm run docs` to update the JSON Schema, and add a row to `docs/providers.md`.
 *
 * An adapter must:
 * - return an empty list when the query ran and matched nothing;
 * - never return the value of a period that is not over, for which `providers/periods.ts` has a function;
 * - throw a Problem when the query fails or the backend marks its reply as partial, and a QueryThrottledError when the
 *   backend throttles it;
 * - stop when `signal` aborts, and not retry, because the next check is the retry.
 *
 * `providers/factory.ts` does the rest for every adapter: it reads the Secret, applies `timeout` and `delay`, pauses
 * after a rate limit, and masks the Secret's values in error messages.
 */
export interface MetricProvider {
  /** Returns the latest value of every series that the query matches. */
  values(query: MetricQuery, signal: AbortSignal): Promise<Series[]>;
  /** Runs a range query. Comparisons need this method, and only a type with `promql: true` implements it. */
  counters?(query: RangeQuery, signal: AbortSignal): Promise<CounterSeries[]>;
  /** Lists every metric's name. Only a type with `exactNames: true` implements it. */
  metricNames?(signal: AbortSignal): Promise<string[]>;
}

export function describeLabels(labels: SeriesLabels): string {
  const pairs = Object.entries(labels).map(([key, value]) => `${key}=${JSON.stringify(value)}`);
  return `{${pairs.join(", ")}}`;
}
