// The Prometheus series of a proxy or mesh. A router names them, and the analysis queries them.

/** Prometheus series selectors, `name{labels}`, that cover one side's requests and no others. */
export interface RequestSeries {
  /** Counters of all requests. */
  requests: string;
  /** Those among them that failed. They may not exist before the first failure. */
  errors: string;
  /** Histogram buckets by `le`, or where the data plane has none for one side, what gives the mean: counters or a gauge. */
  duration: { unit: "s" | "ms" } & ({ buckets: string } | { sum: string; count: string } | { mean: string });
}
