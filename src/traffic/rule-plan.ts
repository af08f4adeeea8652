import { digest } from "../base/digest.ts";
import { toMs } from "../base/duration.ts";
import type { Affinity, MatchSpec } from "../policy/schema/traffic.ts";
import type { RouteContext, Split } from "./port.ts";

export type Side = "stable" | "canary";

/** What happens to some of the requests that a rule of the user's sends to the Service. */
export interface RuleAction {
  /** Percent that go to the canary. */
  weight: number;
  mirror: number;
  /** The Set-Cookie header that each side adds to its replies. */
  setCookie?: Record<Side, string>;
}

/** Requests that fit any of some matches, and all go to one side. */
export interface MatchRule extends RuleAction {
  side: Side;
  anyOf: MatchSpec[];
}

/** A split as rules: the lanes in order of precedence, then the rest. */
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

/** The policy's affinity, while there are two sides to stay on. */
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
  const lanes: MatchRule[] = [
    { side: "canary", anyOf: canary, weight: 100, mirror: 0 },
    { side: "stable", anyOf: stable, weight: 0, mirror },
  ];
  return lanes.filter(({ anyOf }) => anyOf.length > 0);
}

/** For routers with no sticky sessions, or with their own. */
export function planRules({ weight, match, mirror }: Split): RulePlan {
  return { matchRules: matchRulesFor(match, [], mirror), unmatched: { weight, mirror } };
}

/**
 * Makes sticky sessions from a cookie that each side sets and a lane that matches it. Stable's clients need one too,
 * or each would draw again at every request until it reached the canary. Their cookie holds only for one weight,
 * so that a later stage reaches them, and neither outlives the release.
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

/** One lane for each match, for APIs whose rules cannot say "or". Each `id` is unique and fits in a name. */
export function oneRulePerMatch(lanes: MatchRule[]): (MatchRule & { match: MatchSpec; id: string })[] {
  return lanes.flatMap((lane) =>
    lane.anyOf.map((match, index) => ({ ...lane, match, id: `${lane.side}-${index + 1}` })),
  );
}
