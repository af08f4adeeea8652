// Translates the conditions of a policy's `match` (exact, prefix, suffix, regex) into the forms that routers accept.
import { deepEqual } from "../base/digest.ts";
import { Problem } from "../base/problem.ts";
import type { MatchSpec, StringMatch } from "../policy/schema/traffic.ts";

export function escapeRegex(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
}

function unanchored(test: StringMatch): string {
  if ("exact" in test) return escapeRegex(test.exact);
  if ("prefix" in test) return `${escapeRegex(test.prefix)}.*`;
  if ("suffix" in test) return `.*${escapeRegex(test.suffix)}`;
  return `(?:${test.regex})`;
}

/** Returns an anchored regular expression, which behaves the same in engines that search and that match in full. */
export function patternOf(test: StringMatch): string {
  return `^${unanchored(test)}$`;
}

/** Converts a condition for an API that supports only exact values and regular expressions. */
export function exactOrPattern(test: StringMatch): { exact: boolean; value: string } {
  return "exact" in test ? { exact: true, value: test.exact } : { exact: false, value: patternOf(test) };
}

const WITHIN_COOKIE: Record<string, string> = {
  ".": "[^;]",
  "^": "",
  $: "",
  "\\S": "[^\\s;]",
  "\\W": "[^\\w;]",
  "\\D": "[^\\d;]",
};

/**
 * Returns a pattern for `name=value` within a Cookie header. Wildcards are changed not to match `;`, so that they stay
 * within one cookie. Anchors are removed, because they would refer to the whole header.
 */
function cookiePair(name: string, test: StringMatch): string {
  const value = unanchored(test).replace(/\\.|\[(?:\\.|[^\]])*\]|[.^$]/g, (part) =>
    part.startsWith("[^") ? `[^;${part.slice(2).replace(/^-/, "\\-")}` : (WITHIN_COOKIE[part] ?? part),
  );
  return `${escapeRegex(name)}=${value}`;
}

function permutationsOf<T>(items: T[]): T[][] {
  if (items.length <= 1) return [items];
  return items.flatMap((item, index) => permutationsOf(items.toSpliced(index, 1)).map((rest) => [item, ...rest]));
}

/** RE2 has no lookahead, so a pattern for several cookies must list every order in which they can appear. */
export const MAX_COOKIES = 3;

function cookieHeader(cookies: Record<string, StringMatch>): StringMatch {
  const pairs = Object.entries(cookies).map(([name, test]) => cookiePair(name, test));
  const any = permutationsOf(pairs).map((order) => order.join(";(?:.*;)? *"));
  return { regex: `(?:.*; *)?(?:${any.join("|")})(?:;.*)?` };
}

/** Returns a match's header conditions by lower-case name. Its cookies become one condition on the header `cookie`. */
export function headersOf({ headers = {}, cookies = {} }: MatchSpec): [string, StringMatch][] {
  const tests = Object.entries(headers).map(([name, test]): [string, StringMatch] => [name.toLowerCase(), test]);
  return Object.keys(cookies).length > 0 ? [...tests, ["cookie", cookieHeader(cookies)]] : tests;
}

export function queryOf({ query = {} }: MatchSpec): [string, StringMatch][] {
  return Object.entries(query);
}

function accepts(test: StringMatch, value: string): boolean {
  const pattern = patternOf(test);
  return new RegExp(pattern.replace("(?i)", ""), pattern.includes("(?i)") ? "i" : "").test(value);
}

/**
 * Combines the route's `own` condition with the policy's, for APIs that allow one condition for each name. Returns
 * `own` itself if it needs no change, and undefined if no value can meet both. Throws if no single condition is
 * equivalent.
 */
export function intersectConditions(
  own: StringMatch | undefined,
  added: StringMatch,
  what: string,
): StringMatch | undefined {
  if (!own) return added;
  if (deepEqual(own, added)) return own;
  if ("exact" in own) return accepts(added, own.exact) ? own : undefined;
  if ("exact" in added) return accepts(own, added.exact) ? added : undefined;
  if ("prefix" in own && "prefix" in added) {
    if (own.prefix.startsWith(added.prefix)) return own;
    return added.prefix.startsWith(own.prefix) ? added : undefined;
  }
  throw new Problem(`the route and the policy both put a pattern on ${what}, and the router takes only one`, {
    remedy: "Match on an exact value in one of them, or on something else.",
  });
}
