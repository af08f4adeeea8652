// Applies a RulePlan in APIs where the most specific rule wins, not the first: Gateway API, Contour and Kuma.
import { deepEqual } from "../base/digest.ts";
import type { MatchSpec } from "../policy/schema/traffic.ts";
import { headersOf } from "./conditions.ts";
import type { MatchRule, RuleAction, RulePlan } from "./rule-plan.ts";

/** The operations on one API's rules. The API ranks rules by path, and then by method, headers and query. */
export interface RankedRuleApi<Rule> {
  reachesStable(rule: Rule): boolean;
  conditionsOf(rule: Rule): unknown;
  /** Whether `other` shares a path with `rule` and has more conditions. */
  refines(other: Rule, rule: Rule): boolean;
  /** Returns copies of the rule that also require one of the matches. Empty if no request can meet both. */
  narrow(rule: Rule, anyOf: MatchSpec[], id: string): Rule[];
  applyAction(rule: Rule, flow: RuleAction): Rule;
}

/**
 * A match with no header condition ranks below the rule for stable's session cookie. Such a match is repeated with that
 * cookie added, so that it also applies to clients who have the cookie.
 */
function outrankStableCookie(matchRules: MatchRule[]): MatchRule[] {
  const stableCookie = matchRules.find(({ side }) => side === "stable")?.anyOf[0];
  return matchRules.map((matchRule) => {
    const weaker = stableCookie ? matchRule.anyOf.filter((match) => headersOf(match).length === 0) : [];
    return { ...matchRule, any: [...matchRule.anyOf, ...weaker.map((match) => ({ ...match, ...stableCookie }))] };
  });
}

/**
 * Returns the user's rules with the plan applied. A rule's narrowed copies come before it, because the first rule wins
 * a tie. The added condition could make a copy outrank a rule for another backend and take that rule's requests. Such a
 * rule therefore gets a copy with the same condition, which keeps it ahead.
 */
export function buildRankedRules<Rule>(rules: Rule[], plan: RulePlan, api: RankedRuleApi<Rule>): Rule[] {
  const split = rules.filter(api.reachesStable);
  const matchRules = outrankStableCookie(plan.matchRules);
  return rules.flatMap((rule) => {
    const hasSameConditions = (copy: Rule): boolean => deepEqual(api.conditionsOf(copy), api.conditionsOf(rule));
    const copies = (matchRule: MatchRule): Rule[] => api.narrow(rule, matchRule.anyOf, matchRule.side);
    if (!split.includes(rule)) {
      const guardCopies = split.some((ours) => api.refines(rule, ours)) ? matchRules.flatMap(copies) : [];
      return [rule, ...guardCopies.filter((guard) => !hasSameConditions(guard))];
    }
    const diverted = matchRules.flatMap((matchRule) =>
      copies(matchRule).map((copy) => api.applyAction(copy, matchRule)),
    );
    // If the rule's own conditions already imply a match, the original is dropped. No request is left for it, and some
    // APIs would let it win the tie.
    return diverted.some(hasSameConditions) ? diverted : [...diverted, api.applyAction(rule, plan.unmatched)];
  });
}
