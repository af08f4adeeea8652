// https://docs.aws.amazon.com/AmazonCloudWatch/latest/APIReference/API_GetMetricData.html
import {
  CloudWatchClient,
  GetMetricDataCommand,
  type GetMetricDataOutput,
  type MetricDataQuery,
} from "@aws-sdk/client-cloudwatch";
import { describeError, Problem } from "../../base/problem.ts";
import type { MetricProvider, Series } from "../provider.ts";
import {
  fetchAllPages,
  incompleteReplyError,
  lookbackStartMs,
  type ProviderConnection,
  QueryThrottledError,
  secretValue,
} from "./adapter.ts";

interface Spec {
  region: string;
  address?: string;
  secretRef?: unknown;
}

/** A query is a JSON list of MetricDataQuery. */
export function open(connection: ProviderConnection<Spec>): MetricProvider {
  return {
    async values(query, signal) {
      const input = {
        MetricDataQueries: queriesIn(query.text),
        StartTime: new Date(lookbackStartMs(query)),
        EndTime: new Date(query.toMs),
        ScanBy: "TimestampDescending" as const,
      };
      const client = connection.once(() => clientOf(connection));
      const pages = await fetchAllPages(async (NextToken) => {
        const command = new GetMetricDataCommand({ ...input, NextToken });
        const page = await client.send(command, { abortSignal: signal }).catch(throwQueryError);
        return { items: [page], next: page.NextToken };
      });
      return seriesIn(pages);
    },
  };
}

/** Uses the pod's own identity only when no Secret is named. A Secret that lacks a key is an error. */
function clientOf({ spec, secret }: ProviderConnection<Spec>): CloudWatchClient {
  const credentials = spec.secretRef
    ? {
        accessKeyId: secretValue(secret, "aws_access_key_id"),
        secretAccessKey: secretValue(secret, "aws_secret_access_key"),
        sessionToken: secret.aws_session_token?.trim(),
      }
    : undefined;
  // The SDK must not retry, because the next check is the retry.
  return new CloudWatchClient({ region: spec.region, endpoint: spec.address, credentials, maxAttempts: 1 });
}

function throwQueryError(error: Error): never {
  if (error.name.startsWith("Throttling")) throw new QueryThrottledError("CloudWatch");
  throw new Problem(`CloudWatch gave no result (${error.name}): ${error.message}`);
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

/** A series may span several pages, newest point first. The status on its last page says whether it is complete. */
function seriesIn(pages: GetMetricDataOutput[]): Series[] {
  const [warning] = pages.flatMap(({ Messages = [] }) => Messages);
  if (warning) throw incompleteReplyError(`${warning.Code}: ${warning.Value}`);
  const found = new Map<string, { labels: Series["labels"]; value?: number; status?: string }>();
  for (const { Id = "", Label = "", Values, StatusCode } of pages.flatMap((page) => page.MetricDataResults ?? [])) {
    const key = `${Id}/${Label}`;
    found.set(key, { labels: { Id, Label }, value: found.get(key)?.value ?? Values?.[0], status: StatusCode });
  }
  const all = [...found.values()];
  const broken = all.find(({ status }) => status !== "Complete");
  if (broken) throw incompleteReplyError(`${broken.labels.Id} has the status ${broken.status}`);
  // A metric that was never reported still gets a result, with no values.
  if (all.every(({ value }) => value === undefined)) return [];
  return all.map(({ labels, value = Number.NaN }) => ({ labels, value }));
}
