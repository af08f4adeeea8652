// The names under which instrumentation libraries export a server's requests. To support another library, add it here.

export interface Convention {
  /** A counter of requests. Where there is none, or it has no status, the count of the latency metric is used. */
  counter?: string;
  /** Names of the latency histogram or summary, without a unit. */
  durations: string[];
  /** The unit of a latency metric whose name ends in none. */
  unit?: "s" | "ms";
  /** Whether the names are so general that they may count something else. They are then the last resort. */
  general?: boolean;
}

/** The preferred ones come first. Any name may also have a prefix, such as `flask_` or the application's name. */
export const CONVENTIONS: Convention[] = [
  // Usual with prom-client and Go's client. Also express-prom-bundle, prometheus-fastapi-instrumentator,
  // prometheus-flask-exporter, prometheus-net, axum-prometheus and PromEx.
  { counter: "http_requests_total", durations: ["http_request_duration", "http_requests_duration"] },
  // Micrometer, in Spring Boot and Quarkus.
  { durations: ["http_server_requests"] },
  // OpenTelemetry's stable HTTP conventions. The counter is that of the Ruby client's Rack middleware.
  { counter: "http_server_requests_total", durations: ["http_server_request_duration"], unit: "s" },
  // OpenTelemetry's earlier HTTP conventions.
  { durations: ["http_server_duration"], unit: "ms" },
  {
    counter: "django_http_responses_total_by_status_view_method_total",
    durations: ["django_http_requests_latency_seconds_by_view_method"],
    unit: "s",
  },
  // go-grpc-middleware, and its ports to other languages.
  { counter: "grpc_server_handled_total", durations: ["grpc_server_handling"] },
  // OpenTelemetry's RPC conventions, gRPC's own OpenTelemetry plugin, and Micrometer's two gRPC interceptors.
  { durations: ["rpc_server_call_duration", "grpc_server_call_duration"], unit: "s" },
  { durations: ["rpc_server_duration"], unit: "ms" },
  { durations: ["grpc_server_processing_duration", "grpc_server"] },
  // With a prefix, as in yabeda-rails's rails_requests_total.
  { counter: "requests_total", durations: ["request_duration"], general: true },
];

/** Every name in CONVENTIONS contains one of these words. */
export const NAME_PATTERN = ".*(request|responses|rpc_server|http_server).*";

/** A prefix with one of these words marks requests that the application sends, or its metrics endpoint's own. */
export const FOREIGN_PREFIX = /client|outbound|outgoing|upstream|external|egress|promhttp/;

export const UNIT_SUFFIXES = { _seconds: "s", _milliseconds: "ms", _ms: "ms" } as const;

/** The endings that a convention's latency metric may have, each with the unit that it stands for. */
export function unitSuffixesOf({ unit }: Convention): [suffix: string, unit: "s" | "ms"][] {
  return Object.entries({ ...UNIT_SUFFIXES, ...(unit && { "": unit }) });
}

/** Matches the name of a convention's counter, or of its latency metric or that metric's count. It captures the prefix. */
export function namePatternOf(convention: Convention): RegExp {
  const { counter, durations } = convention;
  const units = unitSuffixesOf(convention).map(([suffix]) => suffix);
  const stems = [...(counter ? [counter] : []), `(?:${durations.join("|")})(?:${units.join("|")})(?:_count)?`];
  return new RegExp(`^(|.+?_)(?:${stems.join("|")})$`);
}

/** 0 for a convention's exact names, 1 for names with a prefix, and 2 for names that may count something else. */
export function doubtOf({ general }: Convention, prefix: string): number {
  return general ? 2 : Number(prefix !== "");
}

/** The labels for a pod's namespace and name. */
export type PodLabels = [namespace: string, pod: string];

export const USUAL_POD_LABELS: PodLabels[] = [
  ["namespace", "pod"],
  ["kubernetes_namespace", "kubernetes_pod_name"],
];

/** Series that were sent by OTLP, or scraped from a collector that has a `pod` label of its own. */
export const OTHER_POD_LABELS: PodLabels[] = [
  ["k8s_namespace_name", "k8s_pod_name"],
  ["exported_namespace", "exported_pod"],
];

export const USUAL_STATUS_LABELS = ["status", "code"];

export const STATUS_LABELS = [
  ...USUAL_STATUS_LABELS,
  ...["status_code", "statusCode", "http_response_status_code", "http_status_code", "http_status"],
  ...["grpc_code", "grpc_status", "grpc_status_code", "rpc_grpc_status_code", "rpc_response_status_code"],
];

export const HTTP_STATUS = /^[1-5](\d\d|xx)$/i;
export const HTTP_ERRORS = "5..";

/** The gRPC codes that OpenTelemetry counts as the server's fault, by number and by name in any spelling. */
export const GRPC_ERRORS =
  "(?i)2|4|12|13|14|15|unknown|deadline_?exceeded|unimplemented|internal|unavailable|data_?loss";

const OTHER_GRPC_CODES = [
  ...["\\d\\d?", "ok", "cancell?ed", "invalid_?argument", "not_?found", "already_?exists", "permission_?denied"],
  ...["resource_?exhausted", "failed_?precondition", "aborted", "out_?of_?range", "unauthenticated"],
];
export const GRPC_STATUS = new RegExp(`^(${[GRPC_ERRORS.replace("(?i)", ""), ...OTHER_GRPC_CODES].join("|")})$`, "i");
