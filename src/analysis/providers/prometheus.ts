// https://prometheus.io/docs/prometheus/latest/querying/api/, which Thanos, Mimir and VictoriaMetrics also serve.
import { z } from "zod";
import { Problem } from "../../base/problem.ts";
import type { MetricProvider } from "../provider.ts";
import { incompleteReplyError, type ProviderConnection, parseReply, toNumber } from "./adapter.ts";
import { authorizationHeader, fetchJson, type HttpSpec } from "./http.ts";

const labels = z.record(z.string(), z.string());
const point = z.tuple([z.number(), z.string()]);

const result = z.discriminatedUnion("resultType", [
  z.object({ resultType: z.literal("vector"), result: z.array(z.object({ metric: labels, value: point })) }),
  z.object({ resultType: z.literal("matrix"), result: z.array(z.object({ metric: labels, values: z.array(point) })) }),
  z.object({ resultType: z.enum(["scalar", "string"]), result: point }),
]);

const reply = z.object({
  status: z.string(),
  error: z.string().optional(),
  data: z.unknown().optional(),
  warnings: z.array(z.string()).nullish(),
  isPartial: z.boolean().optional(),
});

export function open(connection: ProviderConnection<HttpSpec>): Required<Pick<MetricProvider, "values" | "counters">> {
  async function post(
    path: string,
    form: Record<string, string>,
    signal: AbortSignal,
  ): Promise<z.output<typeof result>> {
    const call = { path, body: new URLSearchParams(form), headers: authorizationHeader(connection.secret) };
    const { status, error, data, warnings, isPartial } = parseReply(reply, await fetchJson(connection, call, signal));
    if (status !== "success") throw new Problem(`the backend rejected the query: ${error}`);
    // Warnings about the query itself begin with "PromQL". Any other warning means that a store did not answer.
    const gap = warnings?.find((warning) => !warning.startsWith("PromQL"));
    if (gap || isPartial) throw incompleteReplyError(gap ?? "some storage nodes did not answer");
    return parseReply(result, data);
  }

  return {
    async values({ text, toMs }, signal) {
      const data = await post("/api/v1/query", { query: text, time: String(toMs / 1000) }, signal);
      if (data.resultType === "vector") {
        return data.result.map(({ metric, value }) => ({ labels: metric, value: toNumber(value[1]) }));
      }
      if (data.resultType === "scalar") return [{ labels: {}, value: toNumber(data.result[1]) }];
      throw new Problem(`the query gives a ${data.resultType}, not one value for each series`, {
        remedy: "Wrap it in a function such as rate() or max_over_time().",
      });
    },
    async counters({ text, fromMs, toMs, stepMs }, signal) {
      const range = { start: String(fromMs / 1000), end: String(toMs / 1000), step: String(stepMs / 1000) };
      const data = await post("/api/v1/query_range", { query: text, ...range }, signal);
      if (data.resultType !== "matrix") throw new Problem(`a range query gave a ${data.resultType}`);
      return data.result.map(({ metric, values }) => ({
        labels: metric,
        points: values.map(([seconds, value]) => [Math.round(seconds * 1000), toNumber(value)]),
      }));
    },
  };
}
