// Draws the part of the chart that shows the past: its traffic, its errors, and how each good release ended.
import { formatValue } from "../../analysis/format.ts";
import { toMs } from "../../base/duration.ts";
import { type ChartPart, COLOUR, MARGIN_PX, PLOT_LEFT_PX, text, WIDTH_PX } from "../chart.ts";
import type { Moment, Rehearsal } from "./rehearse.ts";

const PLOT_HEIGHT_PX = 64;
const PITCH_PX = 80;
const MARKS_HEIGHT_PX = 40;
const RIGHT_PX = WIDTH_PX - MARGIN_PX;
const MAX_TICKS = 8;
const TICK_STEPS = ["10m", "30m", "1h", "3h", "6h", "12h", "1d", "2d", "7d"];
const DAY_MS = 86_400_000;
const FAINT = ` fill="${COLOUR.faint}"`;
const BOLD = ' font-weight="600"';

/** Round times in the period, few enough that their labels do not touch. */
function ticksOf(fromMs: number, untilMs: number): number[] {
  const minStepMs = (untilMs - fromMs) / MAX_TICKS;
  const stepMs =
    TICK_STEPS.map((step) => toMs(step)).find((each) => each >= minStepMs) ?? Math.ceil(minStepMs / DAY_MS) * DAY_MS;
  const ticks: number[] = [];
  for (let atMs = Math.ceil(fromMs / stepMs) * stepMs; atMs <= untilMs; atMs += stepMs) ticks.push(atMs);
  return ticks;
}

/** The day at midnight, such as `08 Jun`, and otherwise the time. */
function tickLabelOf(atMs: number): string {
  const date = new Date(atMs);
  return atMs % DAY_MS === 0 ? date.toUTCString().slice(5, 11) : date.toISOString().slice(11, 16);
}

export function timelineOf({ from, to, moments, skipped }: Rehearsal): ChartPart {
  const [fromMs, untilMs] = [Date.parse(from), Date.parse(to)];
  const xAt = (atMs: number): number =>
    Number((PLOT_LEFT_PX + ((atMs - fromMs) / (untilMs - fromMs)) * (RIGHT_PX - PLOT_LEFT_PX)).toFixed(1));
  const xOf = ({ at }: Moment): number => xAt(Date.parse(at));
  const ticks = ticksOf(fromMs, untilMs);
  // Each equal part of the past has one moment, so moments that are further apart have a time with no data between them.
  const maxGapPx = (2 * (RIGHT_PX - PLOT_LEFT_PX)) / (moments.length + skipped);

  const background = (top: number, height: number): string[] => [
    `<rect x="${PLOT_LEFT_PX}" y="${top}" width="${RIGHT_PX - PLOT_LEFT_PX}" height="${height}" fill="${COLOUR.track}"/>`,
    `<path d="${ticks.map((atMs) => `M${xAt(atMs)},${top}v${height}`).join("")}" stroke="#fff" stroke-width="1.5"/>`,
  ];

  const plot = (title: string, unit: string, read: (moment: Moment) => number, top: number): string[] => {
    const highest = moments.reduce((most, moment) => Math.max(most, read(moment)), 0);
    const yAt = (value: number): number =>
      Number((top + PLOT_HEIGHT_PX - 4 - ((PLOT_HEIGHT_PX - 10) * value) / (highest || 1)).toFixed(1));
    const points = moments.map((moment) => ({ x: xOf(moment), y: yAt(read(moment)) }));
    const line = points.map(
      ({ x, y }, at) => `${x - (points[at - 1]?.x ?? -Infinity) > maxGapPx ? "M" : "L"}${x},${y}`,
    );
    const stroke = `fill="none" stroke="${COLOUR.cost}" stroke-linecap="round"`;
    return [
      text(MARGIN_PX, top + 36, title, BOLD),
      ...[...new Set([0, highest])].map((value) =>
        text(PLOT_LEFT_PX - 8, yAt(value) + 4, formatValue(value) + unit, `${FAINT} text-anchor="end"`),
      ),
      ...background(top, PLOT_HEIGHT_PX),
      `<path d="${line.join("")}" ${stroke}/>`,
      `<path d="${points.map(({ x, y }) => `M${x},${y}h0`).join("")}" ${stroke} stroke-width="3.5"/>`,
    ];
  };

  // A rollback is taller as well as another colour, for readers who cannot tell the colours apart.
  const mark = (moment: Moment, bottom: number): string => {
    const [height, colour] = moment.rolledBack ? [24, COLOUR.wrong] : [8, COLOUR.right];
    return `<rect x="${(xOf(moment) - 1.5).toFixed(1)}" y="${bottom - height}" width="3" height="${height}" fill="${colour}"/>`;
  };

  const marks = (top: number): string[] => {
    const rolledBack = moments.filter((moment) => moment.rolledBack).length;
    return [
      text(MARGIN_PX, top + 10, "Each good release", BOLD),
      text(MARGIN_PX, top + 27, `tall: ${rolledBack} rolled back`, ` fill="${COLOUR.wrong}"`),
      text(MARGIN_PX, top + 44, `short: ${moments.length - rolledBack} promoted`, ` fill="${COLOUR.right}"`),
      ...background(top, MARKS_HEIGHT_PX),
      ...moments.map((moment) => mark(moment, top + MARKS_HEIGHT_PX - 8)),
    ];
  };

  const axis = (y: number): string[] => [
    text(PLOT_LEFT_PX - 28, y, "UTC", `${FAINT} text-anchor="end"`),
    ...ticks.map((atMs) => text(xAt(atMs), y, tickLabelOf(atMs), `${FAINT} text-anchor="middle"`)),
  ];

  return {
    heightPx: 2 * PITCH_PX + MARKS_HEIGHT_PX + 44,
    draw: (top) => [
      ...plot("Requests", "/s", ({ requestsPerSecond }) => requestsPerSecond, top),
      ...plot("Real errors", "%", ({ errorPercent }) => errorPercent, top + PITCH_PX),
      ...marks(top + 2 * PITCH_PX),
      ...axis(top + 2 * PITCH_PX + MARKS_HEIGHT_PX + 18),
    ],
  };
}
