// The uPlot data and options for the chart of one metric's checks.
import uPlot from "uplot";
import type { CheckPoint, CheckSeries } from "../../server/replies.ts";
import { clockTime, formatNumber } from "../format.ts";

const TICK_SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400, 604_800];

function timeLabels(_: uPlot, seconds: number[]): string[] {
  const whole = seconds.every((second) => second % 60 === 0);
  return seconds.map((second) => clockTime(second * 1000).slice(0, whole ? 5 : 8));
}

export function dataOf({ points }: CheckSeries): uPlot.AlignedData {
  return [
    points.map(({ at }) => Date.parse(at) / 1000),
    points.map(({ stable }) => stable ?? null),
    points.map(({ canary }) => canary ?? null),
  ];
}

/** The y-axis range. It includes the limits as well as the readings, so that the margin between them is visible. */
function rangeOf({ points, min, max, unit }: CheckSeries): uPlot.Range.MinMax {
  const all = [min, max, ...points.flatMap(({ canary, stable }) => [canary, stable])];
  const values = all.filter((value) => value !== undefined);
  const low = Math.min(...values, min === undefined ? 0 : min);
  const high = Math.max(...values);
  const margin = (high - low || Math.abs(high) || 1) * 0.15;
  const ceiling = unit === "%" && high <= 100 ? 100 : Number.POSITIVE_INFINITY;
  return [low >= 0 ? Math.max(0, low - margin) : low - margin, Math.min(ceiling, high + margin)];
}

interface DrawContext {
  plot: uPlot;
  colour(name: string): string;
}

function stroke({ plot: { ctx }, colour }: DrawContext, name: string, dash: number[], path: string, width = 1): void {
  ctx.strokeStyle = colour(name);
  ctx.lineWidth = width * uPlot.pxRatio;
  ctx.setLineDash(dash.map((length) => length * uPlot.pxRatio));
  ctx.stroke(new Path2D(path));
}

/** Draws each limit as a dotted line, and shades the side that fails. */
function drawLimits(context: DrawContext, { min, max }: CheckSeries): void {
  const { plot, colour } = context;
  const { left, top, width, height } = plot.bbox;
  for (const [limit, edge] of [[min, top + height] as const, [max, top] as const]) {
    if (limit === undefined) continue;
    const y = plot.valToPos(limit, "y", true);
    plot.ctx.fillStyle = colour("breach");
    plot.ctx.fillRect(left, y, width, edge - y);
    stroke(context, "bad", [2, 3], `M${left} ${y}h${width}`, 1.5);
  }
}

const xOf = (plot: uPlot, { at }: CheckPoint): number => plot.valToPos(Date.parse(at) / 1000, "x", true);

/** Marks where the canary's share changed, leaving out labels that would overlap. */
function drawShares(context: DrawContext, { points }: CheckSeries, font: string): void {
  const { plot, colour } = context;
  const { ctx, bbox } = plot;
  const scale = uPlot.pxRatio;
  Object.assign(ctx, { font: `${11 * scale}px ${font}`, textAlign: "left", textBaseline: "bottom" });
  let freeX = 0;
  points.forEach((point, index) => {
    const x = xOf(plot, point);
    if (Math.round(point.weight) === Math.round(points[index - 1]?.weight ?? -1) || x < freeX) return;
    stroke(context, "line-strong", [], `M${x} ${bbox.top - 16 * scale}v${bbox.height + 16 * scale}`);
    ctx.fillStyle = colour("muted");
    const label = `at ${Math.round(point.weight)}%`;
    const fitsX = ctx.canvas.width - ctx.measureText(label).width;
    ctx.fillText(label, Math.min(x + 4 * scale, fitsX), bbox.top - 4 * scale);
    freeX = x + 48 * scale;
  });
}

function drawFailures(context: DrawContext, { points }: CheckSeries): void {
  const arm = 4 * uPlot.pxRatio;
  for (const point of points) {
    if (point.verdict !== "fail" || point.canary === undefined) continue;
    const [x, y] = [xOf(context.plot, point), context.plot.valToPos(point.canary, "y", true)];
    const cross = `M${x - arm} ${y - arm}L${x + arm} ${y + arm}M${x + arm} ${y - arm}L${x - arm} ${y + arm}`;
    stroke(context, "surface", [], cross, 5);
    stroke(context, "bad", [], cross, 2);
  }
}

/** Colours and the series are read at each draw, so a theme change or a new check does not need a new plot. */
export function optionsFor(host: Element, series: () => CheckSeries, onPoint: (index?: number) => void): uPlot.Options {
  const style = getComputedStyle(host);
  const colour = (name: string): string => style.getPropertyValue(`--${name}`);
  const layer = (draw: (context: DrawContext, series: CheckSeries, font: string) => void) => (plot: uPlot) => {
    plot.ctx.save();
    draw({ plot, colour }, series(), style.fontFamily);
    plot.ctx.restore();
  };
  const axis = { stroke: () => colour("muted"), font: `11px ${style.fontFamily}`, ticks: { show: false } };
  // A reading with a gap on both sides has no line segment, so it is drawn as a point.
  const isolatedPoints = (plot: uPlot, side: number): number[] =>
    [...(plot.data[side] ?? [])].flatMap((value, index, all) =>
      value !== null && typeof all[index - 1] !== "number" && typeof all[index + 1] !== "number" ? index : [],
    );
  const line = (name: string): uPlot.Series => ({
    stroke: () => colour(name),
    width: 2,
    points: { show: false, filter: isolatedPoints, size: 6, fill: () => colour(name) },
  });
  return {
    width: host.clientWidth,
    height: host.clientHeight,
    padding: [22, 20, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false } },
    scales: {
      x: { range: (_, from, to) => [from, series().points.length > 1 ? to : from + 30] },
      y: { range: () => rangeOf(series()) },
    },
    axes: [
      { ...axis, size: 24, space: 60, incrs: TICK_SECONDS, grid: { show: false }, values: timeLabels },
      {
        ...axis,
        size: 54,
        space: 26,
        grid: { stroke: () => colour("line"), width: 1 },
        values: (_, all) => all.map((value) => formatNumber(value, series().unit)),
      },
    ],
    series: [{}, { ...line("stable"), dash: [6, 4].map((length) => length * uPlot.pxRatio) }, line("canary")],
    hooks: {
      drawAxes: [layer(drawLimits), layer(drawShares)],
      draw: [layer(drawFailures)],
      setCursor: [({ cursor }) => onPoint(cursor.idx ?? undefined)],
    },
  };
}
