import { expect, it } from "vitest";
import { timelineOf } from "../../src/simulate/history/timeline.ts";

const at = (hour: number) => new Date(Date.UTC(2024, 5, 7, hour)).toISOString();

function draw(hours: number, momentHours: number[], skipped = 0): string {
  const moments = momentHours.map((hour) => ({ at: at(hour), pods: 1, requestsPerSecond: 10, errorPercent: 0 }));
  return timelineOf({ from: at(1), to: at(1 + hours), scrapeSeconds: 15, skipped, results: [], moments })
    .draw(0)
    .join("\n");
}

it.each([
  [24, ["03:00", "06:00", "09:00", "12:00", "15:00", "18:00", "21:00", "08 Jun"]],
  [7 * 24, ["08 Jun", "09 Jun", "10 Jun", "11 Jun", "12 Jun", "13 Jun", "14 Jun"]],
])("labels %d hours at round times", (hours, labels) => {
  expect([...draw(hours, [2]).matchAll(/"middle">([^<]*)/g)].map(([, label]) => label)).toEqual(labels);
});

it("draws no line across a time with no data", () => {
  expect(draw(8, [2, 3, 7, 8], 4)).toMatch(/<path d="M[\d.,]+L[\d.,]+M[\d.,]+L[\d.,]+" /);
});
