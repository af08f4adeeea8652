/** The Damerau-Levenshtein distance, in which swapping two adjacent characters counts as one edit. */
function editDistance(a: string, b: string): number {
  let before: number[] = [];
  let previous = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const swapped = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? before[j - 2] : undefined;
      const replaced = (previous[j - 1] ?? 0) + (a[i - 1] === b[j - 1] ? 0 : 1);
      row.push(Math.min(replaced, (previous[j] ?? 0) + 1, (row[j - 1] ?? 0) + 1, (swapped ?? Infinity) + 1));
    }
    [before, previous] = [previous, row];
  }
  return previous[b.length] ?? 0;
}

/** The known name that `given` is most likely a typo of, if any is close. */
export function closestMatch(given: string, known: Iterable<string>): string | undefined {
  const typed = given.toLowerCase().slice(0, 100);
  let best: { name: string; edits: number } | undefined;
  for (const name of known) {
    const candidate = name.toLowerCase();
    const edits = editDistance(typed, candidate);
    const isPrefix =
      Math.min(typed.length, candidate.length) >= 3 && (candidate.startsWith(typed) || typed.startsWith(candidate));
    const close = isPrefix || edits <= Math.max(1, Math.floor(candidate.length / 3));
    if (close && (!best || edits < best.edits)) best = { name, edits };
  }
  return best?.name;
}

/** The remedy for an unknown name: a suggestion if a known name is close, and else `otherwise`. */
export function didYouMean(
  given: string,
  known: readonly string[],
  otherwise = `Use one of ${known.join(", ")}.`,
): string {
  const near = closestMatch(given, known);
  return near ? `Did you mean "${near}"?` : otherwise;
}
