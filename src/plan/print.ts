import { formatDuration } from "../base/duration.ts";
import { asSentence, plural } from "../base/text.ts";
import { describeStage } from "../release/model/wording.ts";
import type { Difference } from "../sync/field-paths.ts";
import type { SyncNote } from "../sync/report.ts";
import type { PausedUnit, PlannedChange, PlannedRelease, SyncPlan } from "./port.ts";

const SIGNS: Record<PlannedChange["action"], string> = {
  create: "+",
  update: "~",
  replace: "!",
  delete: "-",
  disown: "-",
};
const NOTE_TITLES = {
  refused: "Objects that would be rejected",
  held: "Deletions that would be held",
  unchecked: "Not checked",
} as const;
const SUSPENDED = "Settings suspend the sync, so none of this happens until it is resumed.";
const MAX_VALUE_CHARACTERS = 200;
const MAX_TEXT_LINES = 20;
/** Forges accept about 65,000 characters in one comment. */
const MAX_BLOCK_CHARACTERS = 12_000;

/** Replaces control characters, so that a name or value cannot send escape codes to a terminal or start a new line. */
function printable(line: string): string {
  return line.replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, "\uFFFD");
}

function formatValue(value: unknown): string {
  const plain =
    typeof value === "string" && /^[\w(/][\w()./:@=+-]*$/.test(value) && !/^(true|false|[\d.]+)$/.test(value);
  const text = plain ? value : JSON.stringify(value);
  return text.length > MAX_VALUE_CHARACTERS ? `${text.slice(0, MAX_VALUE_CHARACTERS)}...` : text;
}

/** Diffs a multi-line value, such as a file in a ConfigMap, from the first line that differs to the last. */
function textLines(before: string, after: string): string[] {
  const [old, next] = [before.split("\n"), after.split("\n")];
  while (old.length > 0 && old.at(-1) === next.at(-1)) for (const lines of [old, next]) lines.pop();
  const first = old.findIndex((line, index) => line !== next[index]);
  const side = (sign: string, lines: string[]): string[] => {
    const changed = lines.slice(first < 0 ? old.length : first);
    const listed = changed.slice(0, MAX_TEXT_LINES).map((line) => `${sign} ${line.slice(0, MAX_VALUE_CHARACTERS)}`);
    const more = changed.length - listed.length;
    return more > 0 ? [...listed, `${sign} (${plural(more, "more line")})`] : listed;
  };
  return [...side("-", old), ...side("+", next)];
}

function fieldLines({ path, before, after }: Difference): string[] {
  if (before === undefined) return [`${path}: added ${formatValue(after)}`];
  if (after === undefined) return [`${path}: removed ${formatValue(before)}`];
  if (typeof before === "string" && typeof after === "string" && `${before}${after}`.includes("\n")) {
    return [`${path}:`, ...textLines(before, after).map((line) => `  ${line}`)];
  }
  return [`${path}: ${formatValue(before)} -> ${formatValue(after)}`];
}

function changeLines({ action, object, at, fields }: PlannedChange): string[] {
  const head = `${SIGNS[action]} ${action} ${object}${at ? ` (${at})` : ""}`;
  return [head, ...fields.flatMap(fieldLines).map((line) => `    ${line}`)];
}

function whatChanges({ from, to, config }: PlannedRelease): string {
  const only = (images: string[], others: string[]): string =>
    images.filter((image) => !others.includes(image)).join(", ");
  const images = only(from, to) && only(to, from) && `${only(from, to)} -> ${only(to, from)}`;
  return [images, ...config].filter(Boolean).join(", ") || "its pod template";
}

function releaseLines(release: PlannedRelease): string[] {
  const { workload, policy, strategy, router, stages, checks, shortestMs } = release;
  return [
    `${workload}: ${whatChanges(release)}`,
    `    policy ${policy}: ${strategy} by ${router}, ${formatDuration(shortestMs)} at least`,
    ...(stages.length === 0 ? ["    its stages are skipped"] : []),
    ...stages.map((stage, index) => `    ${index + 1}. ${describeStage(stage)}`),
    `    judged by ${checks.join(", ") || "pod health alone"}`,
  ];
}

function noteLines({ object, at, reason, remedy }: SyncNote): string[] {
  return [`${object}${at ? ` (${at})` : ""}: ${asSentence(reason)}`, ...(remedy ? [`    ${remedy}`] : [])];
}

function pausedLines({ unit, reason, remedy, changes, releases }: PausedUnit): string[] {
  const details = [...changes.flatMap(changeLines), ...releases.flatMap(releaseLines)];
  return [...noteLines({ object: unit, reason, remedy }), ...details.map((line) => `    ${line}`)];
}

function summary(plan: SyncPlan): string {
  const count = (action: string): number => plan.changes.filter((change) => change.action === action).length;
  const waiting = (plan.paused ?? []).flatMap(({ changes }) => changes).length;
  const parts = [
    ...Object.keys(SIGNS).map((action) => count(action) && `${count(action)} to ${action}`),
    plan.releases.length && plural(plan.releases.length, "release"),
    waiting && `${waiting} waiting for a person`,
    plan.refused.length && `${plan.refused.length} rejected`,
    plan.held.length && `${plan.held.length} held`,
  ].filter(Boolean);
  return parts.length > 0
    ? `${parts.join(", ")}; ${plan.unchanged} unchanged.`
    : `No changes to ${plural(plan.unchanged, "object")}.`;
}

function sections(plan: SyncPlan): { title: string; lines: string[] }[] {
  const notes = Object.entries(NOTE_TITLES).map(([list, title]) => ({
    title,
    lines: plan[list as keyof typeof NOTE_TITLES].flatMap(noteLines),
  }));
  return [
    { title: "Changes", lines: plan.changes.flatMap(changeLines) },
    { title: "Releases", lines: plan.releases.flatMap(releaseLines) },
    { title: "Changes that would wait for a person", lines: (plan.paused ?? []).flatMap(pausedLines) },
    ...notes,
  ].flatMap(({ title, lines }) => (lines.length > 0 ? [{ title, lines: lines.map(printable) }] : []));
}

export function planText(plan: SyncPlan): string {
  const blocks = sections(plan).map(({ title, lines }) => [title, ...lines.map((line) => `  ${line}`)].join("\n"));
  return `${[...blocks, ...(plan.suspended ? [SUSPENDED] : []), summary(plan)].join("\n\n")}\n`;
}

/** The code fence is longer than any run of backticks inside it, so the text can never become markup or a mention. */
function fenced(lines: string[], language: string): string {
  let room = MAX_BLOCK_CHARACTERS;
  const fitting = lines.filter((line) => {
    room -= line.length + 1;
    return room >= 0;
  });
  const more = lines.length - fitting.length;
  const text = [...fitting, ...(more > 0 ? [`(${plural(more, "more line")}: run belay plan to see all)`] : [])].join(
    "\n",
  );
  const fence = "`".repeat(Math.max(2, ...(text.match(/`+/g) ?? []).map((run) => run.length)) + 1);
  return `${fence}${language}\n${text}\n${fence}`;
}

export function planMarkdown(plan: SyncPlan): string {
  const blocks = sections(plan).map(
    ({ title, lines }) => `#### ${title}\n\n${fenced(lines, title === "Changes" ? "diff" : "text")}`,
  );
  const head = ["### Belay plan", `**${summary(plan)}**`, ...(plan.suspended ? [SUSPENDED] : [])];
  return `${[...head, ...blocks].join("\n\n")}\n`;
}
