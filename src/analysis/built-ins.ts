/** The metrics that need no `query`, and whether each is judged against a fixed limit or compared with stable. */
export const BUILT_IN_METRICS = new Map<string, "limit" | "compare">([
  ["request-success-rate", "limit"],
  ["request-duration", "limit"],
  ["request-errors", "compare"],
  ["request-latency", "compare"],
]);
