// Gateway API: edits the weights, matches and filters of the user's HTTPRoutes and GRPCRoutes.
import { digest } from "../../base/digest.ts";
import { type KubeObject, nameWithSuffix } from "../../base/object.ts";
import type { MatchSpec } from "../../policy/schema/traffic.ts";
import { type HttpMatch, narrowMatches, refinesMatches } from "../http-match.ts";
import { refersTo, routeError, siblingObject, specOf, withSpec } from "../objects.ts";
import type { RouteContext, Routing, Split } from "../port.ts";
import type { Router } from "../router.ts";
import { ALL_AFFINITY_FIELDS, planStickyRules, type RuleAction } from "../rule-plan.ts";
import { buildRankedRules } from "../specificity.ts";
import { type StatusCondition, statusOf, unmetCondition } from "../status.ts";
import { ratioOf, splitBackends } from "../weights.ts";

const GROUP = "gateway.networking.k8s.io";
export const HTTP_ROUTE = { apiVersion: `${GROUP}/v1`, kind: "HTTPRoute" };
export const GRPC_ROUTE = { apiVersion: `${GROUP}/v1`, kind: "GRPCRoute" };
const REFERENCE_GRANT = { apiVersion: `${GROUP}/v1beta1`, kind: "ReferenceGrant" };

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

export function splitRoute(route: KubeObject, context: RouteContext, split: Split): KubeObject {
  if (route.kind === GRPC_ROUTE.kind && split.match.some(({ method, query }) => method || query)) {
    throw routeError(
      route,
      "cannot match on a method or a query",
      "Match on headers, or name an HTTPRoute in traffic.route.",
    );
  }
  const rules = buildRankedRules(rulesOf(route), planStickyRules(context, split), {
    reachesStable: (rule) => rule.backendRefs?.some((ref) => isService(ref, route, context.service)) ?? false,
    conditionsOf: ({ matches }) => matches,
    refines: (other, rule) => refinesMatches(other.matches, rule.matches),
    // Two releases that share a route may copy the same rule, and rule names must be unique.
    narrow: (rule, anyOf, side) => narrow(rule, anyOf, `${side}-${digest(context.canaryService).slice(0, 4)}`),
    applyAction: (rule, action) => applyAction(rule, action, route, context),
  });
  assertWithinLimits(route, rules);
  return withSpec(route, { rules });
}

/** A route in another namespace needs a ReferenceGrant for the canary. The user's grant may name only their Service. */
function referenceGrantsFor({ routes, service, canaryService }: RouteContext): KubeObject[] {
  const foreign = routes.filter(({ metadata }) => metadata.namespace !== service.metadata.namespace);
  if (foreign.length === 0) return [];
  const from = foreign.map(({ kind, metadata }) => ({ group: GROUP, kind, namespace: metadata.namespace }));
  const to = [{ group: "", kind: "Service", name: canaryService }];
  return [siblingObject(service, canaryService, { from, to }, REFERENCE_GRANT)];
}

export function unmetParentCondition(live: KubeObject): string | undefined {
  const { parents = [] } = statusOf<{ parents: { conditions?: StatusCondition[] }[] }>(live);
  return parents.map(({ conditions }) => unmetCondition(live, conditions, ["Accepted", "ResolvedRefs"])).find(Boolean);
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
  createdKinds: [REFERENCE_GRANT],
  isRoute: (route, { service }) =>
    rulesOf(route).some(({ backendRefs }) => backendRefs?.some((ref) => isService(ref, route, service))),
  buildRouting: (context, split): Routing => ({
    edited: context.routes.map((route) => splitRoute(route, context, split)),
    created: referenceGrantsFor(context),
  }),
  whyNotAccepted: unmetParentCondition,
};
