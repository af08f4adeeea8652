import type { RequestSeries, VersionPods } from "../base/request-series.ts";
import type { Analysis } from "../policy/schema/analysis.ts";

export type { VersionPods };

/** The release that is being analysed. */
export interface AnalysisSubject {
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
  /** Where `stable` is absent, the pods that the old version had. Their past metrics serve as the baseline. */
  former?: VersionPods;
  /** When the version being judged first got traffic. */
  sinceMs: number;
  /** When this stage's split went live. A comparison's `minRequests` counts from here, or else from `sinceMs`. */
  stageSinceMs?: number;
  /** The paths that the pods' HTTP probes request. Built-in checks leave those requests out. */
  probePaths?: string[];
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
  /** The unit of `canary`, `stable`, `min` and `max`: `%`, `ms`, or the `unit` that the policy gives a query. */
  unit?: string;
  /** For a built-in check, a sentence that names the application's series that it reads. */
  series?: string;
  /** For `request-latency`, where the values above are shares of slow requests: the latency itself. It is not judged. */
  latency?: { percentile: number; canaryMs?: number; stableMs?: number; boundMs?: number };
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

/** The requests that each side served during the same recent part of the current stage, without probes. */
export interface ServedRequests {
  canary: number;
  stable: number;
  /** The length of that time: four scrape intervals and at least ten seconds, but less early in a stage. */
  periodMs: number;
}

export interface CheckRequest {
  analysis: Analysis;
  subject: AnalysisSubject;
  memory?: unknown;
  /** Asks for `requests` in the result. That costs two more queries, unless the policy has `request-errors`. */
  countRequests?: boolean;
}

/** The outcome of one check: a result for each of the policy's metrics. */
export interface AnalysisResult {
  results: MetricResult[];
  /** Absent if the old version has no series, no metric uses PromQL, or the stage or a canary pod has too few scrapes yet. */
  requests?: ServedRequests;
  /** What the metrics carry from check to check, as a small JSON value. The caller stores it and passes it to the next check. */
  memory?: unknown;
}

/** A period in which a release is checked, as far as its traffic is concerned. */
export interface PlannedStage {
  name: string;
  durationMs: number;
  /** The share of users' requests, from 0 to 1, that the new version serves, and the share that is copied to it. */
  share: number;
  mirrored: number;
  /** The load that hooks generate. */
  generatedPerSecond: number;
  /** Whether some other `rollout` hook runs, which may send requests. */
  hasRolloutHook: boolean;
  /** Whether the new version gets further requests whose number is not known, such as those that meet a `match`. */
  hasUnknownTraffic: boolean;
}

export interface AssessmentRequest {
  analysis: Analysis;
  /** As a release would have it. Only stable's pods need to exist. */
  subject: Omit<AnalysisSubject, "sinceMs" | "stable"> & { stable: VersionPods };
  stages: PlannedStage[];
  hasProbation: boolean;
}

/** What a metric says of stable. */
export interface MetricAssessment extends Pick<MetricDetails, "name" | "summary" | "query"> {
  verdict: MetricResult["verdict"] | "skipped";
  reason?: "no-samples" | "too-few-requests" | "unreachable";
  /** The smallest regression that a release would catch, in words and, where it is one number, as that number. */
  catches?: string;
  smallestCaught?: { value: number; unit: "%" | "ms" | "% slower" };
}

export interface AssessmentFinding {
  /** A problem would keep a good release from being promoted. */
  severity: "problem" | "warning";
  /** The same for two findings that differ only in their numbers. */
  cause: string;
  message: string;
}

/** Whether a policy's metrics can work for a workload. A figure is absent if it could not be measured. */
export interface Assessment {
  /** Sentences that name the series which built-in checks read. */
  series: string[];
  scrapeSeconds?: number;
  requestsPerSecond?: number;
  metrics: MetricAssessment[];
  /** `needsSeconds` is the stage's duration, or the time until every metric can pass if that is longer. */
  stages: { name: string; canaryRequestsPerSecond?: number; needsSeconds?: number }[];
  /** Problems come first. */
  findings: AssessmentFinding[];
}

export interface Analyzer {
  /** Runs every metric against stable, before any release. It writes nothing, and rejects only when aborted. */
  assess(request: AssessmentRequest, signal: AbortSignal): Promise<Assessment>;
  /** Checks every metric once. Rejects only when aborted: a backend's failure becomes the verdict `unknown`. */
  check(request: CheckRequest, signal: AbortSignal): Promise<AnalysisResult>;
}
