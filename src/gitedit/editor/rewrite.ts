import { type Fields, isEqual, isFields, itemsOf, valueAt } from "../../base/value.ts";
import { parseDocument, type YamlEntry, type YamlNode } from "../../yaml/nodes.ts";
import { YamlSyntaxError } from "../../yaml/syntax-error.ts";
import { alignItems } from "./align.ts";
import { spliceToInsert, spliceToRemove, spliceToReplace } from "./entries.ts";
import type { WantedValue } from "./format.ts";
import { applySplice, childPosition, type NodePosition, rootPosition, type Splice } from "./position.ts";

const MAX_SPLICES = 2000;
/** Each splice costs a parse of the document. This bounds the characters parsed for one rewrite. */
const MAX_REPARSED_CHARACTERS = 64 * 2 ** 20;

const keysOf = (fields: Fields): string[] => Object.keys(fields).filter((key) => fields[key] !== undefined);

function fieldPosition(site: NodePosition | undefined, key: string): NodePosition | undefined {
  const entry = site?.node.entries?.findLast((candidate) => candidate.key === key);
  return site && entry && childPosition(site, entry);
}

/** A new key goes after the one that it followed in the donor, or else follows in what is wanted. */
function indexFor(key: string, entries: YamlEntry[], value: Fields, donor: NodePosition | undefined): number {
  const order = fieldPosition(donor, key) ? (donor?.node.entries ?? []).map((entry) => entry.key) : keysOf(value);
  const earlier = order.slice(0, order.indexOf(key)).reverse();
  const indexes = earlier.map((other) => entries.findLastIndex((entry) => entry.key === other));
  return (indexes.find((index) => index >= 0) ?? -1) + 1;
}

function* mappingSplices(site: NodePosition, value: Fields, donor: NodePosition | undefined): Generator<Splice> {
  const entries = site.node.entries ?? [];
  const now = site.node.value as Fields;
  for (const key of keysOf(value)) {
    const present = valueAt(now, [key]);
    if (isEqual(present, value[key])) continue;
    const wanted = { value: value[key], donor: fieldPosition(donor, key) };
    const field = fieldPosition(site, key);
    if (field && field.node.value === present) yield* splices(field, wanted);
    // A value that comes from a merge is overridden after it.
    else
      yield spliceToInsert(
        site,
        present === undefined ? indexFor(key, entries, value, donor) : entries.length,
        key,
        wanted,
      );
  }
  for (const key of Object.keys(now).filter((name) => valueAt(value, [name]) === undefined)) {
    const written = entries.findLastIndex((entry) => entry.key === key);
    // A key from a merge goes with the merge, and the others that it gave are then written out.
    const index = written >= 0 ? written : entries.findLastIndex((entry) => entry.key === undefined);
    yield entries.length > 1 ? spliceToRemove(site, index) : spliceToReplace(site, { value, donor });
  }
}

function* listSplices(site: NodePosition, items: unknown[], donor: NodePosition | undefined): Generator<Splice> {
  const entries = site.node.entries ?? [];
  const donors = alignItems(itemsOf(donor?.node.value), items);
  const wantedAt = (index: number): WantedValue => {
    const entry = donor?.node.entries?.[donors.find(([, right]) => right === index)?.[0] ?? -1];
    return { value: items[index], donor: donor && entry && childPosition(donor, entry) };
  };
  const pairs = alignItems(itemsOf(site.node.value), items);
  let passed = 0;
  for (const [left, right] of pairs) {
    if (left !== undefined) passed = left + 1;
    if (right === undefined) continue;
    if (left === undefined) yield spliceToInsert(site, passed, undefined, wantedAt(right));
    else yield* splices(childPosition(site, entries[left] as YamlEntry), wantedAt(right));
  }
  for (const [left, right] of pairs) if (left !== undefined && right === undefined) yield spliceToRemove(site, left);
}

/** The smallest splices that each bring a value nearer to what is wanted. They are alternatives: apply one. */
function* splices(site: NodePosition, wanted: WantedValue): Generator<Splice> {
  const { value, donor } = wanted;
  const now = site.node.value;
  if (isEqual(now, value)) return;
  const hasEntries = (site.node.entries?.length ?? 0) > 0;
  if (hasEntries && isFields(now) && isFields(value) && keysOf(value).length > 0)
    yield* mappingSplices(site, value, donor);
  else if (hasEntries && Array.isArray(now) && itemsOf(value).length > 0)
    yield* listSplices(site, itemsOf(value), donor);
  else yield spliceToReplace(site, wanted);
}

function tryParse(text: string): YamlNode | undefined {
  try {
    return parseDocument(text);
  } catch (error) {
    if (error instanceof YamlSyntaxError) return undefined;
    throw error;
  }
}

/** The first splice that leaves valid YAML. One that takes away an anchor must wait until its aliases have gone. */
function applyNextSplice(site: NodePosition, wanted: WantedValue, seen: Set<string>): NodePosition | undefined {
  for (const splice of splices(site, wanted)) {
    const signature = JSON.stringify([splice, site.page.text.length]);
    if (seen.has(signature)) continue;
    const text = applySplice(site.page.text, splice);
    const node = tryParse(text);
    if (!node) continue;
    seen.add(signature);
    return rootPosition(text, node);
  }
  return undefined;
}

function spliceUntilEqual(start: NodePosition, wanted: WantedValue): string | undefined {
  const seen = new Set<string>();
  let site: NodePosition | undefined = start;
  while (site && seen.size < MAX_SPLICES && seen.size * site.page.text.length < MAX_REPARSED_CHARACTERS) {
    if (isEqual(site.node.value, wanted.value)) return site.page.text;
    site = applyNextSplice(site, wanted, seen);
  }
  return undefined;
}

/**
 * Changes as little of a document's text as it can so that it reads as the wanted value, or gives undefined.
 * It splices and parses in turn, so an edit's effect on aliases and merges is seen rather than predicted.
 */
export function rewriteDocument(document: NodePosition, wanted: WantedValue): string | undefined {
  return spliceUntilEqual(document, wanted) ?? (wanted.donor && spliceUntilEqual(document, { value: wanted.value }));
}
