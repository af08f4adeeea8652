// AWS App Mesh: edits the user's VirtualRouters, and creates a VirtualNode for the canary.
import { z } from "zod";
import { type KubeObject, nameWithSuffix } from "../../base/object.ts";
import type { MatchSpec, StringMatch } from "../../policy/schema/traffic.ts";
import { headersOf, queryOf } from "../conditions.ts";
import {
  hostFor,
  isHostOf,
  isKind,
  refersTo,
  routeError,
  siblingObject,
  specOf,
  unlessEmpty,
  withSpec,
} from "../objects.ts";
import type { RouteContext, Split } from "../port.ts";
import type { Router, RouteSearch } from "../router.ts";
import { envoySeries } from "../series.ts";
import { requireConditions } from "../status.ts";
import { splitBackends } from "../weights.ts";

const VIRTUAL_ROUTER = { apiVersion: "appmesh.k8s.aws/v1beta2", kind: "VirtualRouter" };
const VIRTUAL_NODE = { apiVersion: "appmesh.k8s.aws/v1beta2", kind: "VirtualNode" };
const PROTOCOLS = ["httpRoute", "http2Route", "grpcRoute", "tcpRoute"] as const;

const label = z.string().regex(/^[A-Za-z_]\w*$/, "must be a label's name");
const options = z.strictObject({
  namespaceLabel: label.default("kubernetes_namespace").describe("The label that holds a scraped pod's namespace."),
  podLabel: label.default("kubernetes_pod_name").describe("The label that holds its name."),
});

interface Target {
  virtualNodeRef?: { name: string; namespace?: string };
  weight: number;
}

interface Body {
  match?: { prefix?: string; path?: object; method?: string } & Partial<
    Record<"headers" | "metadata" | "queryParameters", object[]>
  >;
  action: { weightedTargets: Target[] };
}

type Route = { name: string; priority?: number } & Partial<Record<(typeof PROTOCOLS)[number], Body>>;

const protocolOf = (route: Route): (typeof PROTOCOLS)[number] => PROTOCOLS.find((key) => route[key]) ?? "httpRoute";
const targetsOf = (route: Route): Target[] => route[protocolOf(route)]?.action.weightedTargets ?? [];
const routesOf = (router: KubeObject): Route[] => specOf<{ routes: Route[] }>(router).routes ?? [];
const dnsOf = (node: KubeObject): { hostname?: string } =>
  specOf<{ serviceDiscovery: { dns?: object } }>(node).serviceDiscovery?.dns ?? {};

function isNodeOf(object: KubeObject, { service }: RouteSearch): boolean {
  return isKind(object, VIRTUAL_NODE) && isHostOf(dnsOf(object).hostname, object, service);
}

function isStable({ virtualNodeRef = { name: "" } }: Target, router: KubeObject, search: RouteSearch): boolean {
  return search.routes.some((node) => refersTo(virtualNodeRef, router, node) && isNodeOf(node, search));
}

/**
 * The canary's node has no pod selector, because App Mesh rejects a pod that two nodes select. The canary's pods belong
 * to the user's node, and this node only gives callers their address.
 */
function canaryNode(node: KubeObject, { canaryService }: RouteContext): KubeObject {
  const dns = { ...dnsOf(node), hostname: hostFor(dnsOf(node).hostname ?? "", canaryService) };
  const { listeners } = specOf<{ listeners: object[] }>(node);
  return siblingObject(node, nameWithSuffix(node.metadata.name, "canary"), { listeners, serviceDiscovery: { dns } });
}

function withWeight(route: Route, percent: number, router: KubeObject, context: RouteContext): Route {
  const weightedTargets = splitBackends(targetsOf(route), percent, {
    isStable: (target) => isStable(target, router, context),
    weightOf: ({ weight }) => weight,
    forSide({ virtualNodeRef: ref, ...target }, side) {
      const virtualNodeRef = ref && side === "canary" ? { ...ref, name: nameWithSuffix(ref.name, "canary") } : ref;
      return { ...target, virtualNodeRef };
    },
    maxTotalWeight: 100,
  });
  return { ...route, [protocolOf(route)]: { ...route[protocolOf(route)], action: { weightedTargets } } };
}

function narrowRoute(route: Route, match: MatchSpec, router: KubeObject): Route[] {
  const protocol = protocolOf(route);
  if (protocol === "tcpRoute" || (protocol === "grpcRoute" && (match.method || match.query))) {
    throw routeError(router, `has the ${protocol} ${route.name}, which cannot take this match`, "Use weights alone.");
  }
  const own = route[protocol]?.match ?? {};
  if (match.method && own.method && own.method !== match.method) return [];
  const adding = (key: "headers" | "metadata" | "queryParameters", tests: [string, StringMatch][]): object => ({
    [key]: unlessEmpty([...(own[key] ?? []), ...tests.map(([name, test]) => ({ name, match: test }))]),
  });
  const conditions = {
    ...own,
    method: own.method ?? match.method,
    ...adding(protocol === "grpcRoute" ? "metadata" : "headers", headersOf(match)),
    ...adding("queryParameters", queryOf(match)),
  };
  return [{ ...route, [protocol]: { ...route[protocol], match: conditions } }];
}

/** Routes with a priority are matched first, lowest first. The others are matched by longest path. */
function inMatchingOrder(routes: Route[]): Route[] {
  const length = (route: Route): number => {
    const { prefix = "", path } = route[protocolOf(route)]?.match ?? {};
    return path ? 1000 : prefix.length;
  };
  return routes.toSorted((a, b) => (a.priority ?? 1001) - (b.priority ?? 1001) || length(b) - length(a));
}

/**
 * Only a priority can put a narrowed copy before its route. While a stage has matches, the routes are therefore given
 * priorities in their existing order. Otherwise a copy of `/` would take the matching requests of `/api`.
 */
function splitRoutes(router: KubeObject, context: RouteContext, { weight, match }: Split): Route[] {
  const ours = (route: Route): boolean => targetsOf(route).some((target) => isStable(target, router, context));
  const weighted = (route: Route): Route => (ours(route) ? withWeight(route, weight, router, context) : route);
  if (match.length === 0) return routesOf(router).map(weighted);
  const matchRoutes = (route: Route): Route[] =>
    match
      .flatMap((one) => narrowRoute(route, one, router))
      .map((copy, index) => withWeight({ ...copy, name: `${route.name}-belay-${index + 1}` }, 100, router, context));
  const ordered = inMatchingOrder(routesOf(router));
  const last = ordered.findLastIndex(ours);
  const ahead = ordered
    .slice(0, last + 1)
    .flatMap((route) => [...(ours(route) ? matchRoutes(route) : []), weighted(route)]);
  const behind = ordered.slice(last + 1).map((route, index) => {
    const least = ahead.length + index;
    return route.priority !== undefined && route.priority < least ? { ...route, priority: least } : route;
  });
  return [...ahead.map((route, priority) => ({ ...route, priority })), ...behind];
}

export const appMesh: Router = {
  title: "AWS App Mesh",
  retired: "AWS ended support on 30 September 2026",
  capabilities: { weight: "whole", match: ["headers", "cookies", "query", "method"] },
  options,
  routeKinds: [VIRTUAL_ROUTER],
  dependencyKinds: [VIRTUAL_NODE],
  createdKinds: [VIRTUAL_NODE],
  isRoute: (router, search) =>
    routesOf(router)
      .flatMap(targetsOf)
      .some((target) => isStable(target, router, search)),
  isDependency: isNodeOf,
  whyUnsupported: ({ match }) =>
    match.flatMap(queryOf).some(([, test]) => !("exact" in test))
      ? "match a query parameter except by its exact value"
      : undefined,
  buildRouting: (context, split) => ({
    edited: context.routes
      .filter((object) => isKind(object, VIRTUAL_ROUTER))
      .map((router) => withSpec(router, { routes: splitRoutes(router, context, split) })),
    created: context.routes.filter((object) => isKind(object, VIRTUAL_NODE)).map((node) => canaryNode(node, context)),
  }),
  whyNotAccepted: requireConditions("VirtualRouterActive", "VirtualNodeActive"),
  series({ traffic, workload }, side) {
    const { namespaceLabel, podLabel } = options.parse(traffic.options);
    return envoySeries({
      [namespaceLabel]: workload.metadata.namespace ?? "",
      [podLabel]: { pattern: side.pods },
      // The sidecar's other clusters count the calls that the pod itself makes.
      envoy_cluster_name: { pattern: "cds_ingress_.*" },
    });
  },
};
