// Fills in the `{{ variable }}` placeholders of a metric's query.
import { toMs } from "../base/duration.ts";
import { Problem } from "../base/problem.ts";
import type { Metric } from "../policy/schema/analysis.ts";
import type { AnalysisSubject, VersionPods } from "./port.ts";

const PLACEHOLDER = /\{\{\s*([^{}]*?)\s*\}\}/g;

/** The variables that differ between the two sides of a comparison. */
export const SIDE_VARIABLES = ["workload", "pods", "backend"];

export function variableNames({ vars }: Metric): string[] {
  return [
    ...["name", "namespace", "service", "window", "windowSeconds"],
    ...["", "canary.", "stable."].flatMap((prefix) => SIDE_VARIABLES.map((name) => prefix + name)),
    ...Object.keys(vars).map((key) => `vars.${key}`),
  ];
}

export function variablesIn(template: string): string[] {
  return [...template.matchAll(PLACEHOLDER)].map(([, name = ""]) => name);
}

export function variablesOf(
  { metric, subject, secondsSuffix }: { metric: Metric; subject: AnalysisSubject; secondsSuffix?: string },
  side: VersionPods,
  windowMs: number,
): Map<string, string> {
  const seconds = Math.ceil(windowMs / 1000);
  const computed = seconds % 60 === 0 ? `${seconds / 60}m` : `${seconds}s`;
  const window = metric.window !== undefined && toMs(metric.window) === windowMs ? metric.window : computed;
  const ofSide = (prefix: string, { workload, pods, service }: VersionPods): [string, string][] => [
    [`${prefix}workload`, workload],
    [`${prefix}pods`, pods],
    [`${prefix}backend`, service],
  ];
  const stable = subject.stable ?? subject.former;
  return new Map([
    ["name", subject.name],
    ["namespace", subject.namespace],
    ["service", subject.service],
    // Query languages accept only a whole number and a unit, so `1.5m` becomes `90s`.
    ["window", !secondsSuffix && /^\d+[smhd]$/.test(window) ? window : `${seconds}${secondsSuffix ?? "s"}`],
    ["windowSeconds", String(seconds)],
    ...ofSide("", side),
    ...ofSide("canary.", subject.canary),
    ...(stable ? ofSide("stable.", stable) : []),
    ...Object.entries(metric.vars).map(([key, value]): [string, string] => [`vars.${key}`, value]),
  ]);
}

/** How a variable's value is escaped: with backslashes inside quoted strings, or by percent-encoding everywhere. */
export type Quoting = "strings" | "url";

/** Substitutes in a single pass, so a value that itself looks like a placeholder is not expanded. */
export function renderTemplate(template: string, variables: Map<string, string>, quoting: Quoting = "strings"): string {
  return template.replace(PLACEHOLDER, (_placeholder, name: string, offset: number) => {
    const value = variables.get(name);
    if (value === undefined) throw new Problem(`the query's variable ${name} has no value at this point`);
    if (quoting === "url") return encodeURIComponent(value);
    const quote = unclosedQuoteOf(template.slice(template.lastIndexOf("\n", offset) + 1, offset));
    return quote ? value.replaceAll("\\", "\\\\").replaceAll(quote, `\\${quote}`).replaceAll("\n", "\\n") : value;
  });
}

function unclosedQuoteOf(line: string): string | undefined {
  return line.replace(/"(\\.|[^"\\])*"|'(\\.|[^'\\])*'|(["']).*/g, "$3").match(/["']/)?.[0];
}
