// https://docs.aws.amazon.com/AmazonCloudWatch/latest/APIReference/API_GetMetricData.html
import {
  CloudWatchClient,
  GetMetricDataCommand,
  type GetMetricDataOutput,
  type MetricDataQuery,
} from "@aws-sdk/client-cloudwatch";
import { describeError, Problem } from "../../base/problem.ts";
import type { MetricProvider, Series } from "../provider.ts";
import { fetchAllPages, incompleteReplyError, type ProviderConnection, QueryThrottledError } from "./adapter.ts";
import { accessKeysOf, withoutSessionToken } from "./amazon-auth.ts";
import { lastWholePeriod, lookbackStartMs, type PeriodPoint, shortestGapMs } from "./periods.ts";

interface Spec {
  region: string;
  address?: string;
  secretRef?: unknown;
}

const MINUTE_MS = 60_000;

/** A query is a JSON list of MetricDataQuery. */
export function open(connection: ProviderConnection<Spec>): MetricProvider {
  return {
    async values(query, signal) {
      const queries = queriesIn(query.text);
      const longestMs = Math.max(0, ...queries.map(periodMsOf));
      // CloudWatch rounds the start down to a minute, or to a shorter period, which could be before the release.
      const roundingMs = Math.min(MINUTE_MS, longestMs || MINUTE_MS);
      const fromMs = Math.ceil(lookbackStartMs(query, longestMs) / roundingMs) * roundingMs;
      if (fromMs >= query.toMs)
        return [{ labels: {}, value: Number.NaN, whyMissing: "its first period has not begun" }];
      const input = {
        MetricDataQueries: queries,
        StartTime: new Date(fromMs),
        EndTime: new Date(query.toMs),
        ScanBy: "TimestampDescending" as const,
      };
      const client = connection.once(() => clientOf(connection));
      const pages = await fetchAllPages(async (NextToken) => {
        const command = new GetMetricDataCommand({ ...input, NextToken });
        const page = await client.send(command, { abortSignal: signal }).catch(throwQueryError);
        return { items: [page], next: page.NextToken };
      });
      return seriesIn(pages).map(({ labels, points }) => {
        const ownMs = periodMsOf(queries.find(({ Id }) => Id === labels.Id) ?? {});
        const periodMs = ownMs || longestMs || (points.length > 1 ? shortestGapMs(points) : MINUTE_MS);
        return { labels, ...lastWholePeriod(points, periodMs, { fromMs, toMs: query.toMs }) };
      });
    },
  };
}

function clientOf(connection: ProviderConnection<Spec>): CloudWatchClient {
  const { spec } = connection;
  const credentials = accessKeysOf(connection);
  // The SDK must not retry, because the next check is the retry.
  return new CloudWatchClient({ region: spec.region, endpoint: spec.address, credentials, maxAttempts: 1 });
}

function throwQueryError(error: Error): never {
  if (error.name.startsWith("Throttling")) throw new QueryThrottledError("CloudWatch");
  throw new Problem(`CloudWatch gave no result (${error.name}): ${withoutSessionToken(error.message)}`);
}

/** A metric that is an input to an expression is not returned or judged, unless it sets `ReturnData` itself. */
function queriesIn(text: string): MetricDataQuery[] {
  try {
    const queries = JSON.parse(text) as MetricDataQuery[];
    const used = new Set(queries.flatMap(({ Expression = "" }) => Expression.match(/\w+/g) ?? []));
    return queries.map((each) => ({ ReturnData: !used.has(each.Id ?? ""), ...each }));
  } catch (error) {
    throw new Problem(`the query is not a JSON list of MetricDataQuery: ${describeError(error)}`);
  }
}

/** The last argument in `SEARCH('<terms>', '<statistic>', <period>)`. */
const SEARCH_PERIOD = /\bSEARCH\s*\(.*?'\s*,\s*(\d+)\s*\)/s;

/** Returns 0 for an expression that takes its period from its inputs. */
function periodMsOf({ Period, MetricStat, Expression = "" }: Partial<MetricDataQuery>): number {
  return 1000 * Number(SEARCH_PERIOD.exec(Expression)?.[1] ?? Period ?? MetricStat?.Period ?? 0);
}

/** A series may span several pages. The status on its last page says whether it is complete. */
function seriesIn(pages: GetMetricDataOutput[]): { labels: Series["labels"]; points: PeriodPoint[] }[] {
  const [warning] = pages.flatMap(({ Messages = [] }) => Messages);
  if (warning) throw incompleteReplyError(`${warning.Code}: ${warning.Value}`);
  const found = new Map<string, { labels: Series["labels"]; points: PeriodPoint[]; status?: string }>();
  for (const result of pages.flatMap((page) => page.MetricDataResults ?? [])) {
    const { Id = "", Label = "", Timestamps = [], Values = [], StatusCode } = result;
    const key = `${Id}/${Label}`;
    const older = Timestamps.map((time, at): PeriodPoint => [time.getTime(), Values[at] ?? null]).reverse();
    found.set(key, {
      labels: { Id, Label },
      points: [...older, ...(found.get(key)?.points ?? [])],
      status: StatusCode,
    });
  }
  const all = [...found.values()];
  const broken = all.find(({ status }) => status !== "Complete");
  if (broken) throw incompleteReplyError(`${broken.labels.Id} has the status ${broken.status}`);
  // A metric that was never reported still gets a result, with no values.
  return all.every(({ points }) => points.length === 0) ? [] : all;
}
