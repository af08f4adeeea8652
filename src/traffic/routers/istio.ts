// Istio: edits the user's VirtualServices, and copies the Service's DestinationRules for the canary.
import { z } from "zod";
import { type KubeObject, nameWithSuffix } from "../../base/object.ts";
import type { KindRef } from "../../cluster/port.ts";
import type { MatchSpec, StringMatch } from "../../policy/schema/traffic.ts";
import { canaryPolicies, isServicePolicy } from "../attached-policies.ts";
import { headersOf, intersectConditions, patternOf, queryOf } from "../conditions.ts";
import { hostFor, isHostOf, isKind, routeError, siblingObject, specOf, withSpec } from "../objects.ts";
import type { RouteContext, Split } from "../port.ts";
import type { Router } from "../router.ts";
import { ALL_AFFINITY_FIELDS, type MatchRule, planStickyRules, type RuleAction } from "../rule-plan.ts";
import { counterAndHistogram, GRPC_SERVER_ERROR, SERVER_ERROR } from "../series.ts";
import { requireConditions } from "../status.ts";
import { assertLastingLabels, changeableKeys, lastingLabels } from "../subsets.ts";
import { splitBackends, weightsOrEqual } from "../weights.ts";

const VIRTUAL_SERVICE = { apiVersion: "networking.istio.io/v1", kind: "VirtualService" };
export const DESTINATION_RULE = { apiVersion: "networking.istio.io/v1", kind: "DestinationRule" };

type Conditions = Record<string, StringMatch>;

interface RequestMatch {
  name?: string;
  uri?: StringMatch;
  method?: StringMatch;
  headers?: Conditions;
  queryParams?: Conditions;
  sourceLabels?: Record<string, string>;
  sourceNamespace?: string;
  gateways?: string[];
}

interface Subset {
  name: string;
  labels?: Record<string, string>;
}

interface Destination {
  host: string;
  subset?: string;
}

interface Backend {
  destination: Destination;
  weight?: number;
  headers?: { response?: { add?: Record<string, string> } };
}

interface Rule {
  name?: string;
  match?: RequestMatch[];
  route?: Backend[];
  rewrite?: { uri?: string };
  mirror?: Destination;
  mirrorPercentage?: { value: number };
  mirrors?: { destination: Destination; percentage?: { value: number } }[];
}

type Spec = Record<"http" | "tcp" | "tls", Rule[]>;

function allRules(route: KubeObject): Rule[] {
  const { http = [], tcp = [], tls = [] } = specOf<Spec>(route);
  return [...http, ...tcp, ...tls];
}

function stableOf(rule: Rule, route: KubeObject, service: KubeObject): Backend | undefined {
  return rule.route?.find(({ destination }) => isHostOf(destination.host, route, service));
}

/** Istio has no `suffix` condition, and an empty condition means only that the value is present. */
function intersect(own: StringMatch | undefined, added: StringMatch, what: string): StringMatch | undefined {
  const joint = intersectConditions(own && Object.keys(own).length > 0 ? own : undefined, added, what);
  return joint && "suffix" in joint ? { regex: patternOf(joint) } : joint;
}

/** Returns null if no request can meet both sets of conditions. */
function intersectAll(
  own: Conditions | undefined,
  added: [string, StringMatch][],
  kind: string,
): Conditions | undefined | null {
  let all = own;
  for (const [name, test] of added) {
    const joint = intersect(own?.[name], test, `${kind} ${name}`);
    if (!joint) return null;
    all = { ...all, [name]: joint };
  }
  return all;
}

/**
 * Istio ignores the source conditions of a match that lists `gateways`, so a match on the caller must not list any.
 * Returns the match for callers in the mesh, or nothing if it is only for gateways.
 */
function forCallers(own: RequestMatch): RequestMatch | undefined {
  if (!own.gateways?.length) return own;
  const { gateways, sourceLabels: _labels, sourceNamespace: _namespace, ...rest } = own;
  return gateways.includes("mesh") ? rest : undefined;
}

function narrowMatch(declared: RequestMatch, match: MatchSpec): RequestMatch[] {
  const own = Object.keys(match.sourceLabels ?? {}).length > 0 ? forCallers(declared) : declared;
  if (!own) return [];
  const anyPath = own.uri && "prefix" in own.uri && own.uri.prefix === "/";
  const uri = match.path ? (intersect(anyPath ? undefined : own.uri, match.path, "the path") ?? null) : own.uri;
  const method = match.method ? (intersect(own.method, { exact: match.method }, "the method") ?? null) : own.method;
  const headers = intersectAll(own.headers, headersOf(match), "header");
  const queryParams = intersectAll(own.queryParams, queryOf(match), "query parameter");
  const labels = Object.entries(match.sourceLabels ?? {});
  const otherCaller = labels.some(([key, value]) => (own.sourceLabels?.[key] ?? value) !== value);
  if (uri === null || method === null || headers === null || queryParams === null || otherCaller) return [];
  const sourceLabels = match.sourceLabels ? { ...own.sourceLabels, ...match.sourceLabels } : own.sourceLabels;
  return [{ ...own, uri, method, headers, queryParams, sourceLabels }];
}

function withSetCookie(backend: Backend, value: string): Backend {
  const response = backend.headers?.response;
  // Header names are case-insensitive, so a different spelling keeps a Set-Cookie header that the user adds.
  const name = response?.add?.["set-cookie"] === undefined ? "set-cookie" : "Set-Cookie";
  const add = { ...response?.add, [name]: value };
  return { ...backend, headers: { ...backend.headers, response: { ...response, add } } };
}

/** A rule may have `mirror` or `mirrors`, not both. Only the first is known to versions before 1.19. */
function withMirror(rule: Rule, destination: Destination, value: number): Rule {
  const { mirror, mirrorPercentage, mirrors, ...rest } = rule;
  const own = mirror ? [{ destination: mirror, percentage: mirrorPercentage }] : mirrors;
  if (!own) return { ...rule, mirror: destination, mirrorPercentage: { value } };
  return { ...rest, mirrors: [...own, { destination, percentage: { value } }] };
}

function applyAction(
  rule: Rule,
  action: RuleAction,
  route: KubeObject,
  { service, canaryService }: RouteContext,
): Rule {
  const canaryOf = ({ destination }: Backend): Destination => ({
    ...destination,
    host: hostFor(destination.host, canaryService),
  });
  const backends = splitBackends(rule.route ?? [], action.weight, {
    isStable: ({ destination }) => isHostOf(destination.host, route, service),
    weightOf: weightsOrEqual(rule.route ?? []),
    forSide(own, side) {
      const backend = side === "canary" ? { ...own, destination: canaryOf(own) } : own;
      return action.setCookie ? withSetCookie(backend, action.setCookie[side]) : backend;
    },
  });
  const divided = { ...rule, route: backends };
  const stable = stableOf(rule, route, service);
  return stable && action.mirror > 0 ? withMirror(divided, canaryOf(stable), action.mirror) : divided;
}

function narrowRule(rule: Rule, matchRule: MatchRule, route: KubeObject, context: RouteContext): Rule[] {
  if (rule.rewrite?.uri !== undefined && matchRule.anyOf.some(({ path }) => path)) {
    throw routeError(
      route,
      "rewrites the path that it matches, and a narrower one would change that",
      "Match on headers.",
    );
  }
  const own = rule.match?.length ? rule.match : [{}];
  const match = own.flatMap((entry) => matchRule.anyOf.flatMap((added) => narrowMatch(entry, added)));
  // An EnvoyFilter, such as one for authorization or rate limits, finds a rule by its name, which need not be unique.
  const name = rule.name ?? `belay-${matchRule.side}`;
  return match.length > 0 ? [applyAction({ ...rule, name, match }, matchRule, route, context)] : [];
}

/** The first matching rule wins, so the narrowed copies of a rule are placed just before it. */
function splitRoute(route: KubeObject, context: RouteContext, split: Split): KubeObject {
  const { matchRules, unmatched } = planStickyRules(context, split);
  const { http, tcp, tls } = specOf<Spec>(route);
  const ours = (rule: Rule): boolean => stableOf(rule, route, context.service) !== undefined;
  if (!http?.some(ours) && (split.match.length > 0 || split.mirror > 0)) {
    throw routeError(route, "routes connections, which cannot be matched or mirrored", "Use weights alone.");
  }
  const connections = (rule: Rule): Rule =>
    ours(rule) ? applyAction(rule, { weight: split.weight, mirror: 0 }, route, context) : rule;
  const requests = (rule: Rule): Rule[] =>
    ours(rule)
      ? [
          ...matchRules.flatMap((matchRule) => narrowRule(rule, matchRule, route, context)),
          applyAction(rule, unmatched, route, context),
        ]
      : [rule];
  return withSpec(route, { http: http?.flatMap(requests), tcp: tcp?.map(connections), tls: tls?.map(connections) });
}

/** The canary needs the same TLS settings and subsets. A subset's labels may select a version, so they are dropped. */
function canaryDestinationRule(rule: KubeObject, { canaryService }: RouteContext): KubeObject {
  const spec = specOf<{ host: string; subsets: object[] }>(rule);
  return siblingObject(rule, nameWithSuffix(rule.metadata.name, "canary"), {
    ...spec,
    host: hostFor(spec.host ?? "", canaryService),
    subsets: spec.subsets?.map((subset) => ({ ...subset, labels: undefined })),
  });
}

export function isDestinationRuleOf(object: KubeObject, service: KubeObject): boolean {
  return isKind(object, DESTINATION_RULE) && isHostOf(specOf<Destination>(object).host, object, service);
}

const subsetsOf = (rule: KubeObject): Subset[] => specOf<{ subsets: Subset[] }>(rule).subsets ?? [];

const ofKind = ({ routes }: RouteContext, kind: KindRef): KubeObject[] => routes.filter((each) => isKind(each, kind));

/** Returns the subsets that a route sends requests to, and that select by a label which a version may change. */
function versionedSubsets(rule: KubeObject, context: RouteContext): Subset[] {
  const used = ofKind(context, VIRTUAL_SERVICE).flatMap((route) =>
    allRules(route)
      .flatMap((each) => each.route ?? [])
      .filter(({ destination }) => isHostOf(destination.host, route, context.service))
      .map(({ destination }) => destination.subset),
  );
  return subsetsOf(rule).filter(
    ({ name, labels }) => used.includes(name) && changeableKeys(labels, context).length > 0,
  );
}

/** The Service selects only stable during a split, so stable's subsets can do without such labels. */
function withoutVersionLabels(rule: KubeObject, context: RouteContext): KubeObject[] {
  const versioned = versionedSubsets(rule, context);
  const subsets = subsetsOf(rule).map((subset) =>
    versioned.includes(subset) ? { ...subset, labels: lastingLabels(subset.labels, context) } : subset,
  );
  return versioned.length > 0 ? [withSpec(rule, { subsets })] : [];
}

export const istio: Router = {
  title: "Istio",
  capabilities: {
    weight: "fine",
    match: ["headers", "cookies", "query", "method", "path", "sourceLabels"],
    mirror: "fine",
    affinity: ALL_AFFINITY_FIELDS,
  },
  options: z.strictObject({
    reporter: z
      .enum(["destination", "source", "waypoint"])
      .optional()
      .describe("Which proxy's series to read: destination by default, waypoint in ambient mode."),
  }),
  routeKinds: [VIRTUAL_SERVICE],
  dependencyKinds: [DESTINATION_RULE],
  readsPolicies: true,
  createdKinds: [DESTINATION_RULE],
  isRoute: (route, { service }) => allRules(route).some((rule) => stableOf(rule, route, service)),
  isDependency: (object, search) => isDestinationRuleOf(object, search.service) || isServicePolicy(object, search),
  buildRouting: (context, split) => ({
    edited: [
      ...ofKind(context, VIRTUAL_SERVICE).map((route) => splitRoute(route, context, split)),
      ...ofKind(context, DESTINATION_RULE).flatMap((rule) => withoutVersionLabels(rule, context)),
    ],
    created: [
      ...ofKind(context, DESTINATION_RULE).map((rule) => canaryDestinationRule(rule, context)),
      ...canaryPolicies(context, []),
    ],
  }),
  validateRoutes(context) {
    for (const rule of ofKind(context, DESTINATION_RULE)) {
      for (const { labels } of versionedSubsets(rule, context)) assertLastingLabels(rule, labels, context);
    }
  },
  whyNotAccepted: requireConditions("Reconciled"),
  series: ({ workload, traffic }, side) =>
    counterAndHistogram(
      {
        counter: "istio_requests_total",
        // A gRPC call that fails has the HTTP status 200.
        failed: [{ response_code: SERVER_ERROR }, { response_code: "200", grpc_response_status: GRPC_SERVER_ERROR }],
        histogram: "istio_request_duration_milliseconds",
        unit: "ms",
      },
      {
        reporter: String(traffic.options.reporter ?? "destination"),
        destination_workload_namespace: workload.metadata.namespace ?? "",
        destination_workload: side.workload,
      },
    ),
  hasWorkloadSeries: true,
};
