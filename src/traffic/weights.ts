// Divides the weight of the Service's backend between stable and the canary, in whole numbers.
import type { Side } from "./rule-plan.ts";

/** The operations on one API's list of weighted backends. */
export interface BackendApi<B> {
  /** Whether the backend is the user's Service. */
  isStable(backend: B): boolean;
  /** Returns the backend's weight, or the API's default. */
  weightOf(backend: B): number;
  /** Returns the backend for one side, derived from the user's backend. */
  forSide(backend: B, side: Side): B;
  /** The API's limit on the sum of the weights. */
  maxTotalWeight?: number;
}

function gcd(a: number, b: number): number {
  return b === 0 ? a : gcd(b, a % b);
}

/** Converts a percent to a fraction of whole numbers: out of 100 where that is exact, else out of 1,000 or 10,000. */
export function ratioOf(percent: number): { part: number; whole: number } {
  const hundredths = Math.round(percent * 100);
  const unit = [100, 10].find((size) => hundredths % size === 0) ?? 1;
  return { part: hundredths / unit, whole: 10_000 / unit };
}

/** Scales the weights to fit the API's limit. Rounds only if it must, and never rounds a positive weight to zero. */
function fitWeights(weights: number[], maxTotal: number): number[] {
  const total = (all: number[]): number => all.reduce((sum, weight) => sum + weight, 0);
  if (total(weights) <= maxTotal) return weights;
  const divisor = weights.reduce(gcd);
  const reduced = weights.map((weight) => weight / divisor);
  if (total(reduced) <= maxTotal) return reduced;
  const scaled = reduced.map((weight) => weight && Math.max(1, Math.round((weight * maxTotal) / total(reduced))));
  const largest = scaled.indexOf(Math.max(...scaled));
  return scaled.map((weight, index) => (index === largest ? weight - (total(scaled) - maxTotal) : weight));
}

/**
 * Gives the canary a percent of what the Service gets. Other backends keep their share. The canary is listed
 * even at zero, so that the data plane knows its endpoints before it is given a request.
 */
export function splitBackends<B extends object>(
  backends: B[],
  percent: number,
  api: BackendApi<B>,
): (B & { weight: number })[] {
  const { part, whole } = ratioOf(percent);
  const divisor = backends.map(api.weightOf).reduce(gcd, 0) || 1;
  const shares = backends.flatMap((backend): [B, number][] => {
    const weight = api.weightOf(backend) / divisor;
    if (!api.isStable(backend)) return [[backend, weight * whole]];
    return [
      [api.forSide(backend, "stable"), weight * (whole - part)],
      [api.forSide(backend, "canary"), weight * part],
    ];
  });
  const weights = fitWeights(
    shares.map(([, weight]) => weight),
    api.maxTotalWeight ?? 1_000_000,
  );
  return shares.map(([backend], index) => ({ ...backend, weight: weights[index] ?? 0 }));
}

/** Returns a `weightOf` for APIs in which backends have equal shares unless one of them has a weight. */
export function weightsOrEqual<B extends { weight?: number }>(backends: B[]): (backend: B) => number {
  return backends.some(({ weight }) => weight) ? ({ weight }) => weight ?? 0 : () => 1;
}
