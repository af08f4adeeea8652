// Formats the results of `belay simulate` as text.
import { formatCount, formatValue } from "../../analysis/format.ts";
import { formatDuration } from "../../base/duration.ts";
import type { SimulatedService } from "../../simulate/cases.ts";
import type { CaseResult } from "../../simulate/run-case.ts";
import { alignColumns } from "./table.ts";

function formatTables(results: CaseResult[]): string[] {
  const time = (seconds?: number): string => (seconds === undefined ? "-" : formatDuration(1000 * seconds));
  const row = ({ name, good, stoppedPercent, failedRequests, ...times }: CaseResult): string[] => [
    name,
    `${formatValue(stoppedPercent, [0, 100])}%`,
    time(good ? times.promotedAfterSeconds : times.stoppedAfterSeconds),
    good ? "" : failedRequests === undefined ? "-" : formatCount(failedRequests),
  ];
  return alignColumns([
    ["GOOD RELEASE", "ROLLED BACK", "PROMOTED AFTER", ""],
    ...results.filter(({ good }) => good).map(row),
    [],
    ["BAD RELEASE", "CAUGHT", "CAUGHT AFTER", "FAILED REQUESTS"],
    ...results.filter(({ good }) => !good).map(row),
  ]);
}

function explainFalseAlarm(results: CaseResult[]): string[] {
  const stopped = results.find(({ good, example }) => good && example);
  return stopped ? [`Why a good release was rolled back (${stopped.name}): ${stopped.example}`] : [];
}

export function describeService(
  { requestsPerSecond, replicas, scrapeMs, stable }: SimulatedService,
  runs: number,
): string {
  const service = `${requestsPerSecond} requests/s, ${formatValue(100 * stable.errorRate)}% errors, ${formatDuration(stable.latencyMs)} median`;
  return `${service}; ${replicas} pods scraped every ${formatDuration(scrapeMs)}; ${formatCount(runs)} releases per row`;
}

export function formatResults(results: CaseResult[]): string[] {
  return [...formatTables(results), "", "Times and failed requests are medians.", ...explainFalseAlarm(results)];
}
