// Reads the conditions of an Argo metric that amount to limits.

const COMPARISON =
  /^(?:as(?:Float|Int)\()?(?:default\()?result(?:\[0\]|\.\w+)?(?:,\s*[\d.]+\))?\)?\s*(<=?|>=?|==)\s*(-?[\d.]+)$/;
const NO_DATA = /^(isNaN\(result(\[0\])?\)|len\(result\)\s*==\s*0)$/;

/** With `fails`, the condition describes what is outside the limits. */
export function limitsOf(condition: string, fails: boolean): { min?: number; max?: number } | undefined {
  const alternatives = condition
    .split("||")
    .map((part) => part.trim())
    .filter((part) => !NO_DATA.test(part));
  const terms = alternatives.flatMap((part) => part.split("&&").map((term) => term.trim()));
  if (terms.length === 0 || (fails ? terms.length > alternatives.length : alternatives.length > 1)) return undefined;
  const limits: { min?: number; max?: number } = {};
  for (const term of terms) {
    const [, sign, number] = COMPARISON.exec(term) ?? [];
    const bound = Number(number);
    if (!sign || Number.isNaN(bound) || (fails && sign === "==")) return undefined;
    // Belay's limits are inclusive, and a count that fails at 1 must not pass at 1.
    const excluded = sign !== "==" && sign.endsWith("=") === fails;
    const isLeast = sign.startsWith(">") !== fails;
    const edge = excluded ? Number((bound + (isLeast ? 1e-9 : -1e-9)).toFixed(9)) : bound;
    // Every term must be met, so of two on one side the tighter holds.
    if (sign === "==" || isLeast) limits.min = Math.max(edge, limits.min ?? edge);
    if (sign === "==" || !isLeast) limits.max = Math.min(edge, limits.max ?? edge);
  }
  return limits;
}
