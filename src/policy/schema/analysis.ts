import { z } from "zod";
import { DURATION_PATTERN, toMs } from "../../base/duration.ts";
import { duration, name, percent, secretRef, strings } from "./common.ts";

const metricName = z.string().regex(/^[a-zA-Z_:][\w:]*$/, "must be a Prometheus metric name");
const labelName = z.string().regex(/^[a-zA-Z_]\w*$/, "must be a Prometheus label name");

const compare = z.strictObject({
  tolerance: z.number().min(1).max(100).default(1.25).describe("How many times worse than stable is acceptable."),
  alpha: z.number().gt(0).max(0.5).default(0.01).describe("The accepted chance of rolling back a good release."),
  minRequests: z.int().min(1).default(50).describe("Requests that the canary must serve in each stage."),
  warmup: duration.default("30s").describe("How long a new pod counts as cold."),
  fallbackMax: percent.default(5).describe("The percent of bad requests allowed when nothing is known of stable."),
  bad: z.string().min(1).optional().describe("For a custom comparison: a PromQL counter of bad events."),
  total: z.string().min(1).optional().describe("And the counter of all events, the bad ones included."),
});

const application = z.strictObject({
  prefer: z.boolean().default(false).describe("Reads these metrics even where the router has its own."),
  requests: metricName.default("http_requests_total").describe("The request counter."),
  duration: metricName.default("http_request_duration_seconds").describe("The histogram, without _bucket."),
  unit: z.enum(["s", "ms"]).default("s").describe("The histogram's unit."),
  statusLabel: labelName.optional().describe("The label with the status. By default status, or code."),
  errors: z.string().min(1).default("5..").describe("A regular expression for the statuses that are errors."),
  namespaceLabel: labelName.optional().describe("By default namespace, or kubernetes_namespace."),
  podLabel: labelName.optional().describe("By default pod, or kubernetes_pod_name."),
  ignore: z.record(labelName, z.string()).default({}).describe("Requests to leave out: a regular expression by label."),
});

const metric = z.strictObject({
  name: name.describe("A built-in check, or any name with a query."),
  query: z.string().min(1).optional().describe("In the provider's language, with {{ variables }}."),
  provider: name.optional().describe("A MetricProvider document. By default, --prometheus."),
  min: z.number().optional().describe("The lowest value that passes."),
  max: z.number().optional().describe("The highest value that passes."),
  window: duration.default("1m").describe("How far back a query looks."),
  vars: strings.default({}).describe("Values for {{ vars.<key> }}."),
  reduce: z.enum(["min", "max", "sum", "avg"]).optional().describe("Joins several series. Otherwise all must pass."),
  empty: z.enum(["no-data", "zero"]).default("no-data").describe("What an empty result means."),
  percentile: z.number().gt(0).lt(100).optional().describe("For request-duration. By default, 99."),
  compare: compare.optional().describe("Tests the canary against stable, in place of a fixed limit."),
});

export const analysis = z.strictObject({
  interval: duration
    .refine((text) => !DURATION_PATTERN.test(text) || toMs(text) >= 1000, "must be 1s at least")
    .default("15s")
    .describe("The time between checks."),
  failureLimit: z.int().min(1).default(3).describe("Failed checks, over the whole release, that end it."),
  noData: z
    .strictObject({
      timeout: duration.default("10m").describe("How long a metric may go without data."),
      // biome-ignore lint/suspicious/noThenProperty: the field's public name; its value is never a function
      then: z.enum(["fail", "suspend", "pass"]).default("fail").describe("What happens after that."),
    })
    .prefault({})
    .describe("What to do when a metric cannot tell."),
  metrics: z.array(metric).default([]).describe("The checks. With none, pod health alone decides."),
  application: application.prefault({}).describe("The names in the application's own metrics, for built-in checks."),
});

/** Each provider's adapter checks the rest of the fields. */
export const metricProviderSpec = z.looseObject({
  type: name.describe("The backend."),
  secretRef: secretRef.optional().describe("The Secret with its credentials."),
});

export type Metric = z.output<typeof metric>;
export type CompareSpec = z.output<typeof compare>;
export type ApplicationMetricsSpec = z.output<typeof application>;
export type Analysis = z.output<typeof analysis>;
export type MetricProviderSpec = z.output<typeof metricProviderSpec>;
