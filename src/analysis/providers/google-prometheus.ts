// Cloud Monitoring serves the Prometheus API below each project.
import type { MetricProvider } from "../provider.ts";
import type { ProviderConnection } from "./adapter.ts";
import { type GoogleSpec, googleHeaders, projectPath } from "./google-auth.ts";
import { open as openPrometheus } from "./prometheus.ts";

export async function open(connection: ProviderConnection<GoogleSpec>): Promise<MetricProvider> {
  const root = connection.spec.address.replace(/\/+$/, "");
  const address = `${root}/v1/${projectPath(connection)}/location/global/prometheus`;
  return openPrometheus({ ...connection, secret: {}, spec: { address, headers: await googleHeaders(connection) } });
}
