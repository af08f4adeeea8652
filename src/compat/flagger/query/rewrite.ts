// Under Flagger the target is the canary and `<target>-primary` is stable. Under Belay the target is stable, so a
// query left as it is would judge the old version and pass any new one.
import { TAGS } from "../go-template/functions.ts";
import { GoTemplateError } from "../go-template/tokens.ts";
import { type Mention, mentionsIn, NEUTRAL_TAG, TARGET_TAG } from "./mentions.ts";

export interface QueryNames {
  target: string;
  service: string;
  /** The value of the label that Flagger gave stable's pods with `-primary`. */
  labelValue: string;
  promql: boolean;
  /** Whether the new version runs under a name of its own. */
  cloned: boolean;
}

export interface RewrittenQuery {
  query: string;
  measures: "canary" | "stable" | "neither";
  /** Labels that were taken to hold a workload's name. If they do not, the query finds nothing. */
  guesses: string[];
}

interface Interpretation {
  side?: "canary" | "stable";
  replace?: { start: number; end: number; text: string };
  guess?: boolean;
  /** Why the query is refused, unless something else in the same selector picks the canary. */
  doubt?: string;
}

const labelled = ({ label }: Mention): string => (label ? ` in ${label}` : "");

function refuse(mention: Mention, message: string): never {
  throw new GoTemplateError(message, mention.start);
}

/** Whether the mention begins a PromQL value that has no alternatives, so that the whole value may be replaced. */
function fillsValue(query: string, { start, value }: Mention, { promql }: QueryNames): boolean {
  return promql && /^\^?$/.test(query.slice(value.start, start)) && !query.slice(value.start, value.end).includes("|");
}

/** The name, up to `end`, is that of one side's workload. */
function readWorkload(
  query: string,
  mention: Mention,
  end: number,
  side: "canary" | "stable",
  names: QueryNames,
): Interpretation {
  const { start, value, sort, negated, pattern } = mention;
  const fills = fillsValue(query, mention, names);
  const measured = negated ? undefined : side;
  if (sort === "pod" && pattern && fills)
    return { side: measured, replace: { ...value, text: side === "canary" ? "{{ pods }}" : "{{ stable.pods }}" } };
  const shared = `selects by ${mention.label}, which is now the same for both versions`;
  if (!names.cloned || sort === "shared-label") refuse(mention, shared);
  if (sort === "pod-label" && names.promql) {
    if (!fills || negated) refuse(mention, shared);
    const text = `${names.labelValue}${query.slice(end, value.end + 1)},belay_track${side === "canary" ? "=" : "!="}"canary"`;
    return { side, replace: { start, end: value.end + 1, text } };
  }
  const guess = sort !== "workload" && sort !== "pod";
  if (side === "canary") return { side: measured, guess, replace: { start, end, text: "{{ workload }}" } };
  // Stable's name is the start of the canary's, so it is safe only as a whole value.
  if (sort !== "workload" || !/^\$?$/.test(query.slice(end, value.end)))
    refuse(mention, `names ${names.target}-primary${labelled(mention)}, which will no longer exist`);
  return { side: measured, replace: { start, end, text: names.target } };
}

function read(query: string, mention: Mention, names: QueryNames): Interpretation {
  const { start, end, tag, sort, negated, value } = mention;
  const name = query.slice(start + tag.length, end);
  const after = query.slice(end, value.end).replace(TAGS, "");
  if (name === "primary") {
    const excludes = negated && sort !== "neutral" && sort !== "unknown";
    return excludes ? { doubt: `leaves out "primary"${labelled(mention)}, which no longer leaves out stable` } : {};
  }
  if (/^[-_]canary/.test(after)) return negated ? {} : { side: "canary" };
  if (/^[-_]primary/.test(after)) {
    if (negated) return {};
    if (sort === "service" || sort === "neutral") return { side: "stable" };
    return readWorkload(query, mention, end + "-primary".length, "stable", names);
  }
  const isOther = /^[-_]?[A-Za-z0-9]/.test(after) && (tag !== TARGET_TAG || /^[-_]?[A-Za-z]/.test(after));
  if (tag === NEUTRAL_TAG || sort === "neutral" || isOther) return {};
  if (tag === TARGET_TAG) return readWorkload(query, mention, end, "canary", names);
  const isOwnName = name === (sort === "pod-label" || sort === "shared-label" ? names.labelValue : names.target);
  if (!isOwnName || sort === "service" || /[-_/]$/.test(query.slice(value.start, start))) return {};
  if (sort !== "unknown") return readWorkload(query, mention, end, "canary", names);
  const doubt = `names ${name}${labelled(mention)}, which may mean the workload, and that is now stable`;
  return mention.label ? { doubt } : {};
}

/** Takes a rendered query with its tags. Throws a TemplateFault where its meaning is not clear. */
export function rewriteQuery(rendered: string, names: QueryNames): RewrittenQuery {
  const mentions = mentionsIn(rendered, [names.target, names.service, names.labelValue, "primary"]);
  const readings = mentions.map((mention) => ({ mention, ...read(rendered, mention, names) }));
  const measures = (["canary", "stable"] as const).find((one) => readings.some(({ side }) => side === one));
  const selectorOf = ({ mention }: { mention: Mention }): number => rendered.lastIndexOf("{", mention.start);
  const narrowed = readings.filter(({ side }) => side === "canary").map(selectorOf);
  const doubted = readings.find((reading) => reading.doubt && !narrowed.includes(selectorOf(reading)));
  if (doubted?.doubt) refuse(doubted.mention, doubted.doubt);
  let query = "";
  let copied = 0;
  for (const { replace } of readings) {
    if (!replace || replace.start < copied) continue;
    query += rendered.slice(copied, replace.start) + replace.text;
    copied = replace.end;
  }
  return {
    query: (query + rendered.slice(copied)).replace(TAGS, ""),
    measures: measures ?? "neither",
    guesses: [...new Set(readings.flatMap(({ guess, mention }) => (guess ? [mention.label || "that place"] : [])))],
  };
}
