/** Three significant digits or a whole number, and more where fewer would read as one of the `limits`. */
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

/** Enough digits for any reader, and few enough to keep records short. */
export function roundForStorage(value: number): number {
  return Number(value.toPrecision(10));
}
