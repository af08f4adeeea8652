// Evaluates release windows and freezes: the periods, given by cron or by dates, in which releases may or may not
// advance.
import { createTask, parse, validateDetailed } from "node-cron";
import { toMs } from "../base/duration.ts";
import type { FieldError } from "../base/problem.ts";
import type { Freeze, RecurringWindow } from "./schema/settings.ts";

const MINUTE_MS = 60_000;
const DAY_MS = 86_400_000;
/** The longest gap between two matches of a cron expression: eight years, for 29 February. */
const MAX_GAP_MS = 8 * 366 * DAY_MS;

const SHORTHANDS: Record<string, string> = {
  "@hourly": "0 * * * *",
  "@daily": "0 0 * * *",
  "@midnight": "0 0 * * *",
  "@weekly": "0 0 * * 0",
  "@monthly": "0 0 1 * *",
  "@yearly": "0 0 1 1 *",
  "@annually": "0 0 1 1 *",
};

/**
 * Why no release may advance now, or undefined if releases may. The text is committed to the status branch, so it does
 * not change while the reason lasts. Windows and freezes must have passed `validateWindow`.
 */
export function windowClosedReason(windows: RecurringWindow[], freezes: Freeze[], nowMs: number): string | undefined {
  const freeze = freezes.find((each) => isWithin(each, nowMs));
  if (freeze) {
    const span = "cron" in freeze ? `(${describe(freeze)})` : `until ${freeze.until}`;
    return `a freeze is in force ${span}${freeze.reason ? `: ${freeze.reason}` : ""}`;
  }
  if (windows.length === 0 || windows.some((each) => isWithin(each, nowMs))) return undefined;
  return `no release window is open (${windows.map(describe).join("; ")})`;
}

/** Checks what the schema cannot. Field paths are relative to the window. */
export function validateWindow(window: Freeze): FieldError[] {
  if (!("cron" in window)) {
    if (Date.parse(window.until) > Date.parse(window.from)) return [];
    return [
      { path: ["until"], message: `${window.until} is not after ${window.from}`, remedy: "Correct one of them." },
    ];
  }
  const errors: FieldError[] = [];
  const fields = fieldsOf(window.cron);
  const why = fields.length === 5 ? validateDetailed(fields.join(" ")).errors[0]?.message : "it must have five fields";
  if (why) {
    errors.push({
      path: ["cron"],
      message: `${JSON.stringify(window.cron)} is not a cron expression: ${why}`,
      remedy: 'Write minute, hour, day of month, month and day of week, such as "0 9 * * MON-FRI".',
    });
  }
  if (toMs(window.duration) === 0) {
    errors.push({
      path: ["duration"],
      message: "a window with a duration of 0 never opens",
      remedy: "Give a duration, such as 8h.",
    });
  }
  try {
    offsetsIn(window.timeZone);
  } catch {
    errors.push({
      path: ["timeZone"],
      message: `${JSON.stringify(window.timeZone)} is not a time zone`,
      remedy: "Use an IANA name, such as Europe/Berlin.",
    });
  }
  return errors;
}

function describe({ cron, duration, timeZone }: RecurringWindow): string {
  return `"${cron}" for ${duration}, ${timeZone}`;
}

function fieldsOf(cron: string): string[] {
  return (SHORTHANDS[cron.trim().toLowerCase()] ?? cron).trim().split(/\s+/);
}

/**
 * Whether `nowMs` lies in the window. Searches backwards, day by day, for an opening within the window's duration.
 * `wallMs` is a local time in the window's zone, stored as if it were UTC.
 */
function isWithin(window: Freeze, nowMs: number): boolean {
  if (!("cron" in window)) return nowMs >= Date.parse(window.from) && nowMs < Date.parse(window.until);
  const fields = fieldsOf(window.cron);
  const { minute, hour } = parse(fields.join(" "));
  const opensOn = dayMatcher(fields);
  const offsetAt = offsetsIn(window.timeZone);
  const sinceMs = nowMs - Math.min(toMs(window.duration), MAX_GAP_MS);
  for (let dayMs = (Math.floor(nowMs / DAY_MS) + 1) * DAY_MS; dayMs > sinceMs - 2 * DAY_MS; dayMs -= DAY_MS) {
    if (!opensOn(new Date(dayMs))) continue;
    const before = offsetAt(dayMs - DAY_MS);
    const after = offsetAt(dayMs + 2 * DAY_MS);
    const opensAt = (wallMs: number): boolean => {
      const [early, late] = [wallMs - before, wallMs - after];
      const recent = (atMs: number): boolean => atMs > sinceMs && atMs <= nowMs;
      if (before === after || !(recent(early) || recent(late))) return recent(early);
      // Daylight saving time changes on this day. A local time that is skipped opens later by the length of the gap. A
      // local time that is repeated opens only once, unless the expression matches every hour.
      const [earlyExists, lateExists] = [offsetAt(early) === before, offsetAt(late) === after];
      if (earlyExists && lateExists) return recent(early) || (hour.length === 24 && recent(late));
      return recent(lateExists ? late : early);
    };
    if (hour.some((h) => minute.some((m) => opensAt(dayMs + (h * 60 + m) * MINUTE_MS)))) return true;
  }
  return false;
}

/**
 * When both day fields are restricted, standard cron needs either to match, but node-cron needs both. Each field is
 * therefore tested separately.
 */
function dayMatcher(fields: string[]): (day: Date) => boolean {
  const [, , monthDays = "*", , weekDays = "*"] = fields;
  const { dayOfMonth, month, dayOfWeek } = parse(fields.join(" "));
  const either = !/^[*?]/.test(monthDays) && !/^[*?]/.test(weekDays);
  const holds = (allowed: (number | string)[], value: number, alone: string, day: Date): boolean =>
    allowed.includes(value) || (allowed.some((each) => typeof each === "string") && matches(alone, day));
  return (day) => {
    if (!month.includes(day.getUTCMonth() + 1)) return false;
    const inMonth = holds(dayOfMonth, day.getUTCDate(), `0 0 ${monthDays} * *`, day);
    const inWeek = holds(dayOfWeek, day.getUTCDay(), `0 0 * * ${weekDays}`, day);
    return either ? inMonth || inWeek : inMonth && inWeek;
  };
}

/**
 * Asks node-cron about `L`, `5L` and `1#2`, whose meaning depends on the month. The task must be destroyed, or it stays
 * in the library's registry.
 */
function matches(cron: string, day: Date): boolean {
  const task = createTask(cron, () => {}, { timezone: "UTC" });
  const matched = task.match(day);
  void task.destroy();
  return matched;
}

/** How far a zone's clocks are ahead of UTC at a given moment. Throws for an unknown zone. */
function offsetsIn(timeZone: string): (atMs: number) => number {
  if (timeZone === "UTC") return () => 0;
  const format = new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" });
  return (atMs) => {
    const [, sign, hours = 0, minutes = 0] = /GMT([+-])(\d+):(\d+)/.exec(format.format(atMs)) ?? [];
    return (sign === "-" ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * MINUTE_MS;
  };
}
