// Finds where a query names something, and under which label, in any of the providers' languages.
import { escapeRegex } from "../../../traffic/conditions.ts";

/** Put before a text by the template's renderer: it came from `target`, or from a function that names no workload. */
export const TARGET_TAG = "\uE000";
export const NEUTRAL_TAG = "\uE001";

/** What a label's value is the name of. `pod-label` holds the value of a label that both versions' pods now share. */
type LabelMeaning = "workload" | "pod" | "pod-label" | "shared-label" | "service" | "neutral" | "unknown";

export interface Mention {
  /** The name, with its tag. */
  start: number;
  end: number;
  tag: string;
  /** The whole value around it, inside its quotes. */
  value: { start: number; end: number };
  label: string;
  sort: LabelMeaning;
  negated: boolean;
  /** Whether the value is a regular expression. */
  pattern: boolean;
}

const LABEL_MEANINGS: [RegExp, LabelMeaning][] = [
  [
    /namespace|ingress|container|cluster|image|(^|_)(host|path|url|uri|handler|route|env|queue|topic|db|team)$/,
    "neutral",
  ],
  [/(^|_)pod(_?name)?$/, "pod"],
  [/(workload|deployment|daemon_?set|owner|replica_?set)(_?name)?$|^(destination_name|created_by_name)$/, "workload"],
  [/^(app|app_kubernetes_io_name)$/, "pod-label"],
  [/^(source|destination)_(app|canonical_service)$|^label_(app|name|app_kubernetes_io_name)$/, "shared-label"],
  [/(^|_)(job|authority|backend|upstream|svc|service)(_?name)?$/, "service"],
];

const STRINGS = /"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|`[^`]*`/g;
const LABEL = /(!?)([\w./-]+)["'`\]]{0,2}\s*(=~|!~|!=|<>|==|=|:|,|\s(?:not\s+)?(?:like|in))\s*[(/]?\s*$/i;
/** How far before a value its label is looked for. */
const MAX_LABEL_DISTANCE = 200;

function valueAround(query: string, at: number, strings: RegExpMatchArray[]): Mention["value"] {
  const string = strings.find(({ index = 0, 0: text }) => index < at && at < index + text.length);
  if (string?.index !== undefined) return { start: string.index + 1, end: string.index + string[0].length - 1 };
  const before = /[^\s,{}():=~]*$/.exec(query.slice(Math.max(0, at - MAX_LABEL_DISTANCE), at))?.[0] ?? "";
  return { start: at - before.length, end: at + (/^[^\s,{}()]*/.exec(query.slice(at))?.[0].length ?? 0) };
}

function labelOf(query: string, at: number, value: Mention["value"]): Omit<Mention, "start" | "end" | "tag" | "value"> {
  const before = query.slice(Math.max(0, value.start - MAX_LABEL_DISTANCE), value.start).replace(/["'`]$/, "");
  const [, not, written = "", operator = ""] = LABEL.exec(before) ?? [];
  // CloudWatch names a dimension in a field of its own, and a Graphite path in the segment before.
  const dimension = written === "Value" ? /"Name"\s*:\s*"([^"]*)"[^{}]*$/.exec(before)?.[1] : undefined;
  const segment = written ? undefined : /(\w+)\.$/.exec(query.slice(value.start, at))?.[1];
  const label = dimension ?? segment ?? written;
  const key = label.toLowerCase().replace(/\W/g, "_");
  const sort = LABEL_MEANINGS.find(([pattern]) => pattern.test(key))?.[1] ?? "unknown";
  return { label, sort, negated: not === "!" || /!|<>|not/i.test(operator), pattern: operator.includes("~") };
}

/** Each place where one of the names stands as a word, or `target` stands at all, in order. */
export function mentionsIn(query: string, names: string[]): Mention[] {
  const strings = [...query.matchAll(STRINGS)];
  const any = names.toSorted((a, b) => b.length - a.length).map(escapeRegex);
  const pattern = `(${TARGET_TAG})${escapeRegex(names[0] ?? "")}|(?<![A-Za-z0-9])(${NEUTRAL_TAG}?)(?:${any.join("|")})(?![A-Za-z0-9])`;
  return [...query.matchAll(new RegExp(pattern, "g"))].map(({ index, 0: text, 1: target, 2: neutral = "" }) => {
    const value = valueAround(query, index, strings);
    return { start: index, end: index + text.length, tag: target ?? neutral, value, ...labelOf(query, index, value) };
  });
}
