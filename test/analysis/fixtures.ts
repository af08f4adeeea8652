import type { AnalysisSubject } from "../../src/analysis/port.ts";
import { analysis } from "../../src/policy/schema/analysis.ts";

export const START_MS = Date.UTC(2030, 0, 7, 9);
export const signal = new AbortController().signal;

export const SUBJECT: AnalysisSubject = {
  name: "web",
  namespace: "shop",
  service: "web",
  canary: { workload: "web-canary", service: "web-canary", pods: "new-[0-9]+" },
  stable: { workload: "web", service: "web", pods: "old-[0-9]+" },
  sinceMs: START_MS,
};

export const analysisOf = (metrics: object[], rest = {}) => analysis.parse({ metrics, ...rest });

/** A clock that stays at the time it is set to, and whose timers never fire. */
export function stoppedClock(nowMs: number) {
  const clock = { nowMs, now: () => clock.nowMs, after: () => () => {} };
  return clock;
}
