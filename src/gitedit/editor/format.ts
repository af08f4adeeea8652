import { isEqual } from "../../base/value.ts";
import { entryLines, formatInline, literalBlock, toJson } from "../../yaml/print.ts";
import { columnOf, type DocumentText, endOfLine, LINE_END, type NodePosition, shiftLine } from "./position.ts";

/** A value to write, and where an earlier version of the file had something in its place. */
export interface WantedValue {
  value: unknown;
  donor?: NodePosition;
}

/** The donor, if its text says just what is wanted and suits the place. People's own wording beats ours. */
export function reusableOriginal(
  { value, donor }: WantedValue,
  page: DocumentText,
  inFlow: boolean,
): NodePosition | undefined {
  if (!donor || !isEqual(donor.node.value, value) || (page.isJson && !donor.page.isJson)) return undefined;
  return donor.inFlow === inFlow ? donor : undefined;
}

function reindent(text: string, columns: number, { lineEnd }: DocumentText): string {
  const [first = "", ...rest] = text.split(LINE_END);
  return [first, ...rest.map((line) => shiftLine(line, columns))].join(lineEnd);
}

/** One entry of a block collection that starts at `column`. With `withComment` the donor's line comes whole. */
export function formatBlockEntry(
  key: string | undefined,
  wanted: WantedValue,
  page: DocumentText,
  column: number,
  withComment = false,
): string {
  const donor = reusableOriginal(wanted, page, false);
  if (!donor?.entry) return reindent(entryLines(key, wanted.value).join("\n"), column, page);
  const { text } = donor.page;
  const written = text.slice(donor.entry.start, withComment ? endOfLine(text, donor.node.end) : donor.node.end);
  return reindent(written, column - columnOf(text, donor.entry.start), page);
}

export function formatFlowEntry(key: string | undefined, wanted: WantedValue, page: DocumentText): string {
  const donor = reusableOriginal(wanted, page, true);
  if (donor?.entry) return reindent(donor.page.text.slice(donor.entry.start, donor.node.end), 0, page);
  const write = page.isJson ? toJson : formatInline;
  return key === undefined ? write(wanted.value) : `${write(key)}: ${write(wanted.value)}`;
}

/** A `|` scalar with other lines, indented as it is now. */
function formatLiteralInPlace({ page, node }: NodePosition, value: unknown): string | undefined {
  const block = typeof value === "string" ? literalBlock(value) : undefined;
  const [header = "", ...lines] = page.text.slice(node.start, node.end).split(LINE_END);
  const indent = lines.find((line) => line.trim())?.search(/\S/);
  if (!block || indent === undefined) return undefined;
  const body = block.lines.map((line) => shiftLine(line, indent));
  return [header.replace(/^\S+/, block.header), ...body].join(page.lineEnd);
}

/** Text that can stand just where the present value does, or undefined when its whole entry must be rewritten. */
export function formatValueInPlace(site: NodePosition, wanted: WantedValue): string | undefined {
  const { page, node, inFlow } = site;
  const { value } = wanted;
  if (node.tagged || node.start === node.end || node.style === "block" || node.style === "folded") return undefined;
  const donor = reusableOriginal(wanted, page, inFlow);
  if (node.style === "literal" && (!donor || donor.node.style === "literal")) return formatLiteralInPlace(site, value);
  if (node.style === "literal") return undefined;
  if (donor) {
    const written = donor.page.text.slice(donor.node.start, donor.node.end);
    const fits = written !== "" && !donor.node.tagged && donor.node.style !== "block" && !LINE_END.test(written);
    return fits ? written : undefined;
  }
  if (page.isJson || node.style === "double" || node.style === "flow") return toJson(value);
  if (node.style === "single" && typeof value === "string" && /^[ -~]*$/.test(value))
    return `'${value.replaceAll("'", "''")}'`;
  return inFlow || entryLines("key", value).length === 1 ? formatInline(value) : undefined;
}
