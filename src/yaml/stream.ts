import { fitsOneDocument, formatCount } from "./budget.ts";
import { LIMITS } from "./limits.ts";
import { YamlLimitError, YamlSyntaxError } from "./syntax-error.ts";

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
    else if (!inString && character === "}" && --depth === 0) {
      const object = text.slice(start, at + 1);
      // An object over the limit is rejected later, so it need not be parsed here.
      return !fitsOneDocument(object) || isJson(object) ? at + 1 : undefined;
    }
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

function addSpan(spans: DocumentSpan[], start: number, end: number): void {
  if (spans.push({ start, end }) <= LIMITS.fileDocuments) return;
  throw tooManyDocuments();
}

export function tooManyDocuments(): YamlLimitError {
  return new YamlLimitError(`the file has over ${formatCount(LIMITS.fileDocuments)} documents`);
}

function jsonSpans(text: string): DocumentSpan[] {
  const spans: DocumentSpan[] = [];
  const opening = /\s*\{/y;
  while (opening.test(text)) {
    const end = endOfJson(text, opening.lastIndex - 1);
    if (end === undefined) break;
    addSpan(spans, spans.at(-1)?.end ?? 0, end);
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
    addSpan(spans, start, from + index);
    start = from + index + line.length;
  }
  return [...spans, { start, end: text.length }];
}

function endsLine(text: string, at: number): boolean {
  return text[at] === "\n" || (text[at] === "\r" && text[at + 1] !== "\n");
}

/** Returns a function that gives the line of an offset, counting from 1. It scans from the offset of its last call. */
export function lineFinder(text: string): (offset: number) => number {
  let [at, line] = [0, 1];
  return (offset) => {
    for (; at < offset; at++) if (endsLine(text, at)) line++;
    for (; at > offset; at--) if (endsLine(text, at - 1)) line--;
    return line;
  };
}
