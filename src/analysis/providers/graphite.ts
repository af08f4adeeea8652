// https://github.com/graphite-project/graphite-web/blob/1.1.x/docs/render_api.rst
import { z } from "zod";
import type { MetricProvider } from "../provider.ts";
import { type ProviderConnection, parseReply } from "./adapter.ts";
import { authorizationHeader, fetchJson, type HttpSpec } from "./http.ts";
import { lastWholePeriod, lookbackStartMs, type PeriodPoint, shortestGapMs } from "./periods.ts";

const reply = z.array(
  z.object({ target: z.string(), datapoints: z.array(z.tuple([z.number().nullable(), z.number()])) }),
);

/** A quoted interval, such as the one in `summarize(a, '5min')`. Graphite reads a unit by its first letters. */
const INTERVAL = /["'](\d+)(s|min|h)[a-z]*["']/g;
const UNIT_MS: Record<string, number> = { s: 1000, min: 60_000, h: 3_600_000 };

function longestIntervalMs(targets: string[]): number {
  const intervals = [...targets.join().matchAll(INTERVAL)];
  return Math.max(0, ...intervals.map(([, count, unit = ""]) => Number(count) * (UNIT_MS[unit] ?? 0)));
}

/** A query is one target, or the query string of a render URL. */
export function open(connection: ProviderConnection<HttpSpec>): MetricProvider {
  return {
    async values(query, signal) {
      const text = query.text.replace(/\s*\n\s*/g, "").replace(/^\?/, "");
      const params = new URLSearchParams(/(^|&)target=/.test(text) ? text : `target=${text}`);
      params.set("format", "json");
      const hasOwnStart = params.has("from");
      const intervalMs = longestIntervalMs(params.getAll("target"));
      const fromMs = hasOwnStart ? (query.sinceMs ?? -Infinity) : lookbackStartMs(query, intervalMs);
      // Graphite leaves out a point whose time equals `from`.
      if (!hasOwnStart) params.set("from", String(Math.ceil(fromMs / 1000) - 1));
      if (!params.has("until")) params.set("until", String(Math.ceil(query.toMs / 1000)));
      const call = { path: "/render", params, headers: authorizationHeader(connection.secret) };
      return parseReply(reply, await fetchJson(connection, call, signal)).map(({ target, datapoints }) => {
        const points = datapoints.map(([value, seconds]): PeriodPoint => [seconds * 1000, value]);
        // One point for the query's own range is the summary that the query asked for.
        if (hasOwnStart && points.length === 1) return { labels: { target }, value: points[0]?.[1] ?? Number.NaN };
        const periodMs = points.length > 1 ? shortestGapMs(points) : intervalMs || query.toMs - query.fromMs;
        return { labels: { target }, ...lastWholePeriod(points, periodMs, { fromMs, toMs: query.toMs }) };
      });
    },
  };
}
