import type { Analysis, Metric } from "../policy/schema/analysis.ts";
import type { AnalysisSubject } from "./port.ts";
import type { MetricProvider } from "./provider.ts";
import type { Quoting } from "./template.ts";

/** The inputs for checking one metric once. */
export interface MetricCheck {
  analysis: Analysis;
  metric: Metric;
  subject: AnalysisSubject;
  provider: MetricProvider;
  quoting?: Quoting;
  /** What follows a number of seconds in `{{ window }}`, if the backend does not read durations such as `1m`. */
  secondsSuffix?: string;
  nowMs: number;
  signal: AbortSignal;
}
