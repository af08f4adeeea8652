import { Problem } from "./problem.ts";

const UNIT_MS: Record<string, number> = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 };

/** Go's duration syntax, plus days: `90s`, `1.5m`, `1h30m`, `250ms`, `0`. */
export const DURATION_PATTERN = /^(0|(\d{1,9}(\.\d{1,9})?(ms|s|m|h|d)){1,5})$/;

/** Parses a duration. `setting` names the flag or field in the error message. */
export function toMs(duration: string, setting?: string): number {
  if (!DURATION_PATTERN.test(duration)) {
    throw new Problem(`${setting ? `${setting}: ` : ""}${JSON.stringify(duration)} is not a duration`, {
      remedy: "Write a number and a unit, such as 30s, 5m or 1h30m.",
      exitCode: 2,
    });
  }
  let total = 0;
  for (const [, amount, unit = ""] of duration.matchAll(/([\d.]+)(ms|s|m|h|d)/g)) {
    total += Number(amount) * (UNIT_MS[unit] ?? 0);
  }
  return Math.round(total);
}

/** Formats as `250ms`, `47s` or `1h30m`. A second or more is rounded to whole seconds. */
export function formatDuration(durationMs: number): string {
  if (durationMs > 0 && durationMs < 1000) return `${Math.round(durationMs)}ms`;
  let leftMs = Math.round(Math.max(0, durationMs) / 1000) * 1000;
  let text = "";
  for (const [unit, unitMs] of Object.entries(UNIT_MS)) {
    if (leftMs >= unitMs) text += `${Math.floor(leftMs / unitMs)}${unit}`;
    leftMs %= unitMs;
  }
  return text || "0s";
}
