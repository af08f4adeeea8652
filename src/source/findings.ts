import { type Finding, formatFinding } from "../base/problem.ts";
import { plural } from "../base/text.ts";
import { copyJson } from "../yaml/nodes.ts";

const SEVERITIES = ["error", "warning", "notice"];
const MAX_PUBLISHED_WARNINGS = 50;
const MAX_FINDINGS_PER_SEVERITY = 200;
const MAX_MESSAGE_LENGTH = 2000;

export function hasErrors(findings: readonly Finding[]): boolean {
  return findings.some(({ severity }) => severity === "error");
}

/** Whether the finding keeps the whole commit from being applied. An error in a unit holds only that unit. */
export function rejectsCommit({ severity, unit }: Finding): boolean {
  return severity === "error" && unit === undefined;
}

/** Makes the findings those of a unit, if there is one. */
export function inUnit(findings: readonly Finding[], unit: string | undefined): Finding[] {
  return findings.map((finding) => (unit === undefined ? finding : { ...finding, unit }));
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

/** Keeps the first findings of each severity and only counts the rest, since a generated file could give millions. */
export class FindingList {
  readonly #kept: Finding[] = [];
  readonly #counts = new Map<Finding["severity"], { count: number; at: Finding["at"] }>();

  add(findings: readonly Finding[]): void {
    for (const finding of findings) {
      const { severity, message, at } = finding;
      const count = (this.#counts.get(severity)?.count ?? 0) + 1;
      this.#counts.set(severity, { count, at });
      if (count > MAX_FINDINGS_PER_SEVERITY) continue;
      const isShort = message.length <= MAX_MESSAGE_LENGTH;
      this.#kept.push(
        isShort ? finding : { ...finding, message: copyJson(`${message.slice(0, MAX_MESSAGE_LENGTH)}...`) },
      );
    }
  }

  toArray(): Finding[] {
    const omitted = [...this.#counts].flatMap(([severity, { count, at }]) => {
      const more = count - MAX_FINDINGS_PER_SEVERITY;
      return more > 0 ? { severity, message: `and ${plural(more, `more ${severity}`)}, up to here`, at } : [];
    });
    return [...this.#kept, ...omitted];
  }
}
