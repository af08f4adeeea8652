// Gateway API: edits the weights, matches and filters of the user's HTTPRoutes and GRPCRoutes.
import { digest } from "../../base/digest.ts";
import { describeRef, type KubeObject, nameWithSuffix, refOf } from "../../base/object.ts";
import type { MatchSpec } from "../../policy/schema/traffic.ts";
import { assertCanaryCovered, canaryPolicies, isRulePolicy, isServicePolicy } from "../attached-policies.ts";
import { type HttpMatch, narrowMatches, rankEqually, refinesMatches } from "../http-match.ts";
import { isKind, refersTo, routeError, siblingObject, specOf, withSpec } from "../objects.ts";
import type { RouteContext, Routing, Split } from "../port.ts";
import type { Router, RouteSearch } from "../router.ts";
import { ALL_AFFINITY_FIELDS, planStickyRules, type RuleAction } from "../rule-plan.ts";
import { type ExpandedRule, expandRules } from "../specificity.ts";
import { type StatusCondition, statusOf, unmetCondition } from "../status.ts";
import { ratioOf, splitBackends } from "../weights.ts";
import { DESTINATION_RULE, isDestinationRuleOf } from "./istio.ts";

const GROUP = "gateway.networking.k8s.io";
export const HTTP_ROUTE = { apiVersion: `${GROUP}/v1`, kind: "HTTPRoute" };
export const GRPC_ROUTE = { apiVersion: `${GROUP}/v1`, kind: "GRPCRoute" };
const REFERENCE_GRANT = { apiVersion: `${GROUP}/v1beta1`, kind: "ReferenceGrant" };
const GATEWAY = { apiVersion: `${GROUP}/v1`, kind: "Gateway" };
const BACKEND_TLS_POLICIES = ["v1", "v1alpha3"].map((version) => ({
  apiVersion: `${GROUP}/${version}`,
  kind: "BackendTLSPolicy",
}));

/** NGINX Gateway Fabric answers 500 for a backend that has filters. These are its controller's and class's names. */
const NO_BACKEND_FILTERS = { controller: /^gateway\.nginx\.org\//, gatewayClass: "nginx" };
const NO_AFFINITY = "NGINX Gateway Fabric, which answers 500 to the filters that set the affinity cookie";
const NO_AFFINITY_REMEDY = "Remove traffic.affinity from the policy.";

const MAX_RULES = 16;
const MAX_MATCHES = { inRule: 64, inRoute: 128 };

interface Filter {
  type: string;
  responseHeaderModifier?: { add?: { name: string; value: string }[] };
  requestMirror?: object;
}

export interface BackendRef {
  group?: string;
  kind?: string;
  name: string;
  namespace?: string;
  port?: number;
  weight?: number;
  filters?: Filter[];
}

export interface GatewayRule {
  name?: string;
  matches?: HttpMatch[];
  filters?: Filter[];
  backendRefs?: BackendRef[];
}

export function rulesOf(route: KubeObject): GatewayRule[] {
  return specOf<{ rules: GatewayRule[] }>(route).rules ?? [];
}

export function isService(ref: BackendRef, route: KubeObject, service: KubeObject): boolean {
  const core = ["", "core"].includes(ref.group ?? "") && (ref.kind ?? "Service") === "Service";
  return core && refersTo(ref, route, service);
}

/** The API allows one ResponseHeaderModifier on a backend, and one added header of each name. */
function withSetCookie(backend: BackendRef, value: string, route: KubeObject): BackendRef {
  const own = backend.filters?.find(({ type }) => type === "ResponseHeaderModifier");
  const added = own?.responseHeaderModifier?.add ?? [];
  if (added.some(({ name }) => name.toLowerCase() === "set-cookie")) {
    throw routeError(route, "already adds a Set-Cookie header at this backend", "Move that filter up to the rule.");
  }
  const responseHeaderModifier = { ...own?.responseHeaderModifier, add: [...added, { name: "Set-Cookie", value }] };
  const others = backend.filters?.filter((filter) => filter !== own) ?? [];
  return { ...backend, filters: [...others, { type: "ResponseHeaderModifier", responseHeaderModifier }] };
}

function mirrorFilter({ namespace, port }: BackendRef, name: string, percent: number): Filter {
  const { part, whole } = ratioOf(percent);
  const share = whole === 100 ? { percent: part } : { fraction: { numerator: part, denominator: whole } };
  // Versions before 1.3 have no field for the share, so the field is omitted when every request is mirrored.
  return {
    type: "RequestMirror",
    requestMirror: { backendRef: { name, namespace, port }, ...(percent < 100 && share) },
  };
}

function applyAction(
  rule: GatewayRule,
  action: RuleAction,
  route: KubeObject,
  { service, canaryService }: RouteContext,
): GatewayRule {
  const isStable = (ref: BackendRef): boolean => isService(ref, route, service);
  const backendRefs = splitBackends(rule.backendRefs ?? [], action.weight, {
    isStable,
    weightOf: ({ weight }) => weight ?? 1,
    forSide(ref, side) {
      const backend = side === "canary" ? { ...ref, name: canaryService } : ref;
      return action.setCookie ? withSetCookie(backend, action.setCookie[side], route) : backend;
    },
  });
  const stable = rule.backendRefs?.find(isStable);
  if (!stable || action.mirror === 0) return { ...rule, backendRefs };
  return {
    ...rule,
    backendRefs,
    filters: [...(rule.filters ?? []), mirrorFilter(stable, canaryService, action.mirror)],
  };
}

function narrow(rule: GatewayRule, anyOf: MatchSpec[], id: string): GatewayRule[] {
  const matches = narrowMatches(rule.matches, anyOf);
  return matches.length > 0 ? [{ ...rule, name: rule.name && nameWithSuffix(rule.name, `belay-${id}`), matches }] : [];
}

function assertWithinLimits(route: KubeObject, rules: GatewayRule[]): void {
  const counts = rules.map(({ matches }) => matches?.length ?? 1);
  const total = counts.reduce((sum, count) => sum + count, 0);
  if (rules.length > MAX_RULES || total > MAX_MATCHES.inRoute || Math.max(...counts) > MAX_MATCHES.inRule) {
    const needs = `would need ${rules.length} rules and ${total} matches for this stage, which Gateway API does not allow`;
    throw routeError(route, needs, "Divide it into several routes.");
  }
}

/** Rule names must be unique, so a copy cannot have the name by which a policy, such as authentication, is attached. */
function assertNoRulePolicy(route: KubeObject, { name }: GatewayRule, { routes }: RouteContext): void {
  const policy = name && routes.find((object) => isRulePolicy(object, route, name));
  if (!policy) return;
  throw routeError(
    route,
    `needs a copy of its rule ${name} for a match or affinity, and ${describeRef(refOf(policy))} would not apply to it`,
    "Move that rule to a route of its own and attach the policy to the whole route, or use weights alone.",
  );
}

/**
 * Keeps each of the user's rules at its index, and puts the copies last. Envoy Gateway names its clusters by index, and
 * answers 503 for some seconds when one moves. A copy that does not outrank its rule must come first to win the tie, so
 * the two change places.
 */
function inStableOrder(route: KubeObject, expanded: ExpandedRule<GatewayRule>[], anyOf: MatchSpec[]): GatewayRule[] {
  const groups = expanded.map(({ isSplit, original, copies }, index) => {
    if (!original) return copies;
    const ties = isSplit && original.matches?.some((own) => anyOf.some((match) => narrowsToTie(own, match)));
    if (!ties) return [original, ...copies];
    if (rulesOf(route).some((other, at) => at > index && rankEqually(original.matches, other.matches))) {
      throw routeError(
        route,
        "already has a condition on what the stage matches, in a rule that relies on coming before another",
        "Match on something else.",
      );
    }
    return [...copies, original];
  });
  return [...groups.flatMap((group) => group.slice(0, 1)), ...groups.flatMap((group) => group.slice(1))];
}

function narrowsToTie(own: HttpMatch, match: MatchSpec): boolean {
  return narrowMatches([own], [match]).some((narrowed) => rankEqually([own], [narrowed]));
}

export function splitRoute(route: KubeObject, context: RouteContext, split: Split): KubeObject {
  if (route.kind === GRPC_ROUTE.kind && split.match.some(({ method, query }) => method || query)) {
    throw routeError(
      route,
      "cannot match on a method or a query",
      "Match on headers, or name an HTTPRoute in traffic.route.",
    );
  }
  const plan = planStickyRules(context, split);
  const expanded = expandRules(rulesOf(route), plan, {
    reachesStable: (rule) => rule.backendRefs?.some((ref) => isService(ref, route, context.service)) ?? false,
    conditionsOf: ({ matches }) => matches,
    refines: (other, rule) => refinesMatches(other.matches, rule.matches),
    // Two releases that share a route may copy the same rule, and rule names must be unique.
    narrow: (rule, anyOf, side) => narrow(rule, anyOf, `${side}-${digest(context.canaryService).slice(0, 4)}`),
    // Traefik keeps one set of filters for each backend, that of its last rule. So every rule must set the cookie.
    applyAction: (rule, action) =>
      applyAction(rule, { ...action, setCookie: plan.unmatched.setCookie }, route, context),
  });
  for (const [index, rule] of rulesOf(route).entries()) {
    if (expanded[index]?.copies.length) assertNoRulePolicy(route, rule, context);
  }
  const rules = inStableOrder(
    route,
    expanded,
    plan.matchRules.flatMap(({ anyOf }) => anyOf),
  );
  assertWithinLimits(route, rules);
  return withSpec(route, { rules });
}

/** A route in another namespace needs a ReferenceGrant for the canary. The user's grant may name only their Service. */
function referenceGrantsFor(routes: KubeObject[], { service, canaryService }: RouteContext): KubeObject[] {
  const foreign = routes.filter(({ metadata }) => metadata.namespace !== service.metadata.namespace);
  if (foreign.length === 0) return [];
  const from = foreign.map(({ kind, metadata }) => ({ group: GROUP, kind, namespace: metadata.namespace }));
  const to = [{ group: "", kind: "Service", name: canaryService }];
  return [siblingObject(service, canaryService, { from, to }, REFERENCE_GRANT)];
}

function parentStatuses(live: KubeObject): { controllerName?: string; conditions?: StatusCondition[] }[] {
  return statusOf<{ parents: object[] }>(live).parents ?? [];
}

export function unmetParentCondition(live: KubeObject): string | undefined {
  return parentStatuses(live)
    .map(({ conditions }) => unmetCondition(live, conditions, ["Accepted", "ResolvedRefs"]))
    .find(Boolean);
}

export function isRouteKind(object: KubeObject): boolean {
  return object.kind === HTTP_ROUTE.kind || object.kind === GRPC_ROUTE.kind;
}

function isRoute(route: KubeObject, { service }: RouteSearch): boolean {
  return rulesOf(route).some(({ backendRefs }) => backendRefs?.some((ref) => isService(ref, route, service)));
}

function isFilterlessParent(gateway: KubeObject, route: KubeObject): boolean {
  if (!isKind(gateway, GATEWAY)) return false;
  const { parentRefs = [] } = specOf<{ parentRefs: BackendRef[] }>(route);
  return (
    specOf<{ gatewayClassName: string }>(gateway).gatewayClassName === NO_BACKEND_FILTERS.gatewayClass &&
    parentRefs.some((ref) => (ref.kind ?? GATEWAY.kind) === GATEWAY.kind && refersTo(ref, route, gateway))
  );
}

function isDependency(object: KubeObject, search: RouteSearch): boolean {
  if (isRouteKind(object)) return false;
  const bearsOn = (route: KubeObject): boolean =>
    isRulePolicy(object, route) || (search.traffic.affinity !== undefined && isFilterlessParent(object, route));
  return (
    isServicePolicy(object, search) ||
    isServicePolicy(object, search, isDestinationRuleOf) ||
    search.routes.some((route) => isRouteKind(route) && bearsOn(route) && isRoute(route, search))
  );
}

function buildRouting(context: RouteContext, split: Split): Routing {
  const routes = context.routes.filter(isRouteKind);
  const filterless = routes.find((route) => context.routes.some((gateway) => isFilterlessParent(gateway, route)));
  if (filterless && context.traffic.affinity) {
    throw routeError(filterless, `is served by ${NO_AFFINITY}`, NO_AFFINITY_REMEDY);
  }
  // Istio may serve the route, and takes a backend's TLS and limits from its DestinationRule.
  assertCanaryCovered(context, isDestinationRuleOf);
  return {
    edited: routes.map((route) => splitRoute(route, context, split)),
    created: [...referenceGrantsFor(routes, context), ...canaryPolicies(context, BACKEND_TLS_POLICIES)],
  };
}

export const gatewayApi: Router = {
  title: "Gateway API",
  capabilities: {
    weight: "fine",
    match: ["headers", "cookies", "query", "method"],
    mirror: "fine",
    affinity: ALL_AFFINITY_FIELDS,
  },
  routeKinds: [HTTP_ROUTE, GRPC_ROUTE],
  dependencyKinds: [GATEWAY, DESTINATION_RULE],
  readsPolicies: true,
  createdKinds: [REFERENCE_GRANT, ...BACKEND_TLS_POLICIES],
  isRoute,
  isDependency,
  buildRouting,
  whyControllerCannot: (live, { affinity }) =>
    affinity &&
    parentStatuses(live).some(({ controllerName = "" }) => NO_BACKEND_FILTERS.controller.test(controllerName))
      ? `is served by ${NO_AFFINITY}. ${NO_AFFINITY_REMEDY}`
      : undefined,
  whyNotAccepted: unmetParentCondition,
  mayHaveOldStatus: (live) =>
    parentStatuses(live).some(({ conditions }) => conditions?.some((each) => each.observedGeneration === undefined)),
};
