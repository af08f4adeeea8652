// https://docs.datadoghq.com/api/latest/metrics/query-timeseries-points/
import { z } from "zod";
import { Problem } from "../../base/problem.ts";
import type { MetricProvider } from "../provider.ts";
import { type ProviderConnection, parseReply, secretValue } from "./adapter.ts";
import { fetchJson, type HttpSpec } from "./http.ts";
import { lastWholePeriod, lookbackStartMs, shortestGapMs } from "./periods.ts";

const reply = z.object({
  status: z.string(),
  error: z.string().nullish(),
  series: z
    .array(
      z.object({
        scope: z.string().optional() /** The seconds that each point covers. */,
        interval: z.number().nullish(),
        pointlist: z.array(z.tuple([z.number(), z.number().nullable()])),
      }),
    )
    .nullish(),
});

export function open(connection: ProviderConnection<HttpSpec>): MetricProvider {
  return {
    async values(query, signal) {
      const headers = {
        "dd-api-key": secretValue(connection.secret, "datadog_api_key"),
        "dd-application-key": secretValue(connection.secret, "datadog_application_key"),
      };
      const rollupsSeconds = [...query.text.matchAll(/\.rollup\([^)]*?(\d+)\s*\)/g)].map(([, each]) => Number(each));
      const range = { fromMs: lookbackStartMs(query, 1000 * Math.max(0, ...rollupsSeconds)), toMs: query.toMs };
      const params = {
        query: query.text.replace(/\s*\n\s*/g, " "),
        from: String(Math.floor(range.fromMs / 1000)),
        to: String(Math.ceil(query.toMs / 1000)),
      };
      const answer = await fetchJson(connection, { path: "/api/v1/query", params, headers }, signal);
      // Datadog reports an invalid query in the body of a 200 response.
      const { status, error, series } = parseReply(reply, answer);
      if (status !== "ok") throw new Problem(`the backend rejected the query: ${error}`);
      return (series ?? []).map(({ scope = "*", interval, pointlist }) => {
        const periodMs = Math.min(interval ? interval * 1000 : Infinity, shortestGapMs(pointlist));
        const windowMs = query.toMs - query.fromMs;
        return { labels: { scope }, ...lastWholePeriod(pointlist, periodMs < Infinity ? periodMs : windowMs, range) };
      });
    },
  };
}
