// Cloud Monitoring serves the Prometheus API below each project.
import { z } from "zod";
import type { MetricProvider } from "../provider.ts";
import { type ProviderConnection, parseReply } from "./adapter.ts";
import { type GoogleSpec, googleHeaders, projectPath } from "./google-auth.ts";
import { fetchJson } from "./http.ts";
import { open as openPrometheus } from "./prometheus.ts";

const namesReply = z.object({ data: z.array(z.string()) });

export async function open(connection: ProviderConnection<GoogleSpec>): Promise<MetricProvider> {
  const root = connection.spec.address.replace(/\/+$/, "");
  const address = `${root}/v1/${projectPath(connection)}/location/global/prometheus`;
  const signedIn = { ...connection, secret: {}, spec: { address, headers: await googleHeaders(connection) } };
  return {
    ...openPrometheus(signedIn),
    async metricNames(signal) {
      return parseReply(namesReply, await fetchJson(signedIn, { path: "/api/v1/label/__name__/values" }, signal)).data;
    },
  };
}
