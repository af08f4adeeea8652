// The Prometheus series of a proxy or mesh. A router names them, and the analysis queries them.

/** The pods of one version: the canary or stable, which are the two "sides" of a release. */
export interface VersionPods {
  /** The name of the object that owns the pods. Both sides have the same owner where pods are replaced in place. */
  workload: string;
  /** The name of the Service that selects the pods: the canary's Service, or the user's. */
  service: string;
  /** A regular expression for the names of exactly these pods. Its only special characters are `|()[]+-`. */
  pods: string;
  /** How many of them are ready. */
  readyPods?: number;
  /** Where pods take over their predecessors' names: when the last of them did. Older samples may be another version's. */
  namedSinceMs?: number;
}

/** Prometheus series selectors, `name{labels}`, that cover one side's requests and no others. */
export interface RequestSeries {
  /** Counters of all requests. */
  requests: string;
  /** Counters of the requests that failed. They may not exist before the first failure. Selectors must not overlap. */
  errors: string | string[];
  /** Histogram buckets by `le`. Without a histogram for each side, a sum and a count, or a gauge of the mean. */
  duration: { unit: "s" | "ms" } & ({ buckets: string } | { sum: string; count: string } | { mean: string });
}
