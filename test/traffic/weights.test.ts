import * as fc from "fast-check";
import { expect, it } from "vitest";
import { splitBackends } from "../../src/traffic/weights.ts";

function divided(weights: Record<string, number>, percent: number, maxTotalWeight?: number): Record<string, number> {
  const backends = Object.entries(weights).map(([name, weight]) => ({ name, weight }));
  const all = splitBackends(backends, percent, {
    isStable: ({ name }) => name === "web",
    weightOf: ({ weight }) => weight,
    forSide: (backend, name) => ({ ...backend, name }),
    maxTotalWeight,
  });
  return Object.fromEntries(all.map(({ name, weight }) => [name, weight]));
}

it("writes a single backend's split as percents", () => {
  expect(divided({ web: 7 }, 10)).toEqual({ stable: 90, canary: 10 });
  expect(divided({ web: 1 }, 0.29)).toEqual({ stable: 9971, canary: 29 });
});

it("gives the canary no share of a backend whose weight is 0", () => {
  expect(divided({ web: 0, other: 5 }, 50)).toEqual({ stable: 0, canary: 0, other: 100 });
});

it("keeps other backends' shares: exactly if the API's limit allows, and otherwise to within rounding", () => {
  const weight = fc.integer({ min: 1, max: 50 });
  const holds = fc.property(
    weight,
    weight,
    fc.integer({ min: 0, max: 100 }),
    fc.constantFrom(100, 999, 1e6),
    (web, other, percent, maxTotal) => {
      const { stable = 0, canary = 0, other: rest = 0 } = divided({ web, other }, percent, maxTotal);
      const total = stable + canary + rest;
      const slack = maxTotal === 1e6 ? 1e-12 : 2 / maxTotal;
      expect(total).toBeLessThanOrEqual(maxTotal);
      expect([stable > 0, canary > 0]).toEqual([percent < 100, percent > 0]);
      expect(Math.abs(rest / total - other / (web + other))).toBeLessThanOrEqual(slack);
      expect(Math.abs(canary / total - (web * percent) / 100 / (web + other))).toBeLessThanOrEqual(slack);
    },
  );
  fc.assert(holds, { seed: 1, numRuns: 300 });
});
