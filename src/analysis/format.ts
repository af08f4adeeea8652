/**
 * Formats a value with three significant digits, or as a whole number. Adds digits where rounding would move the value
 * onto or across one of the `limits`, so that 98.997 is not reported as "99, below 99".
 */
export function formatValue(value: number, limits: (number | undefined)[] = []): string {
  for (let digits = 3; digits < 17; digits++) {
    const rounded = Math.abs(value) >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits));
    const misleads = (limit?: number): boolean =>
      limit !== undefined && Math.sign(rounded - limit) !== Math.sign(value - limit);
    if (!limits.some(misleads)) return String(rounded);
  }
  return String(value);
}

export function formatCount(count: number): string {
  return String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ",");
}

/** Rounds to ten significant digits, which keeps release records short. */
export function roundForStorage(value: number): number {
  return Number(value.toPrecision(10));
}
