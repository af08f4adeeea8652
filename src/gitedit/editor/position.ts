import type { YamlEntry, YamlNode } from "../../yaml/nodes.ts";
import { isJson } from "../../yaml/stream.ts";

/** The text of one document, and how it is written. */
export interface DocumentText {
  text: string;
  lineEnd: string;
  isJson: boolean;
}

/** A node, with the document and the entry that it is written in. */
export interface NodePosition {
  source: DocumentText;
  node: YamlNode;
  /** Absent at the root. */
  entry?: YamlEntry;
  /** Whether the node is inside `[]` or `{}`. */
  inFlow: boolean;
}

/** Replaces the text from `start` up to `end`. */
export interface Splice {
  start: number;
  end: number;
  text: string;
}

export const LINE_END = /\r\n?|\n/;

export function lineEndingOf(text: string): string {
  return LINE_END.exec(text)?.[0] ?? "\n";
}

export function rootPosition(text: string, node: YamlNode): NodePosition {
  return { source: { text, lineEnd: lineEndingOf(text), isJson: isJson(text) }, node, inFlow: false };
}

export function childPosition({ source, node }: NodePosition, entry: YamlEntry): NodePosition {
  return { source, node: entry.node, entry, inFlow: node.style === "flow" };
}

export function startOfLine(text: string, offset: number): number {
  let at = offset;
  while (at > 0 && text[at - 1] !== "\n" && text[at - 1] !== "\r") at--;
  return at;
}

/** The offset just before the line ending. */
export function endOfLine(text: string, offset: number): number {
  let at = offset;
  while (at < text.length && text[at] !== "\n" && text[at] !== "\r") at++;
  return at;
}

export function startOfNextLine(text: string, offset: number): number {
  const stop = endOfLine(text, offset);
  return Math.min(text.length, stop + (text.startsWith("\r\n", stop) ? 2 : 1));
}

export function columnOf(text: string, offset: number): number {
  return offset - startOfLine(text, offset);
}

/** The whitespace that ends at an offset. */
export function gapBefore(text: string, offset: number): string {
  let at = offset;
  while (/[ \t\r\n]/.test(text[at - 1] ?? "")) at--;
  return text.slice(at, offset);
}

export function shiftLine(line: string, columns: number): string {
  if (columns >= 0) return line && " ".repeat(columns) + line;
  return line.replace(new RegExp(`^ {0,${-columns}}`), "");
}

export function applySplice(text: string, splice: Splice): string {
  return text.slice(0, splice.start) + splice.text + text.slice(splice.end);
}
