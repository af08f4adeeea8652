import { type Finding, Problem, type SourceLocation } from "../base/problem.ts";
import { fieldsOf, formatPath, isFields, type ValuePath } from "../base/value.ts";
import { type DecodedText, decode, SAVE_AS_UTF8 } from "./encoding.ts";
import { LIMITS } from "./limits.ts";
import { parseDocument, type YamlNode } from "./nodes.ts";
import { parseSimple } from "./simple.ts";
import { lineFinder, splitDocuments } from "./stream.ts";
import { YamlSyntaxError } from "./syntax-error.ts";

/** One document of a file, or one item of a `List`. */
export interface ParsedDocument {
  value: unknown;
  at: SourceLocation;
  /** The line of each field, by `formatPath`. Only for documents that were asked to keep them. */
  lines?: ReadonlyMap<string, number>;
  /** The values that were decrypted, or made from one that was. */
  decrypted?: readonly ValuePath[];
}

export interface ParsedFile {
  documents: ParsedDocument[];
  findings: Finding[];
}

export interface ParseOptions {
  keepLines?(value: unknown): boolean;
  /** Whether a document with `items` stands for its items, as in a manifest. True by default. */
  lists?: boolean;
  /** Applied to each document first. */
  transform?(value: unknown): unknown;
}

/** The place of a field, or of the nearest field around it that is written. */
export function placeOf({ at, lines }: Pick<ParsedDocument, "at" | "lines">, path: ValuePath): SourceLocation {
  for (let length = path.length; length > 0; length--) {
    const line = lines?.get(formatPath(path.slice(0, length)));
    if (line !== undefined) return { file: at.file, line };
  }
  return at;
}

function* fieldOffsets(node: YamlNode, path: ValuePath): Generator<[string, number]> {
  for (const [index, entry] of (node.entries ?? []).entries()) {
    const inner = [...path, entry.key ?? index];
    yield [formatPath(inner), entry.start];
    yield* fieldOffsets(entry.node, inner);
  }
}

export interface DocumentMember {
  value: unknown;
  node: YamlNode;
  /** From the document's root. */
  path: ValuePath;
}

/** What a document stands for: itself, or with `items`, each item. Items of a typed list take their kind from it. */
export function membersOf(node: YamlNode, value = node.value, path: ValuePath = []): DocumentMember[] {
  const { apiVersion, kind, items, sops } = fieldsOf(value);
  const isList = typeof kind === "string" && (Array.isArray(items) || (items === null && kind.endsWith("List")));
  if (!isList || sops) return [{ value, node, path }];
  const written = node.entries?.findLast(({ key }) => key === "items")?.node.entries;
  return (items ?? []).flatMap((item, index) => {
    const isBare = isFields(item) && !item.kind && !item.apiVersion;
    const typed = isBare ? { apiVersion, kind: kind.replace(/List$/, ""), ...item } : item;
    return membersOf(written?.[index]?.node ?? node, typed, [...path, "items", index]);
  });
}

/** kubectl would put U+FFFD in place of such bytes. In a comment they do no harm. */
function rejectNonUtf8Values(node: YamlNode): void {
  const isUnknown = (value: unknown): boolean => typeof value === "string" && /[\x80-\xff]/.test(value);
  const fault = (offset: number): YamlSyntaxError => new YamlSyntaxError("a value is not UTF-8", offset, SAVE_AS_UTF8);
  if (isUnknown(node.value)) throw fault(node.start);
  for (const entry of node.entries ?? []) {
    if (isUnknown(entry.key)) throw fault(entry.start);
    rejectNonUtf8Values(entry.node);
  }
}

function parseText(file: string, { text, encoding }: DecodedText, options: ParseOptions): ParsedFile {
  const { keepLines, lists = true, transform } = options;
  const lineOf = lineFinder(text);
  const parsed: ParsedFile = { documents: [], findings: [] };
  const attempt = (base: number, parse: () => void): void => {
    try {
      parse();
    } catch (error) {
      if (!(error instanceof YamlSyntaxError)) throw error;
      // Some of a code page's letters and quotes read as control characters.
      const misread = encoding === "legacy" && error.message.includes("non-printable");
      const { message, remedy, offset } = misread
        ? new YamlSyntaxError("the text is not UTF-8", error.offset, SAVE_AS_UTF8)
        : error;
      parsed.findings.push({ severity: "error", message, remedy, at: { file, line: lineOf(base + offset) } });
    }
  };
  const add = (base: number, { value, node }: Omit<DocumentMember, "path">): void => {
    // A slice of a string keeps the whole string alive. The copy lets the file's text go, and parts aliased values.
    const copy: unknown = JSON.parse(JSON.stringify(value));
    const document: ParsedDocument = { value: copy, at: { file, line: lineOf(base + node.start) } };
    if (keepLines?.(value)) {
      const offsets: [string, number][] = JSON.parse(JSON.stringify([...fieldOffsets(node, [])]));
      document.lines = new Map(offsets.map(([path, offset]) => [path, lineOf(base + offset)]));
    }
    parsed.documents.push(document);
  };
  const addSimple = (start: number, end: number): boolean => {
    const simple = transform ? undefined : parseSimple(text.slice(start, end));
    // Only nodes know the line of a field or of a list's item.
    if (!simple || fieldsOf(simple.value).items !== undefined || keepLines?.(simple.value)) return false;
    parsed.documents.push({ value: simple.value, at: { file, line: lineOf(start + simple.start) } });
    return true;
  };
  attempt(0, () => {
    for (const { start, end } of splitDocuments(text)) {
      if (addSimple(start, end)) continue;
      attempt(start, () => {
        const node = parseDocument(text.slice(start, end));
        if (!node) return;
        if (encoding === "legacy") rejectNonUtf8Values(node);
        const value = transform ? transform(node.value) : node.value;
        for (const member of lists ? membersOf(node, value) : [{ value, node }]) add(start, member);
      });
    }
  });
  return parsed;
}

export function tooLargeFinding(file: string, bytes: number): Finding {
  const mebibytes = (size: number): string => `${Math.ceil(size / 2 ** 20)} MiB`;
  return {
    severity: "error",
    message: `the file has ${mebibytes(bytes)}, over the limit of ${mebibytes(LIMITS.fileBytes)}`,
    remedy: "Split it, or list it in .belayignore.",
    at: { file },
  };
}

/** Reads YAML or JSON as kubectl does. A faulty document is a finding, and the others are still read. */
export function parseFile(file: string, bytes: Buffer | { tooLarge: number }, options: ParseOptions = {}): ParsedFile {
  if ("tooLarge" in bytes) return { documents: [], findings: [tooLargeFinding(file, bytes.tooLarge)] };
  try {
    return parseText(file, decode(bytes), options);
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    const { message, remedy } = error;
    return { documents: [], findings: [{ severity: "error", message, remedy, at: { file } }] };
  }
}
