import { deepEqual } from "../base/digest.ts";
import type { MatchSpec, StringMatch } from "../policy/schema/traffic.ts";
import { exactOrPattern, headersOf, intersectConditions, queryOf } from "./conditions.ts";
import { unlessEmpty } from "./objects.ts";

interface ValueMatch {
  name: string;
  type?: string;
  value?: string;
}

/** A match as Gateway API writes it, and the APIs modelled on it. In a gRPC route, `method` is the path. */
export interface HttpMatch {
  path?: { type?: string; value?: string };
  method?: string | object;
  headers?: ValueMatch[];
  queryParams?: ValueMatch[];
}

function toStringMatch({ type = "Exact", value = "" }: ValueMatch): StringMatch {
  if (type === "Exact") return { exact: value };
  return type === "RegularExpression" ? { regex: value } : { prefix: value };
}

/** Of two conditions with one name only the first counts, so they are merged. Undefined when they exclude each other. */
function mergeConditions(own: ValueMatch[], added: [string, StringMatch][], sort: string): ValueMatch[] | undefined {
  let all = own;
  for (const [name, test] of added) {
    const twin = all.find((entry) => (sort === "header" ? entry.name.toLowerCase() : entry.name) === name);
    if (twin?.type === "Absent") return undefined;
    const joint = intersectConditions(twin && toStringMatch(twin), test, `${sort} ${name}`);
    if (!joint) return undefined;
    if (twin && joint !== test) continue;
    const { exact, value } = exactOrPattern(joint);
    all = [...all.filter((entry) => entry !== twin), { name, type: exact ? "Exact" : "RegularExpression", value }];
  }
  return all;
}

function narrowMatch(own: HttpMatch, match: MatchSpec): HttpMatch[] {
  if (match.method && own.method && own.method !== match.method) return [];
  const headers = mergeConditions(own.headers ?? [], headersOf(match), "header");
  const queryParams = mergeConditions(own.queryParams ?? [], queryOf(match), "query parameter");
  if (!headers || !queryParams) return [];
  const method = own.method ?? match.method;
  return [{ ...own, method, headers: unlessEmpty(headers), queryParams: unlessEmpty(queryParams) }];
}

function orMatchAll(matches: HttpMatch[] | undefined): HttpMatch[] {
  return matches?.length ? matches : [{}];
}

/** Matches for the requests that fit one of a rule's own and one of the policy's. */
export function narrowMatches(own: HttpMatch[] | undefined, any: MatchSpec[]): HttpMatch[] {
  return orMatchAll(own).flatMap((entry) => any.flatMap((match) => narrowMatch(entry, match)));
}

function pathKeyOf({ path, method }: HttpMatch): unknown {
  return [path?.type ?? "PathPrefix", path?.value ?? "/", typeof method === "object" ? method : null];
}

export function refinesMatches(other: HttpMatch[] | undefined, own: HttpMatch[] | undefined): boolean {
  return (other ?? []).some(
    (entry) =>
      (typeof entry.method === "string" || entry.headers?.length || entry.queryParams?.length) &&
      orMatchAll(own).some((ours) => deepEqual(pathKeyOf(entry), pathKeyOf(ours))),
  );
}
