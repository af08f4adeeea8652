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

/** The comment that is about an entry as a whole, with the spaces before it. */
function commentOn(site: NodePosition): string {
  const { page, node, entry } = site;
  if (!spansLines(site)) return page.text.slice(node.end, endOfLine(page.text, node.end));
  const start = entry?.start ?? node.start;
  const stop = endOfLine(page.text, start);
  const head = page.text.slice(start, node.style === "block" ? Math.min(stop, node.start) : stop);
  return /[ \t]+#.*/.exec(head)?.[0] ?? "";
}

/** Gives a value other text. A comment at the end of its line stays on the line where it starts. */
export function spliceToReplace(site: NodePosition, wanted: WantedValue): Splice {
  const { page, node, entry, inFlow } = site;
  const inPlace = formatValueInPlace(site, wanted);
  if (inPlace !== undefined) return { start: node.start, end: node.end, text: inPlace };
  if (!entry) {
    const isBlock = typeof wanted.value === "object" && wanted.value !== null && !page.isJson;
    const text = isBlock
      ? toYaml(wanted.value as object)
          .trimEnd()
          .replaceAll("\n", page.lineEnd)
      : toJson(wanted.value);
    return { start: node.start, end: node.end, text };
  }
  if (inFlow) return { start: entry.start, end: node.end, text: formatFlowEntry(entry.key, wanted, page) };
  const end = endOfLine(page.text, node.end);
  const comment = commentOn(site);
  const column = columnOf(page.text, entry.start);
  const donor = reusableOriginal(wanted, page, false);
  const text = formatBlockEntry(entry.key, wanted, page, column, donor && spansLines(donor));
  if (donor && !spansLines(donor)) return { start: entry.start, end, text: text + comment };
  const first = endOfLine(text, 0);
  const head = comment ? text.slice(0, first - (donor ? commentOn(donor).length : 0)) : text.slice(0, first);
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

/** Takes out an entry that is not the only one, with the comment on its own line and no other. */
export function spliceToRemove({ page: { text }, node }: NodePosition, index: number): Splice {
  const entries = node.entries ?? [];
  if (node.style === "flow") return spliceToRemoveInFlow(text, entries, index);
  const entry = entries[index] as YamlEntry;
  const start = startOfLine(text, entry.start);
  const end = startOfNextLine(text, entry.node.end);
  if (text.slice(start, entry.start).trim() !== "") {
    // It shares its line with a dash, which must lead whatever comes next.
    return { start: entry.start, end: end + text.slice(end).search(/\S/), text: "" };
  }
  const endsFile = end === endOfLine(text, entry.node.end);
  return { start: endsFile ? text.slice(0, start).replace(/\r?\n$|\r$/, "").length : start, end, text: "" };
}

/** What follows a comma here. With a single entry to go by, the rest of the page decides. */
function flowGap({ text, isJson }: DocumentText, entries: YamlEntry[]): string {
  const gap = gapBefore(text, (entries.at(-1) as YamlEntry).start);
  if (entries.length > 1 || LINE_END.test(gap)) return gap;
  return isJson && !/": /.test(text) ? "" : " ";
}

function spliceToInsertInFlow({ page, node }: NodePosition, index: number, written: string): Splice {
  const entries = node.entries ?? [];
  const last = entries.at(-1) as YamlEntry;
  const gap = flowGap(page, entries);
  const next = entries[index];
  if (next) return { start: next.start, end: next.start, text: `${written},${gap}` };
  return { start: last.node.end, end: last.node.end, text: `,${gap}${written}` };
}

/** The comment lines just above the donor's entry: lost along with it, or still on the page. */
function donorComments({ donor }: WantedValue, { page }: NodePosition): { lost: string[]; kept: string[] } {
  const comments: string[] = [];
  const text = donor?.page.text ?? "";
  const start = donor?.entry ? startOfLine(text, donor.entry.start) : 0;
  const lines =
    text.slice(start, donor?.entry?.start ?? 0).trim() === "" ? text.slice(0, start).split(LINE_END).slice(0, -1) : [];
  while (lines.at(-1)?.trim().startsWith("#")) comments.unshift((lines.pop() as string).trim());
  const isKept = comments.some((comment) => page.text.includes(comment));
  return isKept ? { lost: [], kept: comments } : { lost: comments, kept: [] };
}

/** Adds an entry before the one at `index`, or at the end, in a collection that has some. */
export function spliceToInsert(
  site: NodePosition,
  index: number,
  key: string | undefined,
  wanted: WantedValue,
): Splice {
  const { page, node } = site;
  const { text, lineEnd } = page;
  if (node.style === "flow") return spliceToInsertInFlow(site, index, formatFlowEntry(key, wanted, page));
  const entries = node.entries ?? [];
  const first = entries[0] as YamlEntry;
  const column = columnOf(text, first.start);
  const { lost, kept } = donorComments(wanted, site);
  const lines = [...lost, formatBlockEntry(key, wanted, page, column, true)];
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
