import { isEqual, isFields, valueAt } from "../../base/value.ts";
import { align, alignItems, type IndexPair, type MatchKeys } from "../editor/align.ts";

/** Says whether to undo one edit. An edit has the same id each time the same two values are blended. */
export type ShouldUndo = (id: string) => boolean;

const WORD_BREAK = /([\s,"'[\]{}]+)/;

type PartialUndo<Item> = (now: Item, before: Item, undoes: ShouldUndo, id: string) => Item;

function undoInPairs<Item>(
  now: Item[],
  before: Item[],
  pairs: IndexPair[],
  inner: PartialUndo<Item>,
  undoes: ShouldUndo,
  id: string,
): Item[] {
  return pairs.flatMap(([left, right], index) => {
    const [here, present, former] = [`${id}/${index}`, now[left ?? -1] as Item, before[right ?? -1] as Item];
    if (right === undefined) return undoes(here) ? [] : [present];
    if (left === undefined) return undoes(here) ? [former] : [];
    return [inner(present, former, undoes, here)];
  });
}

/** Two edits on one line can be told apart while the line keeps its number of words. */
function undoInLine(now: string, before: string, undoes: ShouldUndo, id: string): string {
  if (now === before) return now;
  const [words, former] = [now.split(WORD_BREAK), before.split(WORD_BREAK)];
  if (words.length !== former.length) return undoes(id) ? before : now;
  return words
    .map((word, index) => (word !== former[index] && undoes(`${id}/${index}`) ? former[index] : word))
    .join("");
}

export function undoInText(now: string, before: string, undoes: ShouldUndo, id: string): string {
  const [lines, former] = [now.split(/(?<=\n)/), before.split(/(?<=\n)/)];
  const marksOf = (line: string): MatchKeys => [line, /^[^:=]*[:=]/.exec(line)?.[0], "line"];
  return undoInPairs(lines, former, align(lines.map(marksOf), former.map(marksOf)), undoInLine, undoes, id).join("");
}

/** A mapping or list that is absent on one side is made of its entries' edits, and goes with the last of them. */
function undoAddedOrRemoved(now: unknown, before: unknown, undoes: ShouldUndo, id: string): unknown {
  const present = now ?? before;
  const size = typeof present === "object" && present !== null ? Object.keys(present).length : 0;
  if (size === 0) return undoes(id) ? before : now;
  const empty = Array.isArray(present) ? [] : {};
  const blended = partialUndo(now ?? empty, before ?? empty, undoes, id);
  if (!isEqual(blended, empty)) return blended;
  return present === now ? before : now;
}

/** The present value with the chosen edits undone. Each smallest difference is an edit, lines of a text too. */
export function partialUndo(now: unknown, before: unknown, undoes: ShouldUndo, id: string): unknown {
  if (isEqual(now, before)) return now;
  if (now === undefined || now === null || before === undefined || before === null)
    return undoAddedOrRemoved(now, before, undoes, id);
  if (Array.isArray(now) && Array.isArray(before))
    return undoInPairs(now, before, alignItems(now, before), partialUndo, undoes, id);
  if (typeof now === "string" && typeof before === "string") return undoInText(now, before, undoes, id);
  if (!isFields(now) || !isFields(before)) return undoes(id) ? before : now;
  const fields = [...new Set([...Object.keys(now), ...Object.keys(before)])].map((key, index) => [
    key,
    partialUndo(valueAt(now, [key]), valueAt(before, [key]), undoes, `${id}/${index}`),
  ]);
  return Object.fromEntries(fields.filter(([, value]) => value !== undefined));
}
