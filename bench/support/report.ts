import type { Cost } from "./usage.ts";

/** One line of the table. */
export interface Result {
  work: string;
  belay: string;
  baseline: string;
  /** Absent from a line that is only for information. */
  target?: string;
  met?: boolean;
}

export interface Trial {
  wants(row: string): boolean;
  /** A count or a length of time, reduced by --size. */
  sized(full: number): number;
  /** Where each `belay run` writes a CPU profile, if anywhere. */
  profiles?: string;
}

export function quantile(values: number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.max(0, Math.ceil(values.length * share) - 1)] ?? Number.NaN;
}

export const median = (values: number[]): number => quantile(values, 0.5);

export function medianCost(costs: Cost[]): Cost {
  return { wallMs: median(costs.map(({ wallMs }) => wallMs)), cpuMs: median(costs.map(({ cpuMs }) => cpuMs)) };
}

export async function repeated<T>(times: number, work: (round: number) => Promise<T>): Promise<T[]> {
  const results: T[] = [];
  for (let round = 0; round < times; round++) results.push(await work(round));
  return results;
}

export const time = (ms: number): string => (ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(2)} s`);
export const cost = ({ wallMs, cpuMs }: Cost): string => `${time(wallMs)} (CPU ${time(cpuMs)})`;
export const mib = (value: number): string => `${value.toFixed(value < 20 ? 1 : 0)} MiB`;
export const count = (value: number): string => value.toLocaleString("en");
export const ratio = (value: number, base: number): string => `${(value / base).toFixed(2)} x`;

/** A line whose target is a multiple of the baseline's wall time. */
export function against(work: string, ours: Cost, [name, base]: [string, Cost], maxRatio?: number): Result {
  const line = { work, belay: `${cost(ours)}: ${ratio(ours.wallMs, base.wallMs)}`, baseline: `${name}: ${cost(base)}` };
  return maxRatio === undefined
    ? line
    : { ...line, target: `${maxRatio} x`, met: ours.wallMs <= maxRatio * base.wallMs };
}

export const HEADING = "| Work | Belay | Baseline | Target | |\n|---|---|---|---|---|";

export function tableRow({ work, belay, baseline, target = "", met }: Result): string {
  return `| ${[work, belay, baseline, target, met === undefined ? "" : met ? "met" : "**missed**"].join(" | ")} |`;
}
