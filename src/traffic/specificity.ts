import { deepEqual } from "../base/digest.ts";
import type { MatchSpec } from "../policy/schema/traffic.ts";
import { headersOf } from "./conditions.ts";
import type { MatchRule, RuleAction, RulePlan } from "./rule-plan.ts";

/** An API in which the most specific rule wins: by path, then by method, headers and query. */
export interface RankedRuleApi<Rule> {
  reachesStable(rule: Rule): boolean;
  conditionsOf(rule: Rule): unknown;
  /** Whether `other` shares a path with `rule` and has more conditions. */
  refines(other: Rule, rule: Rule): boolean;
  /** Copies of the rule for those of its requests that fit any of the matches. None if no request can. */
  narrow(rule: Rule, any: MatchSpec[], id: string): Rule[];
  applyAction(rule: Rule, flow: RuleAction): Rule;
}

/** A match on the query alone ranks below the cookie of stable's clients, so it is repeated with that cookie. */
function outrankStableCookie(lanes: MatchRule[]): MatchRule[] {
  const stableCookie = lanes.find(({ side }) => side === "stable")?.anyOf[0];
  return lanes.map((lane) => {
    const weaker = stableCookie ? lane.anyOf.filter((match) => headersOf(match).length === 0) : [];
    return { ...lane, any: [...lane.anyOf, ...weaker.map((match) => ({ ...match, ...stableCookie }))] };
  });
}

/**
 * The user's rules, each after its lanes, since a tie goes to the first. A lane's extra condition could outrank a rule
 * for another backend and take its requests, so such a rule gets a copy with the same condition, which keeps it ahead.
 */
export function buildRankedRules<Rule>(rules: Rule[], plan: RulePlan, api: RankedRuleApi<Rule>): Rule[] {
  const split = rules.filter(api.reachesStable);
  const lanes = outrankStableCookie(plan.matchRules);
  return rules.flatMap((rule) => {
    const isWhole = (copy: Rule): boolean => deepEqual(api.conditionsOf(copy), api.conditionsOf(rule));
    const copies = (lane: MatchRule): Rule[] => api.narrow(rule, lane.anyOf, lane.side);
    if (!split.includes(rule)) {
      const guardCopies = split.some((ours) => api.refines(rule, ours)) ? lanes.flatMap(copies) : [];
      return [rule, ...guardCopies.filter((guard) => !isWhole(guard))];
    }
    const diverted = lanes.flatMap((lane) => copies(lane).map((copy) => api.applyAction(copy, lane)));
    // Where the rule's own conditions imply a match, no request is left for it, and some APIs would let it win.
    return diverted.some(isWhole) ? diverted : [...diverted, api.applyAction(rule, plan.unmatched)];
  });
}
