// SignalFlow over HTTP, as Splunk's own client reads it: https://github.com/signalfx/signalfx-python
import { z } from "zod";
import { Problem } from "../../base/problem.ts";
import type { MetricProvider, Series, SeriesLabels } from "../provider.ts";
import { incompleteReplyError, type ProviderConnection, parseReply, secretValue } from "./adapter.ts";
import { fetchText, type HttpSpec } from "./http.ts";
import { lookbackStartMs } from "./periods.ts";

const control = z.object({ event: z.string(), abortInfo: z.unknown().optional() });
const metadata = z.object({ tsId: z.string(), properties: z.record(z.string(), z.unknown()) });
const data = z.object({ data: z.array(z.object({ tsId: z.string(), value: z.number().nullable() })) });
const notice = z.object({ message: z.object({ messageCode: z.string() }) });

export function open({ spec, ...rest }: ProviderConnection<HttpSpec>): MetricProvider {
  // SignalFlow is served by a realm's `stream.` host, so an `api.` address is rewritten.
  const connection = { ...rest, spec: { ...spec, address: spec.address.replace("://api.", "://stream.") } };
  return {
    async values(query, signal) {
      const call = {
        path: "/v2/signalflow/execute",
        params: { start: String(lookbackStartMs(query)), stop: String(query.toMs), immediate: "true" },
        headers: { "x-sf-token": secretValue(connection.secret, "sf_token_key") },
        body: query.text,
      };
      return seriesIn(await fetchText(connection, call, signal));
    },
  };
}

function seriesIn(stream: string): Series[] {
  const labels = new Map<string, SeriesLabels>();
  const values = new Map<string, number>();
  for (const { type, payload } of eventsIn(stream)) {
    if (type === "error") throw new Problem(`the backend rejected the program: ${JSON.stringify(payload)}`);
    if (type === "metadata") {
      const { tsId, properties } = parseReply(metadata, payload);
      const own = Object.entries(properties).filter(([key]) => !/^sf_(?!service|environment|operation)/.test(key));
      labels.set(tsId, Object.fromEntries(own.map(([key, value]) => [key, String(value)])));
    } else if (type === "data") {
      for (const { tsId, value } of parseReply(data, payload).data)
        values.set(tsId, value ?? values.get(tsId) ?? Number.NaN);
    } else if (type === "message" && parseReply(notice, payload).message.messageCode === "FIND_LIMITED_RESULT_SET") {
      throw incompleteReplyError("the program matches more series than one job may read");
    } else if (type === "control-message") {
      const { event, abortInfo } = parseReply(control, payload);
      if (event === "CHANNEL_ABORT") throw incompleteReplyError(`the job was aborted: ${JSON.stringify(abortInfo)}`);
      if (event === "END_OF_CHANNEL")
        return [...values].map(([id, value]) => ({ labels: labels.get(id) ?? { id }, value }));
    }
  }
  throw incompleteReplyError("the stream ended before the job did");
}

/** Parses server-sent events. A payload may span several `data` lines. A truncated last event is dropped. */
function* eventsIn(stream: string): Generator<{ type?: string; payload: unknown }> {
  for (const block of stream.split(/\r?\n\r?\n/).slice(0, -1)) {
    const field = (name: string): string[] =>
      block.split(/\r?\n/).flatMap((line) => (line.startsWith(`${name}:`) ? [line.slice(name.length + 1).trim()] : []));
    const payload = field("data").join("\n");
    if (payload) yield { type: field("event")[0], payload: JSON.parse(payload) };
  }
}
