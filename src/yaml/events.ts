// Runs the js-yaml parser, and makes it accept the layouts that kubectl accepts.
import { type Event, parseEvents, YAMLException } from "js-yaml";
import type { ParseBudget } from "./budget.ts";
import { LIMITS } from "./limits.ts";
import { YamlLimitError, YamlSyntaxError } from "./syntax-error.ts";

/** Spaces that were inserted into the text. `at` is an offset in the text as it was just before. */
interface Padding {
  at: number;
  length: number;
}

const OFFSETS = ["start", "valueStart", "valueEnd", "anchorStart", "anchorEnd", "tagStart", "tagEnd"] as const;

/**
 * kubectl accepts two things that YAML 1.2 forbids: unindented lines inside brackets or quotes, and a comment directly
 * after a quote or bracket. Spaces have no meaning in either place, so inserting some makes the text valid.
 */
function paddingFor(text: string, { reason, mark }: YAMLException): Padding | undefined {
  if (!mark) return undefined;
  if (reason === "deficient indentation") return { at: mark.position - mark.column, length: 64 };
  const touches = text[mark.position] === "#" && /["'\]},[{]/.test(text[mark.position - 1] ?? "");
  return touches ? { at: mark.position, length: 1 } : undefined;
}

/** js-yaml takes a tab inside brackets for indentation. Values keep their tabs, as they are read from the original. */
function withoutTabs(text: string, { reason, mark }: YAMLException): string {
  if (!mark || reason !== "deficient indentation") return text;
  const start = mark.position - mark.column;
  return text.slice(0, start) + text.slice(start, mark.position).replaceAll("\t", " ") + text.slice(mark.position);
}

function originalOffset(offset: number, paddings: readonly Padding[]): number {
  return paddings.reduceRight((now, { at, length }) => (now > at ? Math.max(at, now - length) : now), offset);
}

function restoreOffsets(events: Event[], paddings: readonly Padding[]): Event[] {
  if (paddings.length === 0) return events;
  for (const event of events as Partial<Record<(typeof OFFSETS)[number], number>>[]) {
    for (const field of OFFSETS) {
      const offset = event[field];
      if (offset !== undefined) event[field] = originalOffset(offset, paddings);
    }
  }
  return events;
}

function remedyFor(line: string, document: string): string {
  if (/^(<{7}|={7}|>{7})/.test(line)) return "Finish the merge: this line is a conflict marker.";
  if (/^ *\t/.test(line)) return "Indent with spaces, not tabs.";
  if (line.includes("{{")) return "If the file is a template, list it in .belayignore.";
  if (/^```/m.test(document)) return "Remove the Markdown fence around it.";
  if (/^[ \t]*\/\//m.test(document)) return "Remove the // comment: JSON has none, and YAML's start with #.";
  if (/[:-]\u00a0|^ *\u00a0/m.test(document)) return "Replace the no-break spaces with ordinary ones.";
  return "Check the indentation and quotes here and just above.";
}

function toSyntaxError(text: string, { reason, mark }: YAMLException, paddings: readonly Padding[]): YamlSyntaxError {
  const position = mark?.position ?? 0;
  const offset = originalOffset(position, paddings);
  if (reason.startsWith("nesting exceeded")) {
    return new YamlSyntaxError(`values are nested more than ${LIMITS.depth} deep`, offset, "Flatten them.");
  }
  // js-yaml's message quotes the tag, and an unquoted password that starts with `!` is read as a tag.
  if (/\btag\b/.test(reason))
    return new YamlSyntaxError("not valid YAML: a bad tag", offset, "Quote a value that starts with !.");
  const line = /.*/.exec(text.slice(position - (mark?.column ?? 0)))?.[0] ?? "";
  return new YamlSyntaxError(`not valid YAML: ${reason}`, offset, remedyFor(line, text));
}

/** The parser's events, with offsets into `text`. Throws a YamlSyntaxError. */
export function eventsOf(text: string, budget: ParseBudget): Event[] {
  const tokens = budget.spendOnDocument(text);
  const paddings: Padding[] = [];
  let padded = text;
  for (;;) {
    try {
      return restoreOffsets(parseEvents(padded, { maxDepth: LIMITS.depth }), paddings);
    } catch (error) {
      // A tag of several megabytes overflows the stack of a regular expression.
      if (error instanceof RangeError) throw new YamlLimitError("the document is too complex to read");
      if (!(error instanceof YAMLException)) throw error;
      const padding = paddingFor(padded, error);
      if (!padding || !budget.allowsReparse(padded.length, tokens)) throw toSyntaxError(padded, error, paddings);
      const spaced = withoutTabs(padded, error);
      if (spaced === padded) paddings.push(padding);
      padded =
        spaced !== padded
          ? spaced
          : padded.slice(0, padding.at) + " ".repeat(padding.length) + padded.slice(padding.at);
    }
  }
}
