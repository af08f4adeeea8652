// The text edits that replace, remove or insert one entry of a mapping or list.
import type { YamlEntry } from "../../yaml/nodes.ts";
import { toJson, toYaml } from "../../yaml/print.ts";
import { formatBlockEntry, formatFlowEntry, formatValueInPlace, reusableOriginal, type WantedValue } from "./format.ts";
import {
  columnOf,
  type DocumentText,
  endOfLine,
  gapBefore,
  LINE_END,
  type NodePosition,
  type Splice,
  shiftLine,
  startOfLine,
  startOfNextLine,
} from "./position.ts";

function spansLines({ node }: NodePosition): boolean {
  return node.style === "block" || node.style === "literal" || node.style === "folded";
}

/** The comment at the end of an entry's first line, with the spaces before it. */
function commentOn(position: NodePosition): string {
  const { source, node, entry } = position;
  if (!spansLines(position)) return source.text.slice(node.end, endOfLine(source.text, node.end));
  const start = entry?.start ?? node.start;
  const stop = endOfLine(source.text, start);
  const head = source.text.slice(start, node.style === "block" ? Math.min(stop, node.start) : stop);
  return /[ \t]+#.*/.exec(head)?.[0] ?? "";
}

/** Replaces a value. A comment at the end of its line stays on the line where the value starts. */
export function spliceToReplace(position: NodePosition, wanted: WantedValue): Splice {
  const { source, node, entry, inFlow } = position;
  const inPlace = formatValueInPlace(position, wanted);
  if (inPlace !== undefined) return { start: node.start, end: node.end, text: inPlace };
  if (!entry) {
    const isBlock = typeof wanted.value === "object" && wanted.value !== null && !source.isJson;
    const text = isBlock
      ? toYaml(wanted.value as object)
          .trimEnd()
          .replaceAll("\n", source.lineEnd)
      : toJson(wanted.value);
    return { start: node.start, end: node.end, text };
  }
  if (inFlow) return { start: entry.start, end: node.end, text: formatFlowEntry(entry.key, wanted, source) };
  const end = endOfLine(source.text, node.end);
  const comment = commentOn(position);
  const column = columnOf(source.text, entry.start);
  const original = reusableOriginal(wanted, source, false);
  const text = formatBlockEntry(entry.key, wanted, source, column, original && spansLines(original));
  if (original && !spansLines(original)) return { start: entry.start, end, text: text + comment };
  const first = endOfLine(text, 0);
  const head = comment ? text.slice(0, first - (original ? commentOn(original).length : 0)) : text.slice(0, first);
  return { start: entry.start, end, text: head + comment + text.slice(first) };
}

function spliceToRemoveInFlow(text: string, entries: YamlEntry[], index: number): Splice {
  const { start, node } = entries[index] as YamlEntry;
  const before = entries[index - 1];
  const isLast = index === entries.length - 1;
  if (before && isLast && !text.slice(before.node.end, start).includes("#")) {
    return { start: before.node.end, end: node.end, text: "" };
  }
  const comma = isLast ? /\s*,/y : /\s*,\s*/y;
  comma.lastIndex = node.end;
  const end = comma.test(text) ? comma.lastIndex : node.end;
  return { start: isLast ? start - gapBefore(text, start).length : start, end, text: "" };
}

/** Removes an entry and the comment on its line. The entry must not be the only one. */
export function spliceToRemove({ source: { text }, node }: NodePosition, index: number): Splice {
  const entries = node.entries ?? [];
  if (node.style === "flow") return spliceToRemoveInFlow(text, entries, index);
  const entry = entries[index] as YamlEntry;
  const start = startOfLine(text, entry.start);
  const end = startOfNextLine(text, entry.node.end);
  if (text.slice(start, entry.start).trim() !== "") {
    // The entry shares its line with a list's dash, so the next entry moves up behind the dash.
    return { start: entry.start, end: end + text.slice(end).search(/\S/), text: "" };
  }
  const endsFile = end === endOfLine(text, entry.node.end);
  return { start: endsFile ? text.slice(0, start).replace(/\r?\n$|\r$/, "").length : start, end, text: "" };
}

/** The whitespace to put after a comma. If the collection has one entry, the rest of the document decides. */
function flowGap({ text, isJson }: DocumentText, entries: YamlEntry[]): string {
  const gap = gapBefore(text, (entries.at(-1) as YamlEntry).start);
  if (entries.length > 1 || LINE_END.test(gap)) return gap;
  return isJson && !/": /.test(text) ? "" : " ";
}

function spliceToInsertInFlow({ source, node }: NodePosition, index: number, written: string): Splice {
  const entries = node.entries ?? [];
  const last = entries.at(-1) as YamlEntry;
  const gap = flowGap(source, entries);
  const next = entries[index];
  if (next) return { start: next.start, end: next.start, text: `${written},${gap}` };
  return { start: last.node.end, end: last.node.end, text: `,${gap}${written}` };
}

/** The comment lines just above the original entry: `kept` if the document still has them, or else `lost`. */
function commentsAboveOriginal(
  { original }: WantedValue,
  { source }: NodePosition,
): { lost: string[]; kept: string[] } {
  const comments: string[] = [];
  const text = original?.source.text ?? "";
  const start = original?.entry ? startOfLine(text, original.entry.start) : 0;
  const lines =
    text.slice(start, original?.entry?.start ?? 0).trim() === ""
      ? text.slice(0, start).split(LINE_END).slice(0, -1)
      : [];
  while (lines.at(-1)?.trim().startsWith("#")) comments.unshift((lines.pop() as string).trim());
  const isKept = comments.some((comment) => source.text.includes(comment));
  return isKept ? { lost: [], kept: comments } : { lost: comments, kept: [] };
}

/** Adds an entry before the one at `index`, or at the end. The collection must not be empty. */
export function spliceToInsert(
  position: NodePosition,
  index: number,
  key: string | undefined,
  wanted: WantedValue,
): Splice {
  const { source, node } = position;
  const { text, lineEnd } = source;
  if (node.style === "flow") return spliceToInsertInFlow(position, index, formatFlowEntry(key, wanted, source));
  const entries = node.entries ?? [];
  const first = entries[0] as YamlEntry;
  const column = columnOf(text, first.start);
  const { lost, kept } = commentsAboveOriginal(wanted, position);
  const lines = [...lost, formatBlockEntry(key, wanted, source, column, true)];
  const before = entries[index - 1];
  if (!before) {
    return {
      start: first.start,
      end: first.start,
      text: lines.map((line) => line + lineEnd + " ".repeat(column)).join(""),
    };
  }
  let at = endOfLine(text, before.node.end);
  for (const comment of kept) {
    const stop = endOfLine(text, startOfNextLine(text, at));
    if (text.slice(at, stop).trim() === comment) at = stop;
  }
  return { start: at, end: at, text: lines.map((line) => lineEnd + shiftLine(line, column)).join("") };
}
