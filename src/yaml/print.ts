import { isFields } from "../base/value.ts";
import { resolvePlainScalar } from "./scalars.ts";

/** Characters that YAML forbids in a file, or that YAML 1.1 takes for a line ending. */
const NEEDS_ESCAPE = /[^\t\n -~\u00a0-\u2027\u202a-\ud7ff\ue000-\ufefe\uff00-\ufffd\u{10000}-\u{10ffff}]/u;
const SAFE_PLAIN = /^(?:[\p{L}\d/$_]|--?[\p{L}\d])(?:[\p{L}\d ./$_()=@+*~%-]|:(?! ))*(?<![ :])$/u;

/** JSON that a YAML 1.1 parser reads as the same value. */
export function toJson(value: unknown): string {
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(new RegExp(NEEDS_ESCAPE, "gu"), escaped);
}

/** Whether the text can be written without quotes, also inside brackets. */
function canBePlain(text: string): boolean {
  return text.length < 1000 && SAFE_PLAIN.test(text) && resolvePlainScalar(text) === text;
}

/** Formats a value on one line. Dates and times are quoted too, since parsers other than kubectl's convert them. */
export function formatInline(value: unknown): string {
  const isPlain = typeof value === "string" && canBePlain(value) && !/^\d+(-\d+-\d|:\d)/.test(value);
  return isPlain ? value : toJson(value);
}

/** The header and the unindented lines of a `|` scalar, or undefined if that style cannot hold the text. */
export function literalBlock(text: string): { header: string; lines: string[] } | undefined {
  if (NEEDS_ESCAPE.test(text) || !/^\S/.test(text) || /\n\s*\n$|\n[ \t]+$/.test(text.slice(-1000))) return undefined;
  return { header: text.endsWith("\n") ? "|" : "|-", lines: text.replace(/\n$/, "").split("\n") };
}

const indented = (line: string): string => line && `  ${line}`;

function isNested(value: unknown): boolean {
  return typeof value === "object" && value !== null && Object.keys(value).length > 0;
}

/** One field of a block mapping, or with no key, one item of a block list. */
export function entryLines(key: string | undefined, value: unknown): string[] {
  const lead = key === undefined ? "-" : `${formatInline(key)}:`;
  const lines = valueLines(value);
  if (key !== undefined && isNested(value)) return [lead, ...lines.map(indented)];
  return lines.map((line, index) => (index === 0 ? `${lead} ${line}` : indented(line)));
}

function valueLines(value: unknown): string[] {
  if (Array.isArray(value) && isNested(value)) return value.flatMap((item) => entryLines(undefined, item));
  if (isFields(value) && isNested(value)) {
    return Object.entries(value).flatMap(([key, item]) => (item === undefined ? [] : entryLines(key, item)));
  }
  const block = typeof value === "string" && value.includes("\n") ? literalBlock(value) : undefined;
  return block ? [block.header, ...block.lines] : [formatInline(value)];
}

/** A mapping or list as a YAML document that kubectl reads back as the same value. */
export function toYaml(value: object): string {
  return `${valueLines(value).join("\n")}\n`;
}
