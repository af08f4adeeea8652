import { ClusterError } from "../../cluster/port.ts";

export type Labels = Record<string, string>;

const TERM = /^(!?)\s*([\w./-]+)\s*(?:(==?|!=)\s*([\w.-]*)|\s(in|notin)\s*\(([\w.,\s-]*)\))?$/;

/** Parses a label selector in the syntax of the `labelSelector` query parameter. */
export function parseSelector(selector = ""): (labels: Labels | undefined) => boolean {
  const terms = (selector.match(/(?:[^,(]|\([^)]*\)?)+/g) ?? []).map((term) => parseTerm(term.trim()));
  return (labels = {}) => terms.every((term) => term(labels));
}

function parseTerm(term: string): (labels: Labels) => boolean {
  const [whole, not, key = "", comparison, value, membership, list = ""] = TERM.exec(term) ?? [];
  if (whole === undefined) throw new ClusterError(400, "BadRequest", `unable to parse requirement: ${term}`);
  if (comparison) return (labels) => (labels[key] === value) === (comparison !== "!=");
  if (!membership) return (labels) => Object.hasOwn(labels, key) === !not;
  const values = new Set<string | undefined>(list.split(",").map((each) => each.trim()));
  return (labels) => values.has(labels[key]) === (membership === "in");
}
