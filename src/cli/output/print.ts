import type { Writable } from "node:stream";
import { type Finding, formatFinding } from "../../base/problem.ts";
import type { Terminal } from "../command.ts";

export function printJson(terminal: Terminal, value: unknown): void {
  terminal.stdout.write(`${JSON.stringify(value, null, 2)}\n`);
}

/** Prints one line for each finding. File names and keys are untrusted, so control characters are replaced. */
export function printFindings(stream: Writable, findings: readonly Finding[]): void {
  for (const finding of findings)
    stream.write(`${finding.severity}: ${formatFinding(finding).replace(/\p{Cc}/gu, "\uFFFD")}\n`);
}
