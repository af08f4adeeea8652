// Most manifests use little of YAML: block mappings and lists, with a scalar to a line. Such a document can be
// respelt as JSON line by line, which is several times quicker than building its nodes.
import { resolvePlainScalar } from "./scalars.ts";

export interface SimpleDocument {
  /** A mapping, which shares no string with the text. */
  value: unknown;
  /** The offset of its first key. */
  start: number;
}

interface Block {
  column: number;
  isList: boolean;
}

const UNUSUAL = /[^\n -~]/;
/** Indentation, a dash with its spaces, a key, and the rest. */
const LINE = /( *)(- +)?(?:([A-Za-z_][\w./-]{0,400}):(?: +|(?![^\n])))?([^\n]*)\n?/y;
const PLAIN_START = /^(?:[\w/.$(~+]|-[\w-])/;
const QUOTED_OR_EMPTY = /^("[^"\\]*"|'[^']*'|\{\}|\[\])(?: +#.*| *)$/;
/** Well below the limit on nesting, which the full parser enforces. */
const MOST_BLOCKS = 40;

/** The JSON of what stands between a key or dash and the end of its line. */
function scalarJson(rest: string): string | undefined {
  if (!PLAIN_START.test(rest)) {
    const written = QUOTED_OR_EMPTY.exec(rest)?.[1];
    return written?.startsWith("'") ? JSON.stringify(written.slice(1, -1)) : written;
  }
  const comment = rest.indexOf(" #");
  const text = (comment < 0 ? rest : rest.slice(0, comment)).trimEnd();
  if (text.includes(": ") || text.endsWith(":")) return undefined;
  const value = resolvePlainScalar(text);
  const isInexact = typeof value === "number" && !(Math.abs(value) <= Number.MAX_SAFE_INTEGER);
  return isInexact ? undefined : JSON.stringify(value);
}

/** Each method that can fail says whether the document is still a simple one. */
class JsonWriter {
  readonly #open: Block[] = [];
  #json = "";
  /** The last key or dash has no value yet. */
  #awaiting = true;

  /** Starts an item of a list, or with a key, a field of a mapping. */
  entry(column: number, key?: string): boolean {
    const isList = key === undefined;
    let block = this.#open.at(-1);
    // A list may stand in the column of its key.
    const isNested = !block || column > block.column || (column === block.column && isList && !block.isList);
    if (this.#awaiting && isNested) {
      if (this.#open.push({ column, isList }) > MOST_BLOCKS) return false;
      this.#json += isList ? "[" : "{";
    } else {
      if (this.#awaiting) this.#json += "null";
      while (block && (block.column > column || (block.column === column && block.isList && !isList))) {
        block = this.#close();
      }
      if (block?.column !== column || block.isList !== isList) return false;
      this.#json += ",";
    }
    if (!isList) this.#json += `"${key}":`;
    this.#awaiting = true;
    return true;
  }

  scalar(json: string | undefined): boolean {
    this.#json += json;
    this.#awaiting = false;
    return json !== undefined;
  }

  end(): string {
    if (this.#awaiting) this.#json += "null";
    while (this.#open.length > 0) this.#close();
    return this.#json;
  }

  #close(): Block | undefined {
    this.#json += this.#open.pop()?.isList ? "]" : "}";
    return this.#open.at(-1);
  }
}

/** What `parseDocument` would give. Undefined for any document that is not simple, and so for any faulty one. */
export function parseSimple(text: string): SimpleDocument | undefined {
  if (UNUSUAL.test(text)) return undefined;
  const writer = new JsonWriter();
  let start: number | undefined;
  for (let at = 0; at < text.length; at = LINE.lastIndex) {
    LINE.lastIndex = at;
    const { 1: indent = "", 2: dash = "", 3: key, 4: rest = "" } = LINE.exec(text) as RegExpExecArray;
    const hasValue = rest !== "" && !rest.startsWith("#");
    if (!dash && key === undefined) {
      if (hasValue) return undefined;
      continue;
    }
    if (dash && (start === undefined || !writer.entry(indent.length))) return undefined;
    start ??= at + indent.length;
    const column = indent.length + dash.length;
    if (key !== undefined && !(resolvePlainScalar(key) === key && writer.entry(column, key))) return undefined;
    if (hasValue && !writer.scalar(scalarJson(rest))) return undefined;
  }
  return start === undefined ? undefined : { value: JSON.parse(writer.end()), start };
}
