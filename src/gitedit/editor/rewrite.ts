import { deepEqual } from "../../base/digest.ts";
import { type Fields, isFields, itemsOf, valueAt } from "../../base/value.ts";
import { parseDocument, type YamlEntry, type YamlNode } from "../../yaml/nodes.ts";
import { YamlSyntaxError } from "../../yaml/syntax-error.ts";
import { alignItems } from "./align.ts";
import { spliceToInsert, spliceToRemove, spliceToReplace } from "./entries.ts";
import type { WantedValue } from "./format.ts";
import { applySplice, childPosition, type NodePosition, rootPosition, type Splice } from "./position.ts";

const MAX_SPLICES = 2000;
/** The document is parsed again after each splice. This bounds the total work for one rewrite. */
const MAX_REPARSED_CHARACTERS = 64 * 2 ** 20;

const keysOf = (fields: Fields): string[] => Object.keys(fields).filter((key) => fields[key] !== undefined);

function fieldPosition(position: NodePosition | undefined, key: string): NodePosition | undefined {
  const entry = position?.node.entries?.findLast((candidate) => candidate.key === key);
  return position && entry && childPosition(position, entry);
}

/** A new key goes after the key that it followed in the original, or else after the one that it follows in `value`. */
function indexFor(key: string, entries: YamlEntry[], value: Fields, original: NodePosition | undefined): number {
  const order = fieldPosition(original, key) ? (original?.node.entries ?? []).map((entry) => entry.key) : keysOf(value);
  const earlier = order.slice(0, order.indexOf(key)).reverse();
  const indexes = earlier.map((other) => entries.findLastIndex((entry) => entry.key === other));
  return (indexes.find((index) => index >= 0) ?? -1) + 1;
}

function* mappingSplices(position: NodePosition, value: Fields, original: NodePosition | undefined): Generator<Splice> {
  const entries = position.node.entries ?? [];
  const now = position.node.value as Fields;
  for (const key of keysOf(value)) {
    const present = valueAt(now, [key]);
    if (deepEqual(present, value[key])) continue;
    const wanted = { value: value[key], original: fieldPosition(original, key) };
    const field = fieldPosition(position, key);
    if (field && field.node.value === present) yield* splices(field, wanted);
    // A value that comes from a `<<` merge is overridden by a new entry after the merge.
    else
      yield spliceToInsert(
        position,
        present === undefined ? indexFor(key, entries, value, original) : entries.length,
        key,
        wanted,
      );
  }
  for (const key of Object.keys(now).filter((name) => valueAt(value, [name]) === undefined)) {
    const written = entries.findLastIndex((entry) => entry.key === key);
    // A merged key is removed by removing the `<<` entry. Later splices then write out the other merged keys.
    const index = written >= 0 ? written : entries.findLastIndex((entry) => entry.key === undefined);
    yield entries.length > 1 ? spliceToRemove(position, index) : spliceToReplace(position, { value, original });
  }
}

function* listSplices(position: NodePosition, items: unknown[], original: NodePosition | undefined): Generator<Splice> {
  const entries = position.node.entries ?? [];
  const originals = alignItems(itemsOf(original?.node.value), items);
  const wantedAt = (index: number): WantedValue => {
    const entry = original?.node.entries?.[originals.find(([, right]) => right === index)?.[0] ?? -1];
    return { value: items[index], original: original && entry && childPosition(original, entry) };
  };
  const pairs = alignItems(itemsOf(position.node.value), items);
  let passed = 0;
  for (const [left, right] of pairs) {
    if (left !== undefined) passed = left + 1;
    if (right === undefined) continue;
    if (left === undefined) yield spliceToInsert(position, passed, undefined, wantedAt(right));
    else yield* splices(childPosition(position, entries[left] as YamlEntry), wantedAt(right));
  }
  for (const [left, right] of pairs)
    if (left !== undefined && right === undefined) yield spliceToRemove(position, left);
}

/** The smallest splices that each bring a value closer to the wanted one. They are alternatives, so apply only one. */
function* splices(position: NodePosition, wanted: WantedValue): Generator<Splice> {
  const { value, original } = wanted;
  const now = position.node.value;
  if (deepEqual(now, value)) return;
  const hasEntries = (position.node.entries?.length ?? 0) > 0;
  if (hasEntries && isFields(now) && isFields(value) && keysOf(value).length > 0)
    yield* mappingSplices(position, value, original);
  else if (hasEntries && Array.isArray(now) && itemsOf(value).length > 0)
    yield* listSplices(position, itemsOf(value), original);
  else yield spliceToReplace(position, wanted);
}

function tryParse(text: string): YamlNode | undefined {
  try {
    return parseDocument(text);
  } catch (error) {
    if (error instanceof YamlSyntaxError) return undefined;
    throw error;
  }
}

/** Applies the first splice that leaves valid YAML. One that removes an anchor must wait until its aliases are gone. */
function applyNextSplice(position: NodePosition, wanted: WantedValue, seen: Set<string>): NodePosition | undefined {
  for (const splice of splices(position, wanted)) {
    const signature = JSON.stringify([splice, position.source.text.length]);
    if (seen.has(signature)) continue;
    const text = applySplice(position.source.text, splice);
    const node = tryParse(text);
    if (!node) continue;
    seen.add(signature);
    return rootPosition(text, node);
  }
  return undefined;
}

function spliceUntilEqual(start: NodePosition, wanted: WantedValue): string | undefined {
  const seen = new Set<string>();
  let position: NodePosition | undefined = start;
  while (position && seen.size < MAX_SPLICES && seen.size * position.source.text.length < MAX_REPARSED_CHARACTERS) {
    if (deepEqual(position.node.value, wanted.value)) return position.source.text;
    position = applyNextSplice(position, wanted, seen);
  }
  return undefined;
}

/**
 * Changes as little of a document's text as possible to give it the wanted value, or returns undefined if it cannot.
 * The text is parsed after every splice, so that the effect on aliases and merges is observed and not predicted.
 */
export function rewriteDocument(document: NodePosition, wanted: WantedValue): string | undefined {
  return spliceUntilEqual(document, wanted) ?? (wanted.original && spliceUntilEqual(document, { value: wanted.value }));
}
