import * as fc from "fast-check";
import { type Encoding, encode } from "../../src/yaml/encoding.ts";

/** A way of writing YAML. Choices depend on a value's path, so two versions of a file differ only where their values do. */
export const layouts = fc.record({
  salt: fc.nat(),
  indent: fc.constantFrom(1, 2, 2, 4),
  indentLists: fc.boolean(),
  flowPercent: fc.constantFrom(0, 0, 25, 60),
  comments: fc.boolean(),
  json: fc.constantFrom(undefined, undefined, undefined, undefined, "", "  ", "\t"),
  lineEnd: fc.constantFrom("\n", "\r\n"),
  finalLineEnd: fc.boolean(),
  encoding: fc.constantFrom<Encoding>("utf-8", "utf-8", "utf-8-bom", "utf-16le", "utf-16be"),
});

export type Layout = typeof layouts extends fc.Arbitrary<infer Value> ? Value : never;

/** Text to write as it is, to test the parser on scalars that no printer would choose. */
export class Verbatim {
  constructor(readonly text: string) {}
}

function roll(layout: Layout, place: string): number {
  let sum = layout.salt;
  for (const character of place) sum = Math.imul(sum ^ character.charCodeAt(0), 16777619) >>> 0;
  return (sum >>> 8) % 100;
}

const isNested = (value) => typeof value === "object" && value !== null && !(value instanceof Verbatim);

function entriesOf(value, place: string): [string | undefined, unknown, string][] {
  if (!Array.isArray(value)) return Object.entries(value).map(([key, item]) => [key, item, `${place}.${key}`]);
  return value.map((item) => [undefined, item, `${place}[${item?.name ?? ""}]`]);
}

function scalar(value, layout: Layout, place: string): string {
  if (value instanceof Verbatim) return value.text;
  if (typeof value !== "string" || !/^[ -~é]*$/.test(value)) return JSON.stringify(value);
  const style = roll(layout, `quote${place}`);
  if (style < 60 && /^[a-z]{2}[\w./:-]*\w$/i.test(value) && !/^(yes|off|true|false|null)$/i.test(value)) return value;
  return style < 80 ? JSON.stringify(value) : `'${value.replaceAll("'", "''")}'`;
}

function flow(value, layout: Layout, place: string, margin: string): string {
  if (!isNested(value)) return scalar(value, layout, place);
  const isTall = roll(layout, `tall${place}`) < 30;
  const inner = isTall ? `${margin}  ` : margin;
  const items = entriesOf(value, place).map(
    ([key, item, at]) => (key === undefined ? "" : `${key}: `) + flow(item, layout, at, inner),
  );
  const body = isTall && items.length > 0 ? `\n${inner}${items.join(`,\n${inner}`)}\n${margin}` : items.join(", ");
  return Array.isArray(value) ? `[${body}]` : `{${body}}`;
}

function block(value, layout: Layout, place: string, margin: string): string[] {
  return entriesOf(value, place).flatMap(([key, item, at]) => {
    const lead = margin + (key === undefined ? "-" : `${key}:`);
    const comment = layout.comments && roll(layout, `comment${at}`) < 30 ? `  # on ${at}: "é" {` : "";
    const deeper = margin + " ".repeat(layout.indent);
    if (typeof item === "string" && /^\w.*\n$/s.test(item) && roll(layout, `literal${at}`) < 70) {
      return [
        `${lead} |${comment}`,
        ...item.split("\n", item.split("\n").length - 1).map((line) => line && deeper + line),
      ];
    }
    if (!isNested(item) || Object.keys(item as object).length === 0 || roll(layout, `flow${at}`) < layout.flowPercent) {
      return [`${lead} ${flow(item, layout, at, margin)}${comment}`];
    }
    if (key !== undefined) {
      return [lead + comment, ...block(item, layout, at, Array.isArray(item) && !layout.indentLists ? margin : deeper)];
    }
    const [first, ...rest] = block(item, layout, at, `${margin}  `);
    return [`${lead} ${first.trimStart()}`, ...rest];
  });
}

export function write(documents: object[], layout: Layout): Buffer {
  const texts = documents.map((document) => {
    if (layout.json !== undefined) return JSON.stringify(document, null, layout.json);
    return block(document, layout, (document as { kind?: string }).kind ?? "", "").join("\n");
  });
  const header = layout.comments && layout.json === undefined ? "# The shop.\n\n---\n" : "";
  const text = header + texts.join(layout.json === undefined ? "\n---\n" : "\n") + (layout.finalLineEnd ? "\n" : "");
  return encode({ text: text.replaceAll("\n", layout.lineEnd), encoding: layout.encoding });
}
