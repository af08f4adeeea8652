// Splits the difference between two versions of a value into single edits, and undoes any chosen subset of them.

import { deepEqual } from "../../base/digest.ts";
import { isFields, valueAt } from "../../base/value.ts";
import { align, alignItems, type IndexPair, type MatchKeys } from "../editor/align.ts";

/** Says whether to undo one edit. An edit has the same id each time that the same two values are compared. */
export type ShouldUndo = (id: string) => boolean;

const WORD_BREAK = /([\s,"'[\]{}]+)/;

type PartialUndo<Item> = (now: Item, before: Item, shouldUndo: ShouldUndo, id: string) => Item;

function undoInPairs<Item>(
  now: Item[],
  before: Item[],
  pairs: IndexPair[],
  inner: PartialUndo<Item>,
  shouldUndo: ShouldUndo,
  id: string,
): Item[] {
  return pairs.flatMap(([left, right], index) => {
    const [here, present, former] = [`${id}/${index}`, now[left ?? -1] as Item, before[right ?? -1] as Item];
    if (right === undefined) return shouldUndo(here) ? [] : [present];
    if (left === undefined) return shouldUndo(here) ? [former] : [];
    return [inner(present, former, shouldUndo, here)];
  });
}

/** Each changed word is an edit of its own, as long as the line keeps its number of words. */
function undoInLine(now: string, before: string, shouldUndo: ShouldUndo, id: string): string {
  if (now === before) return now;
  const [words, former] = [now.split(WORD_BREAK), before.split(WORD_BREAK)];
  if (words.length !== former.length) return shouldUndo(id) ? before : now;
  return words
    .map((word, index) => (word !== former[index] && shouldUndo(`${id}/${index}`) ? former[index] : word))
    .join("");
}

export function undoInText(now: string, before: string, shouldUndo: ShouldUndo, id: string): string {
  const [lines, former] = [now.split(/(?<=\n)/), before.split(/(?<=\n)/)];
  const matchKeysOf = (line: string): MatchKeys => [line, /^[^:=]*[:=]/.exec(line)?.[0], "line"];
  return undoInPairs(
    lines,
    former,
    align(lines.map(matchKeysOf), former.map(matchKeysOf)),
    undoInLine,
    shouldUndo,
    id,
  ).join("");
}

/** An added or removed mapping or list has one edit for each entry. An added one disappears with its last entry. */
function undoAddedOrRemoved(now: unknown, before: unknown, shouldUndo: ShouldUndo, id: string): unknown {
  const present = now ?? before;
  const size = typeof present === "object" && present !== null ? Object.keys(present).length : 0;
  if (size === 0) return shouldUndo(id) ? before : now;
  const empty = Array.isArray(present) ? [] : {};
  const undone = partialUndo(now ?? empty, before ?? empty, shouldUndo, id);
  if (!deepEqual(undone, empty)) return undone;
  return present === now ? before : now;
}

/** The current value with the chosen edits undone. Each differing field, item, line or word is one edit. */
export function partialUndo(now: unknown, before: unknown, shouldUndo: ShouldUndo, id: string): unknown {
  if (deepEqual(now, before)) return now;
  if (now === undefined || now === null || before === undefined || before === null)
    return undoAddedOrRemoved(now, before, shouldUndo, id);
  if (Array.isArray(now) && Array.isArray(before))
    return undoInPairs(now, before, alignItems(now, before), partialUndo, shouldUndo, id);
  if (typeof now === "string" && typeof before === "string") return undoInText(now, before, shouldUndo, id);
  if (!isFields(now) || !isFields(before)) return shouldUndo(id) ? before : now;
  const fields = [...new Set([...Object.keys(now), ...Object.keys(before)])].map((key, index) => [
    key,
    partialUndo(valueAt(now, [key]), valueAt(before, [key]), shouldUndo, `${id}/${index}`),
  ]);
  return Object.fromEntries(fields.filter(([, value]) => value !== undefined));
}
