// https://github.com/graphite-project/graphite-web/blob/1.1.x/docs/render_api.rst
import { z } from "zod";
import type { MetricProvider } from "../provider.ts";
import { latestValue, lookbackStartMs, type ProviderConnection, parseReply } from "./adapter.ts";
import { authorizationHeader, fetchJson, type HttpSpec } from "./http.ts";

const reply = z.array(
  z.object({ target: z.string(), datapoints: z.array(z.tuple([z.number().nullable(), z.number()])) }),
);

/** A query is one target, or the query string of a render URL. */
export function open(connection: ProviderConnection<HttpSpec>): MetricProvider {
  return {
    async values(query, signal) {
      const text = query.text.replace(/\s*\n\s*/g, "").replace(/^\?/, "");
      const params = new URLSearchParams(/(^|&)target=/.test(text) ? text : `target=${text}`);
      params.set("format", "json");
      if (!params.has("from")) params.set("from", String(Math.floor(lookbackStartMs(query) / 1000)));
      if (!params.has("until")) params.set("until", String(Math.ceil(query.toMs / 1000)));
      const call = { path: "/render", params, headers: authorizationHeader(connection.secret) };
      return parseReply(reply, await fetchJson(connection, call, signal)).map(({ target, datapoints }) => ({
        labels: { target },
        value: latestValue(datapoints.map(([value]) => value)),
      }));
    },
  };
}
