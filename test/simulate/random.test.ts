import { expect, it } from "vitest";
import { SeededRandom } from "../../src/simulate/random.ts";

it.each([
  ["poisson", (random: SeededRandom) => random.poisson(4), 4, 4],
  ["poisson, large", (random: SeededRandom) => random.poisson(400), 400, 400],
  ["binomial", (random: SeededRandom) => random.binomial(100, 0.9), 90, 9],
  ["geometric", (random: SeededRandom) => random.geometric(0.2), 5, 20],
])("draws %s with the right mean and variance", (_, draw, mean, variance) => {
  const random = new SeededRandom(1);
  const draws = Array.from({ length: 20_000 }, () => draw(random));
  const average = (of: (value: number) => number) => draws.reduce((sum, value) => sum + of(value), 0) / draws.length;
  expect(average((value) => value) / mean).toBeCloseTo(1, 1);
  expect(average((value) => (value - mean) ** 2) / variance).toBeCloseTo(1, 1);
});
