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
      /** What the query asked for, as a share of what one query may read. */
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
        // A page key stands for the whole query, and may not be sent with it.
        const call = { path: "/api/v2/metrics/query", params: nextPageKey ? { nextPageKey } : first, headers };
        const page = parseReply(reply, await fetchJson(connection, call, signal));
        return { items: page.result, next: page.nextPageKey };
      });
      if (results.some((result) => Math.max(result.dataPointCountRatio, result.dimensionCountRatio) > 1)) {
        throw incompleteReplyError("the query reads more than one query may");
      }
      return results.flatMap(({ metricId, data }) =>
        data.map(({ dimensionMap, values }) => ({ labels: { metricId, ...dimensionMap }, value: latestValue(values) })),
      );
    },
  };
}
