// Formats a value to match its surroundings, reusing the text that a person wrote for it where there is any.
import { deepEqual } from "../../base/digest.ts";
import { entryLines, formatInline, literalBlock, toJson } from "../../yaml/print.ts";
import { columnOf, type DocumentText, endOfLine, LINE_END, type NodePosition, shiftLine } from "./position.ts";

/** A URL with a query, or a text with a variable. Outside brackets it needs no quotes, and cannot be read as a number. */
const PLAIN_IN_BLOCK = /^(?=.*[?{])[A-Za-z$][!-~]*(?<!:)$/;

export interface WantedValue {
  value: unknown;
  /** The same place in an earlier version of the file. Its text is reused wherever it has the wanted value. */
  original?: NodePosition;
}

/** The original, if it has exactly the wanted value and its style fits the new place. */
export function reusableOriginal(
  { value, original }: WantedValue,
  source: DocumentText,
  inFlow: boolean,
): NodePosition | undefined {
  if (!original || !deepEqual(original.node.value, value) || (source.isJson && !original.source.isJson))
    return undefined;
  return original.inFlow === inFlow ? original : undefined;
}

function reindent(text: string, columns: number, { lineEnd }: DocumentText): string {
  const [first = "", ...rest] = text.split(LINE_END);
  return [first, ...rest.map((line) => shiftLine(line, columns))].join(lineEnd);
}

/** Formats one entry of a block collection at `column`. `withComment` also keeps the original's trailing comment. */
export function formatBlockEntry(
  key: string | undefined,
  wanted: WantedValue,
  source: DocumentText,
  column: number,
  withComment = false,
): string {
  const original = reusableOriginal(wanted, source, false);
  if (!original?.entry) return reindent(entryLines(key, wanted.value).join("\n"), column, source);
  const { text } = original.source;
  const written = text.slice(
    original.entry.start,
    withComment ? endOfLine(text, original.node.end) : original.node.end,
  );
  return reindent(written, column - columnOf(text, original.entry.start), source);
}

export function formatFlowEntry(key: string | undefined, wanted: WantedValue, source: DocumentText): string {
  const original = reusableOriginal(wanted, source, true);
  if (original?.entry) return reindent(original.source.text.slice(original.entry.start, original.node.end), 0, source);
  const write = source.isJson ? toJson : formatInline;
  return key === undefined ? write(wanted.value) : `${write(key)}: ${write(wanted.value)}`;
}

/** Gives a `|` scalar new lines, at its current indentation. */
function formatLiteralInPlace({ source, node }: NodePosition, value: unknown): string | undefined {
  const block = typeof value === "string" ? literalBlock(value) : undefined;
  const [header = "", ...lines] = source.text.slice(node.start, node.end).split(LINE_END);
  const indent = lines.find((line) => line.trim())?.search(/\S/);
  if (!block || indent === undefined) return undefined;
  const body = block.lines.map((line) => shiftLine(line, indent));
  return [header.replace(/^\S+/, block.header), ...body].join(source.lineEnd);
}

/** Text that can replace only the current value, or undefined when the whole entry must be rewritten. */
export function formatValueInPlace(position: NodePosition, wanted: WantedValue): string | undefined {
  const { source, node, inFlow } = position;
  const { value } = wanted;
  if (node.tagged || node.start === node.end || node.style === "block" || node.style === "folded") return undefined;
  const original = reusableOriginal(wanted, source, inFlow);
  if (node.style === "literal" && (!original || original.node.style === "literal"))
    return formatLiteralInPlace(position, value);
  if (node.style === "literal") return undefined;
  if (original) {
    const written = original.source.text.slice(original.node.start, original.node.end);
    const fits = written !== "" && !original.node.tagged && original.node.style !== "block" && !LINE_END.test(written);
    return fits ? written : undefined;
  }
  if (source.isJson || node.style === "double" || node.style === "flow") return toJson(value);
  if (node.style === "single" && typeof value === "string" && /^[ -~]*$/.test(value))
    return `'${value.replaceAll("'", "''")}'`;
  if (node.style === "plain" && !inFlow && typeof value === "string" && PLAIN_IN_BLOCK.test(value)) return value;
  return inFlow || entryLines("key", value).length === 1 ? formatInline(value) : undefined;
}
