import { type Finding, Problem, type SourceLocation } from "../base/problem.ts";
import { fieldsOf, formatPath, isFields, type ValuePath } from "../base/value.ts";
import { ParseBudget } from "./budget.ts";
import { type DecodedText, decode, type Encoding, SAVE_AS_UTF8 } from "./encoding.ts";
import { LIMITS } from "./limits.ts";
import { copyJson, parseDocument, type YamlNode } from "./nodes.ts";
import { type Pitfall, pitfallsOf } from "./pitfalls.ts";
import { lineFinder, splitDocuments, tooManyDocuments } from "./stream.ts";
import { YamlLimitError, YamlSyntaxError } from "./syntax-error.ts";

/** The rest of a file is not read after this many errors. */
const MAX_INVALID_DOCUMENTS = 100;

/** One document of a file, or one item of a `List`. */
export interface ParsedDocument {
  value: unknown;
  at: SourceLocation;
  /** The line of each field, keyed by `formatPath`. Present only if `keepLines` asked for it. */
  lines?: ReadonlyMap<string, number>;
  /** Present only if `keepLines` asked for lines, and there are any. */
  pitfalls?: readonly Pitfall[];
  /** The paths of the values that were decrypted, or rendered from a decrypted value. */
  decrypted?: readonly ValuePath[];
}

export interface ParsedFile {
  documents: ParsedDocument[];
  findings: Finding[];
}

export interface ParseOptions {
  keepLines?(value: unknown): boolean;
  /** Whether a `List` is replaced by its items, as in a manifest. True by default. */
  lists?: boolean;
  /** Whether a file that is over a limit, and cannot hold a manifest, is a notice instead of an error. */
  skipLargeData?: boolean;
  /** Whether the text is a program's output, which may be larger than a file. */
  isRendered?: boolean;
  /** Applied to each document before lists are expanded. */
  transform?(value: unknown): unknown;
}

/** The location of a field, or, if the field is absent, of its nearest parent. */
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

/** The document itself, or its items if it is a list. A typed list, such as `PodList`, gives its items their kind. */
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

/** kubectl would silently replace such bytes with U+FFFD. They do no harm in a comment. */
function rejectNonUtf8Values(node: YamlNode): void {
  const isUnknown = (value: unknown): boolean => typeof value === "string" && /[\x80-\xff]/.test(value);
  const errorAt = (offset: number): YamlSyntaxError =>
    new YamlSyntaxError("a value is not UTF-8", offset, SAVE_AS_UTF8);
  if (isUnknown(node.value)) throw errorAt(node.start);
  for (const entry of node.entries ?? []) {
    if (isUnknown(entry.key)) throw errorAt(entry.start);
    rejectNonUtf8Values(entry.node);
  }
}

function toFinding(error: YamlSyntaxError, encoding: Encoding, at: SourceLocation): Finding {
  // Some letters and quotes of a code page are decoded as control characters.
  if (encoding === "legacy" && error.message.includes("non-printable")) {
    return { severity: "error", message: "the text is not UTF-8", remedy: SAVE_AS_UTF8, at };
  }
  return { severity: "error", message: error.message, remedy: error.remedy, at };
}

/** Reads the documents of one file, within one budget. */
class FileParser {
  readonly #file: string;
  readonly #decoded: DecodedText;
  readonly #options: ParseOptions;
  readonly #budget: ParseBudget;
  readonly #lineOf: (offset: number) => number;
  readonly #parsed: ParsedFile = { documents: [], findings: [] };
  /** The offset of the document that is being read. */
  #start = 0;

  constructor(file: string, decoded: DecodedText, options: ParseOptions) {
    this.#file = file;
    this.#decoded = decoded;
    this.#options = options;
    this.#budget = new ParseBudget(options);
    this.#lineOf = lineFinder(decoded.text);
  }

  parse(): ParsedFile {
    const { text } = this.#decoded;
    try {
      for (const { start, end } of splitDocuments(text)) {
        if (this.#parsed.findings.length >= MAX_INVALID_DOCUMENTS) break;
        this.#start = start;
        this.#tryDocument(text.slice(start, end));
      }
      return this.#parsed;
    } catch (error) {
      if (!(error instanceof YamlSyntaxError)) throw error;
      if (error instanceof YamlLimitError && this.#options.skipLargeData && !text.includes("apiVersion")) {
        const message = "skipped: the file is too large to parse, and has no apiVersion";
        return { documents: [], findings: [{ severity: "notice", message, at: { file: this.#file } }] };
      }
      return { documents: [], findings: [this.#findingOf(error)] };
    }
  }

  #placeAt(offset: number): Required<SourceLocation> {
    return { file: this.#file, line: this.#lineOf(this.#start + offset) };
  }

  #findingOf(error: YamlSyntaxError): Finding {
    return toFinding(error, this.#decoded.encoding, this.#placeAt(error.offset));
  }

  #tryDocument(source: string): void {
    try {
      this.#addDocument(source);
    } catch (error) {
      if (!(error instanceof YamlSyntaxError) || error instanceof YamlLimitError) throw error;
      this.#parsed.findings.push(this.#findingOf(error));
    }
  }

  #addDocument(source: string): void {
    const { keepLines, lists = true, transform } = this.#options;
    const root = parseDocument(source, this.#budget);
    if (!root) return;
    if (this.#decoded.encoding === "legacy") rejectNonUtf8Values(root);
    const whole = transform ? transform(root.value) : root.value;
    const mayHaveAlias = source.includes("*");
    for (const { value, node } of lists ? membersOf(root, whole) : [{ value: whole, node: root }]) {
      // An alias (`*name`) shares its value with the anchor, and a derived value may have undefined fields. A copy
      // has neither, but it is too slow to make for every document.
      const needsCopy = value !== node.value || mayHaveAlias;
      const document: ParsedDocument = { value: needsCopy ? copyJson(value) : value, at: this.#placeAt(node.start) };
      if (keepLines?.(value)) this.#addLines(document, node, source);
      if (this.#parsed.documents.push(document) > LIMITS.fileDocuments) throw tooManyDocuments();
    }
  }

  #addLines(document: ParsedDocument, node: YamlNode, source: string): void {
    this.#budget.spendOnConfig(document.value);
    const lines = new Map<string, number>();
    for (const [path, offset] of fieldOffsets(node, [])) {
      this.#budget.spendOnPath(path);
      lines.set(copyJson(path), this.#placeAt(offset).line);
    }
    document.lines = lines;
    const pitfalls = [...pitfallsOf(node, source)];
    if (pitfalls.length > 0) document.pitfalls = copyJson(pitfalls);
  }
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

/** Reads YAML or JSON as kubectl does. An invalid document is a finding, and the other documents are still read. */
export function parseFile(file: string, bytes: Buffer | { tooLarge: number }, options: ParseOptions = {}): ParsedFile {
  if ("tooLarge" in bytes) return { documents: [], findings: [tooLargeFinding(file, bytes.tooLarge)] };
  try {
    return new FileParser(file, decode(bytes), options).parse();
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    const { message, remedy } = error;
    return { documents: [], findings: [{ severity: "error", message, remedy, at: { file } }] };
  }
}
