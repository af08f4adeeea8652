// Warns of values that the schema allows but that are almost surely a slip, such as a limit in the wrong unit.
import type { FieldError } from "../../base/problem.ts";
import type { Metric } from "../../policy/schema/analysis.ts";
import type { RolloutSpec } from "../../policy/schema/rollout.ts";
import type { Settings } from "../../policy/schema/settings.ts";

/** From this ratio on, the writer probably meant a percentage. */
const UNLIKELY_TOLERANCE = 10;

function warnIf(isUnlikely: boolean, path: FieldError["path"], message: string, remedy: string): FieldError[] {
  return isUnlikely ? [{ severity: "warning", path, message, remedy }] : [];
}

/** For a percentage that is never meant to be below 1. */
function warnIfFraction(value: number | undefined, path: FieldError["path"]): FieldError[] {
  if (value === undefined) return [];
  const percent = Number((value * 100).toPrecision(12));
  const message = `this is a percentage, so ${value} means ${value}%`;
  return warnIf(value > 0 && value < 1, path, message, `Write ${percent} for ${percent}%.`);
}

function successRateWarnings({ name, min, max }: Metric): FieldError[] {
  const remedy = "Give the lowest rate that passes, such as min: 99, and no max.";
  if (max !== undefined && max < 100)
    return warnIf(true, ["max"], `${name} would fail a version because over ${max}% of its requests succeed`, remedy);
  const message = `${name} would pass even if every request failed`;
  return warnIf((min ?? max) !== undefined && (min ?? 0) <= 0, [min === undefined ? "max" : "min"], message, remedy);
}

function durationWarnings({ name, min, max }: Metric): FieldError[] {
  const remedy = "Give the highest latency that passes, such as max: 500, and no min.";
  if (min !== undefined && min > 0)
    return warnIf(true, ["min"], `${name} would fail a version because it answers in under ${min} ms`, remedy);
  if (max === undefined)
    return warnIf(min !== undefined, ["min"], `${name} would pass however slow a version is`, remedy);
  if (max <= 0) return warnIf(true, ["max"], `${name} could never pass`, remedy);
  const looksLikeSeconds = max < 5 || (max < 10 && !Number.isInteger(max));
  const inMs = `Write ${Math.round(max * 1000)} for ${max} s.`;
  return warnIf(looksLikeSeconds, ["max"], `${name} is in milliseconds, so the limit is ${max} ms`, inMs);
}

function comparisonWarnings({ tolerance, fallbackMax }: NonNullable<Metric["compare"]>): FieldError[] {
  return [
    ...warnIf(
      tolerance >= UNLIKELY_TOLERANCE,
      ["compare", "tolerance"],
      `this is a ratio, so a canary ${tolerance} times as bad as stable would pass`,
      `Write ${(100 + tolerance) / 100} to allow ${tolerance}% more.`,
    ),
    ...warnIf(
      fallbackMax > 50,
      ["compare", "fallbackMax"],
      `with no data for stable, a canary would pass while ${fallbackMax}% of its requests fail`,
      "Give the percentage of requests that may fail, such as 5.",
    ),
  ];
}

function metricWarnings(metric: Metric): FieldError[] {
  if (metric.compare) return comparisonWarnings(metric.compare);
  // The unit of a custom query is unknown, whatever its name.
  if (metric.query !== undefined) return [];
  if (metric.name === "request-success-rate") return successRateWarnings(metric);
  if (metric.name !== "request-duration") return [];
  return [...durationWarnings(metric), ...warnIfFraction(metric.percentile, ["percentile"])];
}

/** A first stage of 0.5% is normal on a busy service. Weights that never pass 1 were meant as fractions. */
function weightWarnings({ stages = [] }: RolloutSpec): FieldError[] {
  if (stages.some(({ weight = 0 }) => weight > 1)) return [];
  return stages.flatMap(({ weight }, index) => warnIfFraction(weight, ["stages", index, "weight"]));
}

export function unlikelyPolicyValues(policy: RolloutSpec): FieldError[] {
  return [
    ...weightWarnings(policy),
    ...warnIfFraction(policy.readyThreshold, ["readyThreshold"]),
    ...warnIfFraction(policy.traffic.handback?.step, ["traffic", "handback", "step"]),
    ...policy.analysis.metrics.flatMap((metric, index) =>
      metricWarnings(metric).map((warning) => ({ ...warning, path: ["analysis", "metrics", index, ...warning.path] })),
    ),
  ];
}

export function unlikelySettings({ prune }: Settings): FieldError[] {
  return warnIfFraction(prune.maxPercent, ["prune", "maxPercent"]);
}
