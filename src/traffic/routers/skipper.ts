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

/** One Ingress beside the user's, for the same paths. */
interface ExtraRoute {
  id: string;
  side: Side;
  /** Of the routes for one path, Skipper takes the heaviest that fits. */
  rank: number;
  predicates: string[];
  /** Filters that copy the request, and that set the session cookie. */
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

/** Stable's branch, and before it one that also feeds a copy of some requests back into the routing. */
function withMirror(branch: ExtraRoute, { mirror }: RuleAction, tee: string): ExtraRoute[] {
  if (mirror === 0) return [branch];
  const predicates = [...branch.predicates, ...trafficPredicate(mirror)];
  return [
    branch,
    { ...branch, id: `${branch.id}-copied`, rank: branch.rank + 1, predicates, tee: formatCall("teeLoopback", tee) },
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
    // A copy that found no route of its own would be copied again, so that route comes first and goes last.
    ...(unmatched.mirror > 0 ? [shadow] : []),
    ...oneRulePerMatch(matchRules).flatMap(({ id, side, match, ...flow }) =>
      withMirror({ id, side, rank: side === "canary" ? 6 : 4, predicates: predicatesOf(match) }, flow, tee),
    ),
    ...(unmatched.weight > 0 ? [weighted] : []),
    ...stable.filter((branch) => branch.tee || branch.cookie),
  ];
}

function ingressFor(ingress: KubeObject, branch: ExtraRoute, { service, canaryService }: RouteContext): KubeObject {
  const { "zalando.org/skipper-routes": _routes, ...own } = annotationsWithPrefix(ingress, "zalando.org/");
  // A copy is made before the user's filters, since its own route applies them again.
  const filters = [branch.tee, own[FILTERS], branch.cookie].filter(Boolean).join(" -> ");
  const predicates = [own[PREDICATES], ...branch.predicates, `Weight(${branch.rank * 100})`].filter(Boolean);
  return copyIngress(ingress, service, {
    name: ingressCopyName(ingress, service, `belay-${branch.id}`),
    backend: branch.side === "canary" ? canaryService : service.metadata.name,
    annotations: { ...own, [PREDICATES]: predicates.join(" && "), ...(filters && { [FILTERS]: filters }) },
  });
}

/** A branch outranks every route of its place in Skipper's tree, so it must have that place to itself. */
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
    const branches = extraRoutesOf(context, split);
    const created = context.routes.flatMap((ingress) => branches.map((branch) => ingressFor(ingress, branch, context)));
    return { edited: [], created };
  },
  series({ service }, side) {
    const id = (name = ""): string => name.replace(/\W/g, "_");
    const pattern = `kube(ew)?_${id(service.metadata.namespace)}__.*__${id(side.service)}`;
    return histogramWithStatus("skipper_serve_route_duration_seconds", "code", { route: { pattern } });
  },
};
