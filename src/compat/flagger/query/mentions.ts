// Finds each place where a metric query mentions a name, and the label that the name is a value of. It works on the
// query language of any provider.
import { escapeRegex } from "../../../traffic/conditions.ts";

/** Marks text in a rendered query that came from `{{ target }}`. */
export const TARGET_TAG = "\uE000";
/** Marks text in a rendered query that came from a function that names no workload, such as `{{ namespace }}`. */
export const NEUTRAL_TAG = "\uE001";

/**
 * What a label's value names. `pod-label` is a pod label that both versions share under Belay. `shared-label` is
 * derived from such a label, so `belay_track` cannot narrow it. `neutral` never names a workload.
 */
type LabelMeaning = "workload" | "pod" | "pod-label" | "shared-label" | "service" | "neutral" | "unknown";

export interface Mention {
  /** The range of the name in the query, including its tag. */
  start: number;
  end: number;
  tag: string;
  /** The range of the whole label value that contains the name, without its quotes. */
  value: { start: number; end: number };
  label: string;
  meaning: LabelMeaning;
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
/** How many characters before a value are searched for its label. */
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
  const meaning = LABEL_MEANINGS.find(([pattern]) => pattern.test(key))?.[1] ?? "unknown";
  return { label, meaning, negated: not === "!" || /!|<>|not/i.test(operator), pattern: operator.includes("~") };
}

/** Finds, in order, each of the names as a whole word, and every output of `{{ target }}`. `names[0]` is the target. */
export function mentionsIn(query: string, names: string[]): Mention[] {
  const strings = [...query.matchAll(STRINGS)];
  const any = names.toSorted((a, b) => b.length - a.length).map(escapeRegex);
  const pattern = `(${TARGET_TAG})${escapeRegex(names[0] ?? "")}|(?<![A-Za-z0-9])(${NEUTRAL_TAG}?)(?:${any.join("|")})(?![A-Za-z0-9])`;
  return [...query.matchAll(new RegExp(pattern, "g"))].map(({ index, 0: text, 1: target, 2: neutral = "" }) => {
    const value = valueAround(query, index, strings);
    return { start: index, end: index + text.length, tag: target ?? neutral, value, ...labelOf(query, index, value) };
  });
}
