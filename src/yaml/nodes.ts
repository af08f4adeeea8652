// Builds a document's value from js-yaml's events, together with the position of every part of it in the text.
import {
  type AliasEvent,
  COLLECTION_STYLE,
  EVENT_ID,
  type Event,
  getScalarValue,
  type MappingEvent,
  SCALAR_STYLE,
  type ScalarEvent,
  type SequenceEvent,
} from "js-yaml";
import { type Fields, isFields, setField } from "../base/value.ts";
import { ParseBudget } from "./budget.ts";
import { eventsOf } from "./events.ts";
import { LIMITS } from "./limits.ts";
import { integerOf, keyText, resolvePlainScalar, resolveTaggedScalar, type Scalar } from "./scalars.ts";
import { YamlSyntaxError } from "./syntax-error.ts";

type Style = "plain" | "single" | "double" | "literal" | "folded" | "alias" | "block" | "flow";

/** A value and where it is written. Offsets count UTF-16 units. */
export interface YamlNode {
  value: unknown;
  style: Style;
  /** The offset of the value, after any anchor and tag. */
  start: number;
  /** The offset just after the value, before any comment or line ending. */
  end: number;
  tagged: boolean;
  /** Present for a mapping or a list. */
  entries?: YamlEntry[];
}

export interface YamlEntry {
  /** Absent in a list, and for the merge key `<<`. */
  key?: string;
  /** The offset of the key, of the dash, or of the item in brackets. */
  start: number;
  node: YamlNode;
}

const SCALAR_STYLES = {
  [SCALAR_STYLE.PLAIN]: "plain",
  [SCALAR_STYLE.SINGLE_QUOTED]: "single",
  [SCALAR_STYLE.DOUBLE_QUOTED]: "double",
  [SCALAR_STYLE.LITERAL_BLOCK]: "literal",
  [SCALAR_STYLE.FOLDED_BLOCK]: "folded",
} as const;

const BLANK = /[ \t\r\n\uFEFF]*(?:#[^\r\n]*)?/y;
/** The API server stores a schema's bounds as floats too, so rounding them loses nothing. */
const ROUNDED_KEYS = new Set(["minimum", "maximum"]);
/** V8 copies a shorter slice of a string, but makes a longer one point into the whole string. */
const MIN_SHARED_SLICE_LENGTH = 13;

/** A deep copy whose strings do not keep the text of a file in memory. */
export function copyJson<Value>(value: Value): Value {
  return JSON.parse(JSON.stringify(value));
}

/** Turns one document's events into nodes, resolving values as kubectl does. */
class NodeBuilder {
  readonly #text: string;
  readonly #events: Event[];
  readonly #budget: ParseBudget;
  readonly #anchors = new Map<string, YamlNode>();
  #next = 0;
  /** The offset just after what has been read. Events do not locate punctuation, so it is searched for from here. */
  #cursor = 0;
  #aliased = { values: 0, characters: 0 };

  constructor(text: string, budget: ParseBudget) {
    this.#text = text;
    this.#budget = budget;
    this.#events = eventsOf(text, budget);
  }

  root(): YamlNode | undefined {
    let root: YamlNode | undefined;
    while (this.#next < this.#events.length) {
      this.#next++;
      const node = this.#value();
      this.#next++;
      if (node.value === null) continue;
      if (root)
        throw new YamlSyntaxError("kubectl would not see this document", node.start, "Put a line of --- before it.");
      root = node;
    }
    return root;
  }

  #skipBlank(from = this.#cursor): number {
    const next = this.#text[from];
    if (next !== undefined && next > "#" && next <= "~") return from;
    for (let at = from; ; at = BLANK.lastIndex) {
      BLANK.lastIndex = at;
      BLANK.test(this.#text);
      if (BLANK.lastIndex === at) return at;
    }
  }

  #skipPunctuation(punctuation: string): void {
    const at = this.#text[this.#cursor] === punctuation ? this.#cursor : this.#skipBlank();
    if (this.#text[at] === punctuation) this.#cursor = at + 1;
  }

  #value(key?: string): YamlNode {
    const node = this.#node();
    if (typeof node.value === "string" && node.value.length >= MIN_SHARED_SLICE_LENGTH)
      node.value = copyJson(node.value);
    if (typeof node.value !== "number" || Number.isSafeInteger(node.value) || node.style === "alias") return node;
    if (!Number.isFinite(node.value)) {
      throw new YamlSyntaxError("JSON has no infinity and no NaN", node.start, "Quote the value.");
    }
    const exact = integerOf(this.#text.slice(node.start, node.end));
    if (exact !== undefined && String(exact) !== String(node.value) && !ROUNDED_KEYS.has(key ?? "")) {
      throw new YamlSyntaxError(
        "the integer is too large to keep exactly",
        node.start,
        "Quote it, or keep it below 2^53.",
      );
    }
    return node;
  }

  #node(): YamlNode {
    const event = this.#events[this.#next++] as ScalarEvent | MappingEvent | SequenceEvent | AliasEvent;
    if (event.type === EVENT_ID.ALIAS) return this.#alias(event);
    this.#cursor = Math.max(this.#cursor, event.anchorEnd, event.tagEnd);
    const anchor = event.anchorStart < 0 ? undefined : this.#text.slice(event.anchorStart, event.anchorEnd);
    // An anchor is undefined inside its own value, which rules out cycles.
    if (anchor !== undefined) this.#anchors.delete(anchor);
    const node = event.type === EVENT_ID.SCALAR ? this.#scalar(event) : this.#collection(event);
    if (anchor !== undefined && !this.#anchors.has(anchor)) this.#anchors.set(anchor, node);
    this.#cursor = node.end;
    return node;
  }

  #alias({ anchorStart, anchorEnd }: AliasEvent): YamlNode {
    const target = this.#anchors.get(this.#text.slice(anchorStart, anchorEnd));
    if (!target) {
      const remedy = "Define the anchor earlier in this document, or quote a value that starts with *.";
      throw new YamlSyntaxError("the alias has no complete anchor before it", anchorStart, remedy);
    }
    this.#countAliased(target.value, anchorStart, 0);
    this.#cursor = anchorEnd;
    return { value: target.value, style: "alias", start: anchorStart - 1, end: anchorEnd, tagged: false };
  }

  #countAliased(value: unknown, offset: number, depth: number, key = ""): void {
    const aliased = this.#aliased;
    const characters = key.length + (typeof value === "string" ? value.length : 0);
    aliased.characters += characters;
    if (
      ++aliased.values > LIMITS.aliasedValues ||
      aliased.characters > LIMITS.aliasedCharacters ||
      depth > LIMITS.depth
    ) {
      throw new YamlSyntaxError(
        "aliases expand past the limit for one document",
        offset,
        "Use fewer, or nest them less.",
      );
    }
    this.#budget.spendOnAlias(characters);
    if (typeof value !== "object" || value === null) return;
    for (const [innerKey, inner] of Object.entries(value)) this.#countAliased(inner, offset, depth + 1, innerKey);
  }

  #scalar(event: ScalarEvent): YamlNode {
    const style = SCALAR_STYLES[event.style];
    const text = getScalarValue(this.#text, event);
    const quote = style === "single" || style === "double" ? 1 : 0;
    let start = (event.valueStart < 0 ? this.#cursor : event.valueStart) - quote;
    let end = (event.valueStart < 0 ? this.#cursor : event.valueEnd) + quote;
    if (style === "literal" || style === "folded") {
      start = this.#skipBlank();
      while (/[\r\n]/.test(this.#text[end - 1] ?? "")) end--;
    }
    const tagged = event.tagStart >= 0;
    let value: Scalar = style === "plain" ? resolvePlainScalar(text) : text;
    if (tagged) value = resolveTaggedScalar(this.#text.slice(event.tagStart, event.tagEnd), text, start);
    return { value, style, start, end, tagged };
  }

  #collection(event: MappingEvent | SequenceEvent): YamlNode {
    const { start } = event;
    const isMapping = event.type === EVENT_ID.MAPPING;
    const isFlow = event.style === COLLECTION_STYLE.FLOW;
    // In `[a: 1]` the mapping has no braces of its own.
    const isBracketed = isFlow && this.#text[start] === (isMapping ? "{" : "[");
    this.#cursor = isBracketed ? start + 1 : start;
    const entries: YamlEntry[] = [];
    const fields: Fields = {};
    while (this.#events[this.#next]?.type !== EVENT_ID.POP) {
      if (isFlow) this.#skipPunctuation(",");
      this.#cursor = this.#skipBlank();
      entries.push(isMapping ? this.#pair(fields) : this.#item(isFlow));
    }
    this.#next++;
    if (isBracketed) {
      this.#skipPunctuation(",");
      this.#skipPunctuation(isMapping ? "}" : "]");
    }
    const value = isMapping ? fields : entries.map(({ node }) => node.value);
    // An array that has grown by `push` has room for at least 17 items, and a copy has none to spare.
    return {
      value,
      style: isFlow ? "flow" : "block",
      start,
      end: this.#cursor,
      tagged: false,
      entries: entries.slice(),
    };
  }

  #item(isFlow: boolean): YamlEntry {
    const start = this.#cursor;
    if (!isFlow) this.#skipPunctuation("-");
    return { start, node: this.#value() };
  }

  #pair(fields: Fields): YamlEntry {
    const start = this.#cursor;
    const name = this.#node();
    if (typeof name.value === "object") {
      const remedy = "Quote it. If the file is a template, list it in .belayignore.";
      throw new YamlSyntaxError("a key is empty, a list or a mapping", start, remedy);
    }
    this.#skipPunctuation(":");
    if (name.value === "<<" && name.style === "plain" && !name.tagged) return { start, node: this.#merge(fields) };
    const { value } = name;
    const key =
      typeof value === "string" ? value : keyText(value as number | boolean, this.#text.slice(name.start, name.end));
    const node = this.#value(key);
    setField(fields, key, node.value);
    return { key, start, node };
  }

  /** Unlike YAML 1.1, kubectl lets a merge overwrite the keys above it. */
  #merge(fields: Fields): YamlNode {
    const node = this.#value();
    const sources: unknown[] = node.entries && Array.isArray(node.value) ? node.value.toReversed() : [node.value];
    for (const source of sources) {
      if (!isFields(source))
        throw new YamlSyntaxError("<< needs a mapping or a list of them", node.start, "Correct it.");
      for (const [key, value] of Object.entries(source)) setField(fields, key, value);
    }
    return node;
  }
}

/** Parses the text of one document, and returns undefined if it is empty. Throws a YamlSyntaxError. */
export function parseDocument(text: string, budget = new ParseBudget()): YamlNode | undefined {
  return new NodeBuilder(text, budget).root();
}
