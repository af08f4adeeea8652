import type { RequestSeries } from "../base/request-series.ts";
import type { Analysis } from "../policy/schema/analysis.ts";

/** One version's pods. */
export interface VersionPods {
  /** The name of the object that owns them. Both sides share it where pods are replaced in place. */
  workload: string;
  /** The Service that reaches them. */
  service: string;
  /** A regular expression for the names of exactly these pods. Its only special characters are `|()[]+-`. */
  pods: string;
}

export interface AnalysisTarget {
  name: string;
  namespace: string;
  /** The user's Service, or the workload's name when it has none. */
  service: string;
  /**
   * Gives the router's request series for one side, if it has any. Absent with the `replicas` router, and whenever
   * no split exists, as in probation.
   */
  routerSeriesOf?(side: VersionPods): RequestSeries | undefined;
  /** The version being judged. */
  canary: VersionPods;
  /** Absent when no pod of the old version serves. */
  stable?: VersionPods;
  /** Where `stable` is absent: the old version's pods as they were, so that their past can be read. */
  former?: VersionPods;
  /** When the version being judged first got traffic. */
  sinceMs: number;
  /** When this stage's split went live. A comparison's `minRequests` counts from here, or else from `sinceMs`. */
  stageSinceMs?: number;
}

interface MetricDetails {
  name: string;
  /** One plain sentence with the numbers: `request-success-rate was 91.2, below 99`. */
  summary: string;
  query?: string;
  canary?: number;
  stable?: number;
  min?: number;
  max?: number;
  unit?: string;
  /** For a comparison: bad and all requests on each side, over the release. */
  counts?: Record<"canary" | "stable", { bad: number; total: number }>;
}

export type MetricResult = MetricDetails &
  (
    | { verdict: "pass" }
    /** A decisive failure ends the release at once, whatever the failure limit. */
    | { verdict: "fail"; decisive: boolean }
    | { verdict: "unknown"; reason: "no-samples" | "too-few-requests" | "unreachable" }
  );

export interface AnalysisResult {
  results: MetricResult[];
  /** Small plain JSON, saved with the release and handed to its next check. */
  memory?: unknown;
}

export interface Analyzer {
  /** Checks every metric. It rejects only when aborted: a backend's failure is the verdict `unknown`. */
  check(
    request: { analysis: Analysis; subject: AnalysisTarget; memory?: unknown },
    signal: AbortSignal,
  ): Promise<AnalysisResult>;
}
