// https://docs.newrelic.com/docs/apis/nerdgraph/examples/nerdgraph-nrql-tutorial/, and the older Insights query API.
import { z } from "zod";
import { Problem } from "../../base/problem.ts";
import type { MetricProvider, Series, SeriesLabels } from "../provider.ts";
import {
  incompleteReplyError,
  type ProviderConnection,
  parseReply,
  QueryThrottledError,
  secretValue,
} from "./adapter.ts";
import { fetchJson, type HttpSpec } from "./http.ts";

type Spec = Partial<HttpSpec>;

interface NrqlQuery {
  nrql: string;
  toMs: number;
  sinceMs: number;
}

const rows = z.array(z.record(z.string(), z.unknown()));

const graphReply = z.object({
  errors: z
    .array(z.object({ message: z.string(), extensions: z.object({ errorClass: z.string().optional() }).optional() }))
    .default([]),
  data: z.unknown().optional(),
});

const nrqlResult = z.object({ results: rows, metadata: z.object({ facets: z.array(z.string()).nullish() }).nullish() });
const graphData = z.object({ actor: z.object({ account: z.object({ nrql: nrqlResult }) }) });

const insightsResults = z.object({
  results: rows.optional(),
  timeSeries: z.array(z.looseObject({ results: rows })).optional(),
});
const insightsReply = insightsResults.extend({
  facets: z.array(insightsResults.extend({ name: z.unknown() })).optional(),
  performanceStats: z.object({ omittedCount: z.number().default(0) }).optional(),
  metadata: z.object({}),
});

const GRAPH_QUERY = `query ($account: Int!, $nrql: Nrql!) {
  actor { account(id: $account) { nrql(query: $nrql) { results metadata { facets } } } }
}`;

/** A user key goes to NerdGraph, and a query key to the Insights API. */
export function open(connection: ProviderConnection<Spec>): MetricProvider {
  return {
    values({ text, fromMs, toMs, sinceMs = -Infinity }, signal) {
      const words = text.replace(/'[^']*'|`[^`]*`/g, "");
      // By default NRQL silently returns only the ten highest facets, and the failing ones may be among the rest.
      const limit = /\bFACET\b/i.test(words) && !/\bLIMIT\b/i.test(words) ? "\nLIMIT MAX" : "";
      // A TIMESERIES needs a range that holds its period, and only its last period is judged.
      const startMs = /\bTIMESERIES\b/i.test(words) ? fromMs : Math.min(toMs - 1, Math.max(fromMs, sinceMs));
      const period = /\b(SINCE|UNTIL)\b/i.test(words) ? "" : `\nSINCE ${startMs} UNTIL ${toMs}`;
      const nrql = text + limit + period;
      return (connection.secret.newrelic_query_key === undefined ? queryNerdGraph : queryInsights)(
        connection,
        { nrql, toMs, sinceMs },
        signal,
      );
    },
  };
}

function withDefaultAddress(
  connection: ProviderConnection<Spec>,
  defaultAddress: string,
): ProviderConnection<HttpSpec> {
  return { ...connection, spec: { ...connection.spec, address: connection.spec.address ?? defaultAddress } };
}

async function queryNerdGraph(
  connection: ProviderConnection<Spec>,
  { nrql, toMs, sinceMs }: NrqlQuery,
  signal: AbortSignal,
): Promise<Series[]> {
  const { secret } = connection;
  const call = {
    path: "/graphql",
    headers: { "api-key": secretValue(secret, "newrelic_api_key") },
    body: { query: GRAPH_QUERY, variables: { account: Number(secretValue(secret, "newrelic_account_id")), nrql } },
  };
  const { errors, data } = parseReply(
    graphReply,
    await fetchJson(withDefaultAddress(connection, "https://api.newrelic.com"), call, signal),
  );
  if (errors.some(({ extensions }) => extensions?.errorClass === "TOO_MANY_REQUESTS"))
    throw new QueryThrottledError("NerdGraph");
  if (errors[0]) throw new Problem(`the backend rejected the query: ${errors[0].message}`);
  const { results, metadata } = parseReply(graphData, data).actor.account.nrql;
  const descriptive = ["facet", "beginTimeSeconds", "endTimeSeconds", ...(metadata?.facets ?? [])];
  return lastOfEach(
    wholePeriods(results, toMs).flatMap((row) => {
      const measured = Object.entries(row).filter(([key]) => !descriptive.includes(key));
      const labels: SeriesLabels = row.facet === undefined ? {} : { facet: String(row.facet) };
      return unlessBeforeRelease(numbersIn(Object.fromEntries(measured), labels), row, sinceMs);
    }),
  );
}

async function queryInsights(
  connection: ProviderConnection<Spec>,
  { nrql, toMs, sinceMs }: NrqlQuery,
  signal: AbortSignal,
): Promise<Series[]> {
  const { secret } = connection;
  const call = {
    path: `/v1/accounts/${encodeURIComponent(secretValue(secret, "newrelic_account_id"))}/query`,
    params: { nrql },
    headers: { "x-query-key": secretValue(secret, "newrelic_query_key") },
  };
  const reply = parseReply(
    insightsReply,
    await fetchJson(withDefaultAddress(connection, "https://insights-api.newrelic.com"), call, signal),
  );
  if (reply.performanceStats?.omittedCount) throw incompleteReplyError("some events were left out");
  return lastOfEach(
    (reply.facets ?? [{ ...reply, name: undefined }]).flatMap(({ name, results, timeSeries }) =>
      (timeSeries ? wholePeriods(timeSeries, toMs) : [{ results }]).flatMap((point) =>
        unlessBeforeRelease(
          numbersIn(point.results ?? [], name === undefined ? {} : { facet: String(name) }),
          point,
          sinceMs,
        ),
      ),
    ),
  );
}

/** Leaves out a TIMESERIES query's last period if it is not over or was cut short, unless it is the only one. */
function wholePeriods<Row extends Record<string, unknown>>(all: Row[], toMs: number): Row[] {
  const lengthOf = (row: Row): number => Number(row.endTimeSeconds) - Number(row.beginTimeSeconds);
  const [first] = all;
  if (!first) return all;
  return all.filter((row) => {
    const isPartial = Number(row.endTimeSeconds) * 1000 > toMs || lengthOf(row) < lengthOf(first);
    return !isPartial || row.beginTimeSeconds === first.beginTimeSeconds;
  });
}

/** A period of a TIMESERIES query that began before the release includes the previous version's requests. */
function unlessBeforeRelease(series: Series[], period: Record<string, unknown>, sinceMs: number): Series[] {
  if (!(Number(period.beginTimeSeconds) * 1000 < sinceMs)) return series;
  const whyMissing = "no whole period in this release has a value yet";
  return series.map(({ labels }) => ({ labels, value: Number.NaN, whyMissing }));
}

/** Beside its `score`, `apdex` returns how many requests were satisfied, tolerating and frustrated, and their sum. */
const APDEX_COUNTS = ["s", "t", "f", "count"];

function isApdex(value: unknown): boolean {
  return typeof value === "object" && value !== null && ["score", "s", "t", "f"].every((key) => key in value);
}

/** Every selected value is a series. A function such as `percentile` nests its values in an object. */
function numbersIn(value: unknown, labels: SeriesLabels, path: string[] = []): Series[] {
  if (typeof value === "object" && value !== null) {
    // NerdGraph gives an apdex both under its own name and as fields of the row.
    const skipped = isApdex(value) ? [...APDEX_COUNTS, ...(Object.values(value).some(isApdex) ? ["score"] : [])] : [];
    return Object.entries(value)
      .filter(([key]) => !skipped.includes(key))
      .flatMap(([key, inner]) => numbersIn(inner, labels, [...path, key]));
  }
  return [{ labels: { ...labels, value: path.join(".") }, value: typeof value === "number" ? value : Number.NaN }];
}

/** A TIMESERIES query gives each series once for each period, oldest first. */
function lastOfEach(points: Series[]): Series[] {
  const last = new Map<string, Series>();
  for (const point of points) {
    const key = JSON.stringify(point.labels);
    if (!Number.isNaN(point.value) || !last.has(key)) last.set(key, point);
  }
  return [...last.values()];
}
