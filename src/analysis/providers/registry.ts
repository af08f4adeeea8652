import { z } from "zod";
import { duration, secretRef, strings } from "../../policy/schema/common.ts";
import type { MetricProvider } from "../provider.ts";
import type { Quoting } from "../template.ts";
import type { ProviderConnection } from "./adapter.ts";

interface ProviderType {
  /** The schema of a MetricProvider's `spec`, without `type`. */
  spec: z.ZodObject;
  /** How variables are escaped in a query. The default is `strings`. */
  quoting?: Quoting;
  /** What follows a number of seconds in `{{ window }}`, if the backend does not read durations such as `1m`. */
  secondsSuffix?: string;
  /** Whether a value needs a whole period of the backend's, so that the first one can take two periods to come. */
  periodic?: boolean;
  /** Whether the backend supports PromQL, which built-in checks and comparisons need. It must implement `counters`. */
  promql?: boolean;
  /** Whether its PromQL refuses a pattern for a metric's name. It must implement `metricNames`. */
  exactNames?: boolean;
  /** Matches the queries that create objects in the cluster. They are run only during a release. */
  writingQuery?: RegExp;
  /** Imports the adapter, so that a vendor's library is loaded only when it is used. `spec` must already be parsed. */
  open(connection: ProviderConnection<unknown>): Promise<MetricProvider>;
}

const delay = duration.describe("Moves each window back, for a backend whose data come late.");

/** `shape` holds the type's own fields. Every type also gets `secretRef`, `timeout` and `delay`. */
function defineProviderType<Shape extends z.ZodRawShape>(
  shape: Shape,
  load: () => Promise<{
    open(connection: ProviderConnection<z.output<z.ZodObject<Shape>>>): MetricProvider | Promise<MetricProvider>;
  }>,
  traits: Omit<ProviderType, "spec" | "open"> = {},
): ProviderType {
  return {
    spec: z.strictObject({
      secretRef: secretRef.optional().describe("The Secret with its credentials."),
      timeout: duration.default("10s").describe("For one query."),
      delay: delay.default("0"),
      ...shape,
    }),
    open: async (connection) => (await load()).open(connection as ProviderConnection<z.output<z.ZodObject<Shape>>>),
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

const region = z.string().min(1).describe("The AWS region.");

const google = {
  address: address.default("https://monitoring.googleapis.com"),
  project: z.string().min(1).optional().describe("The project. By default, the Secret's key project."),
};

/** The type of the provider that `--prometheus` configures. */
export const DEFAULT_PROVIDER_TYPE = "prometheus";

/** Every kind of backend, by a MetricProvider's `spec.type`. ../provider.ts says how to add one. */
export const PROVIDER_TYPES: ReadonlyMap<string, ProviderType> = new Map(
  Object.entries({
    prometheus: defineProviderType(http, () => import("./prometheus.ts"), { promql: true }),
    "amazon-prometheus": defineProviderType({ address, region }, () => import("./amazon-prometheus.ts"), {
      promql: true,
    }),
    cloudwatch: defineProviderType({ region, address: address.optional() }, () => import("./cloudwatch.ts"), {
      periodic: true,
    }),
    datadog: defineProviderType(
      { ...http, ...credentials, address: address.default("https://api.datadoghq.com") },
      () => import("./datadog.ts"),
      { periodic: true },
    ),
    dynatrace: defineProviderType(
      { ...http, ...credentials, delay: delay.default("2m") },
      () => import("./dynatrace.ts"),
      { periodic: true },
    ),
    externalmetrics: defineProviderType(
      { ...http, address: address.optional() },
      () => import("./external-metrics.ts"),
      {
        quoting: "url",
      },
    ),
    "google-prometheus": defineProviderType(google, () => import("./google-prometheus.ts"), {
      promql: true,
      exactNames: true,
    }),
    graphite: defineProviderType(http, () => import("./graphite.ts"), {
      quoting: "url",
      secondsSuffix: "s",
      periodic: true,
    }),
    influxdb: defineProviderType(
      { ...http, ...credentials, org: z.string().min(1).optional().describe("By default, the Secret's key org.") },
      () => import("./influxdb.ts"),
    ),
    json: defineProviderType(http, () => import("./json.ts"), { quoting: "url" }),
    keptn: defineProviderType(
      { version: z.enum(["v1", "v1beta1"]).default("v1").describe("Of metrics.keptn.sh.") },
      () => import("./keptn.ts"),
      { writingQuery: /^\s*analysis\//i },
    ),
    newrelic: defineProviderType(
      { ...http, ...credentials, address: address.optional() },
      () => import("./newrelic.ts"),
      { secondsSuffix: " seconds" },
    ),
    splunk: defineProviderType({ ...http, ...credentials }, () => import("./splunk.ts"), { periodic: true }),
    stackdriver: defineProviderType(google, () => import("./stackdriver.ts")),
  }),
);
