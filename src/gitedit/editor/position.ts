import type { YamlEntry, YamlNode } from "../../yaml/nodes.ts";
import { isJson } from "../../yaml/stream.ts";

/** The text of one document, and how it is written. */
export interface DocumentText {
  text: string;
  lineEnd: string;
  isJson: boolean;
}

/** A value in its place. */
export interface NodePosition {
  page: DocumentText;
  node: YamlNode;
  /** Absent at the root. */
  entry?: YamlEntry;
  /** Whether it stands between brackets. */
  inFlow: boolean;
}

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
  return { page: { text, lineEnd: lineEndingOf(text), isJson: isJson(text) }, node, inFlow: false };
}

export function childPosition({ page, node }: NodePosition, entry: YamlEntry): NodePosition {
  return { page, node: entry.node, entry, inFlow: node.style === "flow" };
}

export function startOfLine(text: string, offset: number): number {
  let at = offset;
  while (at > 0 && text[at - 1] !== "\n" && text[at - 1] !== "\r") at--;
  return at;
}

/** Before the line end. */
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
