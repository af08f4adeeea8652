// Turns a Split into routing rules that belong to no vendor. A router applies this plan to each of the user's rules
// that sends requests to the Service.
import { digest } from "../base/digest.ts";
import { toMs } from "../base/duration.ts";
import type { Affinity, MatchSpec } from "../policy/schema/traffic.ts";
import type { RouteContext, Split } from "./port.ts";

export type Side = "stable" | "canary";

/** What a rule does with the requests that it matches. */
export interface RuleAction {
  /** The percent of requests that go to the canary. */
  weight: number;
  /** The percent of requests that are also copied to the canary. */
  mirror: number;
  /** The Set-Cookie header that each side adds to its replies. */
  setCookie?: Record<Side, string>;
}

/** A rule that sends every request that meets one of `anyOf` to one side. */
export interface MatchRule extends RuleAction {
  side: Side;
  anyOf: MatchSpec[];
}

/** The match rules in order of precedence, and the action for the requests that meet none of them. */
export interface RulePlan {
  matchRules: MatchRule[];
  unmatched: RuleAction;
}

export const ALL_AFFINITY_FIELDS: (keyof Affinity)[] = [
  "cookie",
  "stableCookie",
  "maxAge",
  "domain",
  "path",
  "sameSite",
  "secure",
  "httpOnly",
  "partitioned",
];

/** Returns the policy's session affinity, or undefined unless both sides are getting a share of the traffic. */
export function affinityOf({ traffic }: RouteContext, { sticky, weight }: Split): Affinity | undefined {
  return sticky && weight > 0 && weight < 100 ? traffic.affinity : undefined;
}

export function maxAgeSeconds({ maxAge }: Affinity): number {
  return Math.max(1, Math.round(toMs(maxAge) / 1000));
}

function setCookie(affinity: Affinity, [name, value]: [string, string]): string {
  const { path, domain, sameSite, secure, httpOnly, partitioned } = affinity;
  return [
    `${name}=${value}`,
    `Max-Age=${maxAgeSeconds(affinity)}`,
    `Path=${path}`,
    domain && `Domain=${domain}`,
    sameSite && `SameSite=${sameSite}`,
    secure && "Secure",
    httpOnly && "HttpOnly",
    partitioned && "Partitioned",
  ]
    .filter(Boolean)
    .join("; ");
}

function matchRulesFor(canary: MatchSpec[], stable: MatchSpec[], mirror: number): MatchRule[] {
  const rules: MatchRule[] = [
    { side: "canary", anyOf: canary, weight: 100, mirror: 0 },
    { side: "stable", anyOf: stable, weight: 0, mirror },
  ];
  return rules.filter(({ anyOf }) => anyOf.length > 0);
}

/** Plans rules without session cookies, for a router that has no sticky sessions or that implements its own. */
export function planRules({ weight, match, mirror }: Split): RulePlan {
  return { matchRules: matchRulesFor(match, [], mirror), unmatched: { weight, mirror } };
}

/**
 * Plans rules with sticky sessions: each side sets a cookie, and a match rule sends that cookie back to the side.
 * Stable sets a cookie too, or its clients would be assigned again on every request until they reached the canary.
 * Stable's cookie value depends on the weight, so that the next stage reassigns its clients. Both values depend on the
 * release, so that a later release ignores them.
 */
export function planStickyRules(context: RouteContext, split: Split): RulePlan {
  const affinity = affinityOf(context, split);
  if (!affinity) return planRules(split);
  const { weight, match, mirror } = split;
  const canary: [string, string] = [affinity.cookie, `c${digest(context.release).slice(0, 8)}`];
  const stable: [string, string] = [
    affinity.stableCookie ?? affinity.cookie,
    `s${digest([context.release, weight]).slice(0, 8)}`,
  ];
  const matchingCookie = ([name, exact]: [string, string]): MatchSpec => ({ cookies: { [name]: { exact } } });
  return {
    matchRules: matchRulesFor([...match, matchingCookie(canary)], [matchingCookie(stable)], mirror),
    unmatched: {
      weight,
      mirror,
      setCookie: { canary: setCookie(affinity, canary), stable: setCookie(affinity, stable) },
    },
  };
}

/** Splits the rules into one for each match, for APIs that have no "or". Each `id` is unique and valid in a name. */
export function oneRulePerMatch(rules: MatchRule[]): (MatchRule & { match: MatchSpec; id: string })[] {
  return rules.flatMap((rule) =>
    rule.anyOf.map((match, index) => ({ ...rule, match, id: `${rule.side}-${index + 1}` })),
  );
}
