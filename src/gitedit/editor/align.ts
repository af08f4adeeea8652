// Matches up the items of two versions of a list, as a diff does with lines.
import { canonicalJson } from "../../base/digest.ts";
import { isFields } from "../../base/value.ts";

/** The indexes of one item in two lists. An index is undefined if that list lacks the item. */
export type IndexPair = [left: number | undefined, right: number | undefined];

/** Up to three ways to identify an item, strongest first. Two items match by the first key that they share. */
export type MatchKeys = readonly (string | undefined)[];

/** Above this, only the common start and end of the lists are matched. */
const MAX_COMPARISONS = 4_000_000;
const NAMING_FIELDS = ["name", "key", "path", "mountPath", "containerPort", "port", "host"];

function similarity(a: MatchKeys | undefined, b: MatchKeys | undefined): number {
  const shared = a?.findIndex((key, index) => key !== undefined && key === b?.[index]) ?? -1;
  return shared < 0 ? 0 : 16 ** (2 - shared);
}

function alignMiddle(left: MatchKeys[], right: MatchKeys[], offset: number): IndexPair[] {
  const width = right.length + 1;
  const isSmall = left.length * right.length <= MAX_COMPARISONS;
  const table = new Uint32Array(isSmall ? (left.length + 1) * width : 0);
  const best = (i: number, j: number): number => table[i * width + j] ?? 0;
  for (let i = isSmall ? left.length - 1 : -1; i >= 0; i--) {
    for (let j = right.length - 1; j >= 0; j--) {
      table[i * width + j] = Math.max(
        best(i + 1, j),
        best(i, j + 1),
        best(i + 1, j + 1) + similarity(left[i], right[j]),
      );
    }
  }
  const pairs: IndexPair[] = [];
  for (let i = 0, j = 0; i < left.length || j < right.length; ) {
    const score = similarity(left[i], right[j]);
    if (score > 0 && best(i, j) === best(i + 1, j + 1) + score) pairs.push([offset + i++, offset + j++]);
    else if (j === right.length || (i < left.length && best(i, j) === best(i + 1, j)))
      pairs.push([offset + i++, undefined]);
    else pairs.push([undefined, offset + j++]);
  }
  return pairs;
}

/** Pairs the items of two lists without reordering them, so that the total similarity is highest. */
export function align(left: MatchKeys[], right: MatchKeys[]): IndexPair[] {
  const shorter = Math.min(left.length, right.length);
  let head = 0;
  while (head < shorter && left[head]?.[0] === right[head]?.[0]) head++;
  let tail = 0;
  while (head + tail < shorter && left.at(-1 - tail)?.[0] === right.at(-1 - tail)?.[0]) tail++;
  return [
    ...Array.from({ length: head }, (_, index): IndexPair => [index, index]),
    ...alignMiddle(left.slice(head, left.length - tail), right.slice(head, right.length - tail), head),
    ...Array.from({ length: tail }, (_, index): IndexPair => [left.length - tail + index, right.length - tail + index]),
  ];
}

/** Mappings with different names never match, however similar they are otherwise. */
function matchKeysOf(item: unknown): MatchKeys {
  const field = isFields(item) ? NAMING_FIELDS.find((name) => item[name] !== undefined) : undefined;
  if (isFields(item) && field) return [canonicalJson(item), `${field}=${canonicalJson(item[field])}`];
  const flag = typeof item === "string" ? /^[^=:]+[=:]/.exec(item)?.[0] : undefined;
  return [canonicalJson(item), flag, isFields(item) ? "mapping" : Array.isArray(item) ? "list" : "scalar"];
}

export function alignItems(left: readonly unknown[], right: readonly unknown[]): IndexPair[] {
  return align(left.map(matchKeysOf), right.map(matchKeysOf));
}
