// Skipper: leaves the user's Ingress unchanged, and adds a copy of it for each rule, with predicates in annotations.
import type { KubeObject } from "../../base/object.ts";
import type { MatchSpec } from "../../policy/schema/traffic.ts";
import { patternOf } from "../conditions.ts";
import {
  annotationsWithPrefix,
  assertNotDefaultBackend,
  copyIngress,
  INGRESS,
  ingressCopyName,
  isIngressTo,
  pathsOf,
  targetsService,
} from "../ingress.ts";
import { routeError } from "../objects.ts";
import type { RouteContext, Split } from "../port.ts";
import type { Router } from "../router.ts";
import { ALL_AFFINITY_FIELDS, oneRulePerMatch, planStickyRules, type RuleAction, type Side } from "../rule-plan.ts";
import { histogramWithStatus } from "../series.ts";

const PREDICATES = "zalando.org/skipper-predicate";
const FILTERS = "zalando.org/skipper-filter";

/** A route that is added for the same paths as the user's Ingress. Each one becomes an Ingress. */
interface ExtraRoute {
  id: string;
  side: Side;
  /** Becomes the `Weight` predicate. Among the matching routes for a path, Skipper takes the one with the highest. */
  rank: number;
  predicates: string[];
  /** `tee` is the filter that mirrors the request, and `cookie` is the filter that sets the session cookie. */
  tee?: string;
  cookie?: string;
}

const formatCall = (name: string, ...texts: string[]): string =>
  `${name}(${texts.map((text) => JSON.stringify(text)).join(", ")})`;

const trafficPredicate = (percent: number): string[] =>
  percent < 100 ? [`Traffic(${(percent / 100).toFixed(4)})`] : [];

function predicatesOf({ headers = {}, cookies = {}, query = {}, path, method }: MatchSpec): string[] {
  return [
    ...Object.entries(headers).map(([name, test]) => formatCall("HeaderRegexp", name, patternOf(test))),
    ...Object.entries(cookies).map(([name, test]) => formatCall("Cookie", name, patternOf(test))),
    ...Object.entries(query).map(([name, test]) => formatCall("QueryParam", name, patternOf(test))),
    ...(path ? [formatCall("PathRegexp", patternOf(path))] : []),
    ...(method ? [formatCall("Methods", method)] : []),
  ];
}

/** Adds a route of higher rank that also mirrors a share of the requests, by looping a copy back into the routing. */
function withMirror(route: ExtraRoute, { mirror }: RuleAction, tee: string): ExtraRoute[] {
  if (mirror === 0) return [route];
  const predicates = [...route.predicates, ...trafficPredicate(mirror)];
  return [
    route,
    { ...route, id: `${route.id}-copied`, rank: route.rank + 1, predicates, tee: formatCall("teeLoopback", tee) },
  ];
}

function extraRoutesOf(context: RouteContext, split: Split): ExtraRoute[] {
  const { matchRules, unmatched } = planStickyRules(context, split);
  const tee = `${context.service.metadata.namespace}-${context.canaryService}`;
  const cookie = (side: Side): string | undefined =>
    unmatched.setCookie && formatCall("appendResponseHeader", "Set-Cookie", unmatched.setCookie[side]);
  const stable = withMirror(
    { id: "stable", side: "stable", rank: 1, predicates: [], cookie: cookie("stable") },
    unmatched,
    tee,
  );
  const weighted: ExtraRoute = {
    id: "canary",
    side: "canary",
    rank: 3,
    predicates: trafficPredicate(unmatched.weight),
    cookie: cookie("canary"),
  };
  const shadow: ExtraRoute = { id: "shadow", side: "canary", rank: 7, predicates: [formatCall("Tee", tee)] };
  return [
    // The shadow route is created first and deleted last. Without it, a mirrored request would be mirrored again.
    ...(unmatched.mirror > 0 ? [shadow] : []),
    ...oneRulePerMatch(matchRules).flatMap(({ id, side, match, ...action }) =>
      withMirror({ id, side, rank: side === "canary" ? 6 : 4, predicates: predicatesOf(match) }, action, tee),
    ),
    ...(unmatched.weight > 0 ? [weighted] : []),
    ...stable.filter((route) => route.tee || route.cookie),
  ];
}

function ingressFor(ingress: KubeObject, route: ExtraRoute, { service, canaryService }: RouteContext): KubeObject {
  const { "zalando.org/skipper-routes": _routes, ...own } = annotationsWithPrefix(ingress, "zalando.org/");
  // The request is mirrored before the user's filters run, because the shadow route runs them on the copy.
  const filters = [route.tee, own[FILTERS], route.cookie].filter(Boolean).join(" -> ");
  const predicates = [own[PREDICATES], ...route.predicates, `Weight(${route.rank * 100})`].filter(Boolean);
  return copyIngress(ingress, service, {
    name: ingressCopyName(ingress, service, `belay-${route.id}`),
    backend: route.side === "canary" ? canaryService : service.metadata.name,
    annotations: { ...own, [PREDICATES]: predicates.join(" && "), ...(filters && { [FILTERS]: filters }) },
  });
}

/** An added route outranks every route at its node of Skipper's path tree, so no other Service may use that node. */
function assertNoPathOverlap(ingress: KubeObject, service: KubeObject): void {
  assertNotDefaultBackend(ingress, service);
  const paths = pathsOf(ingress);
  const others = paths.filter(({ backend }) => !targetsService(backend, ingress, service));
  for (const { host, path = "/", pathType } of paths.filter((entry) => !others.includes(entry))) {
    const byPattern = pathType === "ImplementationSpecific";
    const rival = others.find(
      (other) =>
        other.host === host &&
        other.pathType === pathType &&
        (byPattern ? other.path?.startsWith(path) : other.path === path),
    );
    if (!rival) continue;
    const cause = `sends ${rival.path} to another Service, and the canary of ${path} would take those requests`;
    throw routeError(ingress, cause, "Use pathType Prefix, with one Service for each path.");
  }
}

export const skipper: Router = {
  title: "Skipper",
  capabilities: {
    weight: "fine",
    match: ["headers", "cookies", "query", "method", "path"],
    mirror: "fine",
    affinity: ALL_AFFINITY_FIELDS,
  },
  routeKinds: [INGRESS],
  createdKinds: [INGRESS],
  isRoute: isIngressTo,
  buildRouting(context, split) {
    for (const ingress of context.routes) assertNoPathOverlap(ingress, context.service);
    const extraRoutes = extraRoutesOf(context, split);
    const created = context.routes.flatMap((ingress) =>
      extraRoutes.map((route) => ingressFor(ingress, route, context)),
    );
    return { edited: [], created };
  },
  series({ service }, side) {
    const id = (name = ""): string => name.replace(/\W/g, "_");
    const pattern = `kube(ew)?_${id(service.metadata.namespace)}__.*__${id(side.service)}`;
    return histogramWithStatus("skipper_serve_route_duration_seconds", "code", { route: { pattern } });
  },
};
