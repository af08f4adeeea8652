// https://docs.dynatrace.com/docs/dynatrace-api/environment-api/metric-v2/get-data-points
import { z } from "zod";
import type { MetricProvider } from "../provider.ts";
import {
  fetchAllPages,
  incompleteReplyError,
  latestValue,
  type ProviderConnection,
  parseReply,
  secretValue,
} from "./adapter.ts";
import { fetchJson, type HttpSpec } from "./http.ts";

const reply = z.object({
  nextPageKey: z.string().nullish(),
  result: z.array(
    z.object({
      metricId: z.string(),
      /** The amount of data that the query needs, as a share of the limit for one query. Above 1, data are cut. */
      dataPointCountRatio: z.coerce.number().default(0),
      dimensionCountRatio: z.coerce.number().default(0),
      data: z.array(
        z.object({
          dimensionMap: z.record(z.string(), z.coerce.string()).default({}),
          values: z.array(z.number().nullable()),
        }),
      ),
    }),
  ),
});

export function open(connection: ProviderConnection<HttpSpec>): MetricProvider {
  return {
    async values({ text, fromMs, toMs }, signal) {
      const headers = { authorization: `Api-Token ${secretValue(connection.secret, "dynatrace_token")}` };
      const first = { metricSelector: text, resolution: "Inf", from: String(fromMs), to: String(toMs) };
      const results = await fetchAllPages(async (nextPageKey) => {
        // A page key encodes the whole query, and Dynatrace does not allow other parameters with it.
        const call = { path: "/api/v2/metrics/query", params: nextPageKey ? { nextPageKey } : first, headers };
        const page = parseReply(reply, await fetchJson(connection, call, signal));
        return { items: page.result, next: page.nextPageKey };
      });
      if (results.some((result) => Math.max(result.dataPointCountRatio, result.dimensionCountRatio) > 1)) {
        throw incompleteReplyError("the query exceeds Dynatrace's limit on data points or dimensions");
      }
      return results.flatMap(({ metricId, data }) =>
        data.map(({ dimensionMap, values }) => ({ labels: { metricId, ...dimensionMap }, value: latestValue(values) })),
      );
    },
  };
}
