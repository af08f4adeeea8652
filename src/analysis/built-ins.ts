/** The checks that need no query, and how each is judged. */
export const BUILT_IN_METRICS = new Map<string, "limit" | "compare">([
  ["request-success-rate", "limit"],
  ["request-duration", "limit"],
  ["request-errors", "compare"],
  ["request-latency", "compare"],
]);
