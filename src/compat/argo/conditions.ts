// Converts an Argo metric's success or failure condition into `min` and `max`, if it is a simple comparison.

const COMPARISON =
  /^(?:as(?:Float|Int)\()?(?:default\()?result(?:\[0\]|\.\w+)?(?:,\s*[\d.]+\))?\)?\s*(<=?|>=?|==)\s*(-?[\d.]+)$/;
const NO_DATA = /^(isNaN\(result(\[0\])?\)|len\(result\)\s*==\s*0)$/;

/** Returns undefined if limits cannot express the condition. `fails` is true for a failure condition. */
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
    // Belay's limits are inclusive. A bound that must not pass is moved inwards slightly, so that `>= 1` still fails at
    // 1.
    const excluded = sign !== "==" && sign.endsWith("=") === fails;
    const isLowerBound = sign.startsWith(">") !== fails;
    const edge = excluded ? Number((bound + (isLowerBound ? 1e-9 : -1e-9)).toFixed(9)) : bound;
    // Every term must be met, so the tighter of two bounds on the same side applies.
    if (sign === "==" || isLowerBound) limits.min = Math.max(edge, limits.min ?? edge);
    if (sign === "==" || !isLowerBound) limits.max = Math.min(edge, limits.max ?? edge);
  }
  return limits;
}
