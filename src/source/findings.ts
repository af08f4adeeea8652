import { type Finding, formatFinding } from "../base/problem.ts";

const SEVERITIES = ["error", "warning", "notice"];
const MAX_PUBLISHED_WARNINGS = 50;

export function hasErrors(findings: readonly Finding[]): boolean {
  return findings.some(({ severity }) => severity === "error");
}

/** Sorts by severity and then by location, and drops duplicates, which two overlays of one base would give. */
export function sortFindings(findings: readonly Finding[]): Finding[] {
  const distinct = new Map(findings.map((finding) => [formatFinding(finding), finding]));
  return [...distinct.values()].sort((a, b) => {
    const [fileA = "", fileB = ""] = [a.at?.file, b.at?.file];
    const bySeverity = SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity);
    return bySeverity || Number(fileA > fileB) - Number(fileA < fileB) || (a.at?.line ?? 0) - (b.at?.line ?? 0);
  });
}

/** The warnings as lines for the status, or undefined if there are none. */
export function warningsOf(findings: readonly Finding[]): string[] | undefined {
  const warnings = findings.filter(({ severity }) => severity === "warning");
  if (warnings.length === 0) return undefined;
  const lines = warnings.slice(0, MAX_PUBLISHED_WARNINGS).map(formatFinding);
  const more = warnings.length - lines.length;
  return more > 0 ? [...lines, `and ${more} more, which belay validate lists`] : lines;
}
