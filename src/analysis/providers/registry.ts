import { z } from "zod";
import { duration, secretRef, strings } from "../../policy/schema/common.ts";
import type { Provider } from "../provider.ts";
import type { Quoting } from "../template.ts";
import type { Connection } from "./adapter.ts";

interface Backend {
  /** A MetricProvider's whole `spec`, without `type`. */
  spec: z.ZodObject;
  quoting?: Quoting;
  /** Whether built-in checks and comparisons work on it. */
  promql?: boolean;
  /** Loads the adapter, and with it any vendor library. The spec must have been parsed by `spec`. */
  open(connection: Connection<unknown>): Promise<Provider>;
}

const delay = duration.describe("Moves each window back, for a backend whose data come late.");

function backend<Shape extends z.ZodRawShape>(
  shape: Shape,
  load: () => Promise<{ open(connection: Connection<z.output<z.ZodObject<Shape>>>): Provider | Promise<Provider> }>,
  traits: Pick<Backend, "quoting" | "promql"> = {},
): Backend {
  return {
    spec: z.strictObject({
      secretRef: secretRef.optional().describe("The Secret with its credentials."),
      timeout: duration.default("10s").describe("For one query."),
      delay: delay.default("0"),
      ...shape,
    }),
    open: async (connection) => (await load()).open(connection as Connection<z.output<z.ZodObject<Shape>>>),
    ...traits,
  };
}

export const address = z
  .url({ protocol: /^https?$/, error: "must be an http or https URL" })
  .describe("The API's URL.");

const http = {
  address,
  headers: strings.optional().describe("Sent with each query."),
  insecureSkipVerify: z.boolean().default(false).describe("Accepts any certificate."),
};

const credentials = { secretRef: secretRef.describe("The Secret with its credentials.") };

const google = {
  address: address.default("https://monitoring.googleapis.com"),
  project: z.string().min(1).optional().describe("The project. By default, the Secret's key project."),
};

/** What `--prometheus` names. */
export const DEFAULT_TYPE = "prometheus";

export const BACKENDS: ReadonlyMap<string, Backend> = new Map(
  Object.entries({
    prometheus: backend(http, () => import("./prometheus.ts"), { promql: true }),
    cloudwatch: backend(
      { region: z.string().min(1).describe("The AWS region."), address: address.optional() },
      () => import("./cloudwatch.ts"),
    ),
    datadog: backend(
      { ...http, ...credentials, address: address.default("https://api.datadoghq.com") },
      () => import("./datadog.ts"),
    ),
    dynatrace: backend({ ...http, ...credentials, delay: delay.default("2m") }, () => import("./dynatrace.ts")),
    externalmetrics: backend({ ...http, address: address.optional() }, () => import("./external-metrics.ts"), {
      quoting: "url",
    }),
    "google-prometheus": backend(google, () => import("./google-prometheus.ts"), { promql: true }),
    graphite: backend(http, () => import("./graphite.ts"), { quoting: "url" }),
    influxdb: backend(
      { ...http, ...credentials, org: z.string().min(1).optional().describe("By default, the Secret's key org.") },
      () => import("./influxdb.ts"),
    ),
    json: backend(http, () => import("./json.ts"), { quoting: "url" }),
    keptn: backend(
      { version: z.enum(["v1", "v1beta1"]).default("v1").describe("Of metrics.keptn.sh.") },
      () => import("./keptn.ts"),
    ),
    newrelic: backend({ ...http, ...credentials, address: address.optional() }, () => import("./newrelic.ts")),
    splunk: backend({ ...http, ...credentials }, () => import("./splunk.ts")),
    stackdriver: backend(google, () => import("./stackdriver.ts")),
  }),
);
