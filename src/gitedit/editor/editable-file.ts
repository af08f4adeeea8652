import { Problem } from "../../base/problem.ts";
import { type DecodedText, decode, encode } from "../../yaml/encoding.ts";
import { parseDocument } from "../../yaml/nodes.ts";
import { toYaml } from "../../yaml/print.ts";
import { type DocumentSpan, splitDocuments } from "../../yaml/stream.ts";
import { YamlSyntaxError } from "../../yaml/syntax-error.ts";
import type { WantedValue } from "./format.ts";
import { applySplice, LINE_END, lineEndingOf, type NodePosition, rootPosition, startOfLine } from "./position.ts";
import { rewriteDocument } from "./rewrite.ts";

/** An immutable YAML or JSON file. Each edit returns a new file, or undefined when the edit cannot be made. */
export class EditableFile {
  /** Empty documents are left out. */
  readonly documents: NodePosition[] = [];
  readonly #decoded: DecodedText;
  readonly #spans: DocumentSpan[];
  /** The index in `#spans` of each document. */
  readonly #spanIndexes: number[] = [];

  private constructor(decoded: DecodedText) {
    this.#decoded = decoded;
    this.#spans = splitDocuments(decoded.text);
    for (const [spanIndex, { start, end }] of this.#spans.entries()) {
      const text = decoded.text.slice(start, end);
      const node = parseDocument(text);
      if (!node) continue;
      this.documents.push(rootPosition(text, node));
      this.#spanIndexes.push(spanIndex);
    }
  }

  static #tryParse(decoded: () => DecodedText): EditableFile | undefined {
    try {
      return new EditableFile(decoded());
    } catch (error) {
      if (error instanceof YamlSyntaxError || error instanceof Problem) return undefined;
      throw error;
    }
  }

  /** Undefined when the bytes are not YAML. */
  static open(bytes: Buffer): EditableFile | undefined {
    return EditableFile.#tryParse(() => decode(bytes));
  }

  bytes(): Buffer {
    return encode(this.#decoded);
  }

  #spliced(start: number, end: number, text: string): EditableFile | undefined {
    const { encoding } = this.#decoded;
    return EditableFile.#tryParse(() => ({ encoding, text: applySplice(this.#decoded.text, { start, end, text }) }));
  }

  #spanOf(index: number, step = 0): DocumentSpan | undefined {
    return this.#spans[(this.#spanIndexes[index] ?? Number.NaN) + step];
  }

  withDocumentValue(index: number, wanted: WantedValue): EditableFile | undefined {
    const [span, document] = [this.#spanOf(index), this.documents[index]];
    const text = document && rewriteDocument(document, wanted);
    if (!span || text === undefined) return undefined;
    return text === document?.source.text ? this : this.#spliced(span.start, span.end, text);
  }

  /** Also removes one `---` line. Comments at the very top stay, since they are usually about the whole file. */
  withoutDocument(index: number): EditableFile | undefined {
    const [span, document] = [this.#spanOf(index), this.documents[index]];
    if (!span || !document) return undefined;
    const before = this.#spanOf(index, -1);
    const after = this.#spanOf(index, 1);
    if (before && (index > 0 || !after)) return this.#spliced(before.end, span.end, "");
    const start = before ? span.start : startOfLine(document.source.text, document.node.start);
    const isJsonStream = after?.start === span.end;
    const gap = isJsonStream ? (/^\s*/.exec(this.#decoded.text.slice(span.end))?.[0].length ?? 0) : 0;
    return this.#spliced(start, (after?.start ?? span.end) + gap, "");
  }

  /** Adds a document before the one at `index`, or at the end. `original` must be a whole document with that value. */
  withNewDocument(index: number, { value, original }: WantedValue): EditableFile | undefined {
    const { text } = this.#decoded;
    const lineEnd = LINE_END.test(text) ? lineEndingOf(text) : (original?.source.lineEnd ?? "\n");
    const isJson =
      this.documents.length > 0 && this.documents.every(({ source }) => source.isJson) && !/^---/m.test(text);
    const own = isJson ? JSON.stringify(value, null, 2) : toYaml(value as object);
    const written = (original && (original.source.isJson || !isJson) ? original.source.text : own)
      .split(LINE_END)
      .join(lineEnd);
    const ended = (part: string): string => (part === "" || /[\r\n]$/.test(part) ? part : part + lineEnd);
    const separator = `---${lineEnd}`;
    const next = this.#spanOf(index);
    const previous = this.#spanOf(Math.min(index, this.documents.length) - 1);
    if (!previous && next)
      return this.#spliced(next.start, next.start, isJson ? ended(written.trim()) : ended(written) + separator);
    const at = previous?.end ?? text.length;
    if (isJson) return this.#spliced(at, at, lineEnd + written.trim());
    const opening = ended(text.slice(0, at)).slice(at) + (previous ? separator : "");
    return this.#spliced(at, at, opening + (at < text.length ? ended(written) : written));
  }
}
