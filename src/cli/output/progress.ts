import { clip, oneLine } from "../../journal/message.ts";
import type { SyncStatus } from "../../journal/port.ts";
import type { WorkloadStatus } from "../../release/model/report.ts";
import type { Terminal } from "../command.ts";
import { plainLine, progressRow, syncDetails, syncHeadline, workloadDetails } from "./status-lines.ts";
import { alignColumns } from "./table.ts";

export interface ProgressSnapshot {
  sync?: SyncStatus;
  workloads: readonly WorkloadStatus[];
}

/**
 * Shows progress: as bars that are redrawn in place on a terminal, and as one plain line for each change anywhere else.
 */
export interface ProgressView {
  show(snapshot: ProgressSnapshot, nowMs: number): void;
  /** Prints a permanent line above the bars. */
  print(line: string): void;
  /** Leaves the last snapshot on the screen. Later lines are printed below it. */
  close(): void;
}

type Output = Terminal["stdout"] & { rows?: number };

const COLOURS: Partial<Record<WorkloadStatus["phase"], number>> = {
  stable: 32,
  waiting: 33,
  paused: 33,
  suspended: 33,
  "rolling-back": 31,
  quarantined: 31,
};
const CYAN = 36;
const DIM = 2;

function plainView(stdout: Output): ProgressView {
  let shown = new Set<string>();
  return {
    show({ sync, workloads }) {
      const lines = [...(sync ? [syncHeadline(sync), ...syncDetails(sync)] : []), ...workloads.map(plainLine)];
      for (const line of lines) if (!shown.has(line)) stdout.write(`${line}\n`);
      shown = new Set(lines);
    },
    print: (line) => void stdout.write(`${line}\n`),
    close() {},
  };
}

/** The lines to draw, each with its colour. Stable workloads come last, so a small window cuts them off first. */
function frame({ sync, workloads }: ProgressSnapshot, nowMs: number): [string, number?][] {
  const ordered = workloads.toSorted((a, b) => Number(a.phase === "stable") - Number(b.phase === "stable"));
  const rows = alignColumns(ordered.map((status) => progressRow(status, nowMs)));
  return [
    ...(sync ? [syncHeadline(sync), ...syncDetails(sync).slice(0, 5)] : []).map((line): [string] => [oneLine(line)]),
    ...ordered.flatMap((status, index): [string, number][] => [
      [rows[index] ?? "", COLOURS[status.phase] ?? CYAN],
      ...workloadDetails(status).map((line): [string, number] => [`  ${line}`, DIM]),
    ]),
  ];
}

function barView(stdout: Output, coloured: boolean): ProgressView {
  let drawn: string[] = [];
  const replace = (above: string, lines: string[]): void => {
    const erase = drawn.length > 0 ? `\x1b[${drawn.length}F\x1b[J` : "";
    stdout.write(erase + above + lines.map((line) => `${line}\n`).join(""));
    drawn = lines;
  };
  return {
    show(snapshot, nowMs) {
      // Lines are clipped to the window, because a line that wraps or scrolls off the top cannot be erased.
      const [width, height] = [(stdout.columns || 80) - 1, Math.max(2, (stdout.rows || 24) - 1)];
      const all = frame(snapshot, nowMs);
      if (all.length > height) all.splice(height - 1, Infinity, [`and ${all.length - height + 1} more lines`, DIM]);
      const lines = all.map(([text, colour]) =>
        coloured && colour ? `\x1b[${colour}m${clip(text, width)}\x1b[0m` : clip(text, width),
      );
      if (lines.join("\n") !== drawn.join("\n")) replace("", lines);
    },
    print: (line) => replace(`${line}\n`, drawn),
    close() {
      drawn = [];
    },
  };
}

export function progressView({ stdout, env }: Pick<Terminal, "stdout" | "env">): ProgressView {
  const interactive = stdout.isTTY && env.TERM !== "dumb" && (!env.CI || env.CI === "false");
  return interactive ? barView(stdout, !env.NO_COLOR) : plainView(stdout);
}
