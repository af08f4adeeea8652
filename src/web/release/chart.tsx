import type { VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import uPlot from "uplot";
import type { CheckSeries } from "../../server/replies.ts";
import { clockTime, formatNumber, pluralise } from "../format.ts";
import { dataOf, optionsFor } from "./plot.ts";

function describe({ name, unit, points }: CheckSeries): string {
  const values = points.flatMap(({ canary }) => canary ?? []);
  const failed = points.filter(({ verdict }) => verdict === "fail").length;
  const range = `${formatNumber(Math.min(...values), unit)} to ${formatNumber(Math.max(...values), unit)}`;
  return `${name} over ${pluralise(points.length, "check")}, of which ${failed} failed. The canary ranged from ${range}.`;
}

export function Chart({ series }: { series: CheckSeries }): VNode {
  const host = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot>(null);
  const latest = useRef(series);
  const [pointed, setPointed] = useState<number | undefined>(undefined);

  useEffect(() => {
    const element = host.current;
    if (!element) return;
    const options = optionsFor(element, () => latest.current, setPointed);
    const instance = new uPlot(options, dataOf(latest.current), element);
    plot.current = instance;
    const size = new ResizeObserver(() =>
      instance.setSize({ width: element.clientWidth, height: element.clientHeight }),
    );
    size.observe(element);
    const theme = matchMedia("(prefers-color-scheme: dark)");
    const repaint = (): void => instance.redraw();
    theme.addEventListener("change", repaint);
    return () => {
      theme.removeEventListener("change", repaint);
      size.disconnect();
      instance.destroy();
    };
  }, []);

  useEffect(() => {
    latest.current = series;
    plot.current?.setData(dataOf(series));
  }, [series]);

  const point = pointed === undefined ? undefined : series.points[pointed];
  return (
    <div class="chart">
      <div ref={host} class="plot" role="img" aria-label={describe(series)} />
      {point && (
        <span class="pointed">
          {clockTime(Date.parse(point.at))} · canary {formatNumber(point.canary, series.unit)}
          {point.stable !== undefined && ` · stable ${formatNumber(point.stable, series.unit)}`}
        </span>
      )}
    </div>
  );
}
