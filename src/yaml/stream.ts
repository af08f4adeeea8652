import { YamlSyntaxError } from "./syntax-error.ts";

/** The part of a file that holds one document, without the `---` lines around it. */
export interface DocumentSpan {
  start: number;
  end: number;
}

const SEPARATOR = /(?<=^|[\r\n])\uFEFF?---([^\r\n]*)(?:\r\n?|\n|$)/g;

/** Where the JSON object that starts at `start` ends, if one does. */
function endOfJson(text: string, start: number): number | undefined {
  let depth = 0;
  let inString = false;
  for (let at = start; at < text.length; at++) {
    const character = text[at];
    if (inString && character === "\\") at++;
    else if (character === '"') inString = !inString;
    else if (!inString && character === "{") depth++;
    else if (!inString && character === "}" && --depth === 0)
      return isJson(text.slice(start, at + 1)) ? at + 1 : undefined;
  }
  return undefined;
}

export function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

function jsonSpans(text: string): DocumentSpan[] {
  const spans: DocumentSpan[] = [];
  const opening = /\s*\{/y;
  while (opening.test(text)) {
    const end = endOfJson(text, opening.lastIndex - 1);
    if (end === undefined) break;
    spans.push({ start: spans.at(-1)?.end ?? 0, end });
    opening.lastIndex = end;
  }
  return spans;
}

/** Splits a file as kubectl does, whatever its extension: first into consecutive JSON objects, then at `---` lines. */
export function splitDocuments(text: string): DocumentSpan[] {
  const spans = jsonSpans(text);
  const from = spans.at(-1)?.end ?? 0;
  if (!text.includes("---", from)) return [...spans, { start: from, end: text.length }];
  let start = from;
  for (const { 0: line, 1: rest = "", index } of text.slice(from).matchAll(SEPARATOR)) {
    if (!/^\s*(#|$)/.test(rest)) {
      throw new YamlSyntaxError(
        "kubectl allows only a comment after ---",
        from + index,
        "Move the rest to the next line.",
      );
    }
    spans.push({ start, end: from + index });
    start = from + index + line.length;
  }
  return [...spans, { start, end: text.length }];
}

/** Returns a function that gives the line of an offset, counting from 1. The text is scanned only as far as needed. */
export function lineFinder(text: string): (offset: number) => number {
  const starts = [0];
  const lineEnd = /\r\n?|\n/g;
  let isAtEnd = false;
  return (offset) => {
    while (!isAtEnd && (starts.at(-1) ?? 0) < offset) {
      isAtEnd = !lineEnd.test(text);
      if (!isAtEnd) starts.push(lineEnd.lastIndex);
    }
    let [low, high] = [0, starts.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if ((starts[middle] ?? 0) <= offset) low = middle;
      else high = middle;
    }
    return low + 1;
  };
}
