// Contour: edits the routes and the TCP proxy of the user's HTTPProxies.
import { deepEqual } from "../../base/digest.ts";
import type { KubeObject } from "../../base/object.ts";
import type { MatchSpec } from "../../policy/schema/traffic.ts";
import { escapeRegex, exactOrPattern, headersOf, queryOf } from "../conditions.ts";
import { refersTo, routeError, specOf, withSpec } from "../objects.ts";
import type { RouteContext, Split } from "../port.ts";
import type { Router } from "../router.ts";
import { planRules, type RuleAction } from "../rule-plan.ts";
import { anyPort, envoySeries } from "../series.ts";
import { buildRankedRules } from "../specificity.ts";
import { requireConditions } from "../status.ts";
import { splitBackends, weightsOrEqual } from "../weights.ts";

interface Backend {
  name: string;
  weight?: number;
  mirror?: boolean;
}

interface ValueCondition {
  name: string;
  exact?: string;
  regex?: string;
}

interface Condition {
  prefix?: string;
  header?: ValueCondition;
  queryParameter?: ValueCondition;
}

interface Rule {
  conditions?: Condition[];
  services?: Backend[];
}

interface Spec {
  routes: Rule[];
  tcpproxy: Rule;
}

function stableOf({ services }: Rule, proxy: KubeObject, service: KubeObject): Backend | undefined {
  return services?.find(({ name, mirror }) => !mirror && refersTo({ name }, proxy, service));
}

function conditionsOf(match: MatchSpec): Condition[] {
  const test = ([name, wanted]: ReturnType<typeof headersOf>[number]): ValueCondition => {
    const { exact, value } = exactOrPattern(wanted);
    return exact ? { name, exact: value } : { name, regex: value };
  };
  return [
    ...headersOf(match).map((entry) => ({ header: test(entry) })),
    ...(match.method ? [{ header: { name: ":method", exact: match.method } }] : []),
    ...queryOf(match).map((entry) => ({ queryParameter: test(entry) })),
  ];
}

/** Two exact conditions on one name make the whole HTTPProxy invalid, even when they agree. */
function narrowRule(rule: Rule, match: MatchSpec): Rule[] {
  const conditions = [...(rule.conditions ?? [])];
  for (const added of conditionsOf(match)) {
    const field = added.header ? "header" : "queryParameter";
    const { name = "", exact } = added[field] ?? {};
    const existing = conditions.find(
      (own) => own[field]?.name.toLowerCase() === name.toLowerCase() && own[field]?.exact,
    );
    if (!existing || exact === undefined) conditions.push(added);
    else if (existing[field]?.exact !== exact) return [];
  }
  return [{ ...rule, conditions }];
}

function pathOf({ conditions }: Rule): Condition {
  return conditions?.find(({ header, queryParameter }) => !header && !queryParameter) ?? { prefix: "/" };
}

function applyAction(rule: Rule, { weight, mirror }: RuleAction, proxy: KubeObject, context: RouteContext): Rule {
  const mirrors = rule.services?.filter((backend) => backend.mirror) ?? [];
  const serving = rule.services?.filter((backend) => !backend.mirror) ?? [];
  const divided = splitBackends(serving, weight, {
    isStable: ({ name }) => refersTo({ name }, proxy, context.service),
    weightOf: weightsOrEqual(serving),
    forSide: (backend, side) => (side === "canary" ? { ...backend, name: context.canaryService } : backend),
  });
  if (mirror === 0) return { ...rule, services: [...divided, ...mirrors] };
  if (mirrors.length > 0)
    throw routeError(proxy, "already has a mirror, and a route may have only one", "Remove it, or the stage's mirror.");
  const shadow = {
    ...stableOf(rule, proxy, context.service),
    name: context.canaryService,
    mirror: true,
    weight: mirror,
  };
  return { ...rule, services: [...divided, shadow] };
}

function splitProxy(proxy: KubeObject, context: RouteContext, split: Split): KubeObject {
  const { routes, tcpproxy } = specOf<Spec>(proxy);
  const ours = (rule: Rule): boolean => stableOf(rule, proxy, context.service) !== undefined;
  if (!routes?.some(ours) && (split.match.length > 0 || split.mirror > 0)) {
    throw routeError(proxy, "routes connections, which cannot be matched or mirrored", "Use weights alone.");
  }
  const rules = buildRankedRules(routes ?? [], planRules(split), {
    reachesStable: ours,
    conditionsOf: ({ conditions }) => conditions,
    refines: (other, rule) =>
      deepEqual(pathOf(other), pathOf(rule)) &&
      (other.conditions ?? []).some((own) => own.header || own.queryParameter),
    narrow: (rule, anyOf) => anyOf.flatMap((match) => narrowRule(rule, match)),
    applyAction: (rule, action) => applyAction(rule, action, proxy, context),
  });
  const connections = { weight: split.weight, mirror: 0 };
  return withSpec(proxy, {
    routes: routes && rules,
    tcpproxy: tcpproxy && ours(tcpproxy) ? applyAction(tcpproxy, connections, proxy, context) : tcpproxy,
  });
}

export const contour: Router = {
  title: "Contour",
  capabilities: { weight: "fine", match: ["headers", "cookies", "query", "method"], mirror: "whole" },
  routeKinds: [{ apiVersion: "projectcontour.io/v1", kind: "HTTPProxy" }],
  createdKinds: [],
  isRoute(proxy, { service }) {
    const { routes = [], tcpproxy = {} } = specOf<Spec>(proxy);
    return [...routes, tcpproxy].some((rule) => stableOf(rule, proxy, service));
  },
  buildRouting: (context, split) => ({
    edited: context.routes.map((proxy) => splitProxy(proxy, context, split)),
    created: [],
  }),
  whyNotAccepted: requireConditions("Valid"),
  series({ service }, side) {
    const pattern = `${escapeRegex(`${service.metadata.namespace}_${side.service}`)}_${anyPort(service)}`;
    return envoySeries({ envoy_cluster_name: { pattern } });
  },
};
