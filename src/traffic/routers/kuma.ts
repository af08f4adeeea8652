// Kuma: edits the rules of the user's MeshHTTPRoutes.
import type { KubeObject } from "../../base/object.ts";
import { assertCanaryCovered, isServicePolicy } from "../attached-policies.ts";
import { escapeRegex } from "../conditions.ts";
import { type HttpMatch, narrowMatches, refinesMatches } from "../http-match.ts";
import { isKind, portNumber, refersTo, specOf, withSpec } from "../objects.ts";
import type { RouteContext, Split } from "../port.ts";
import type { Router } from "../router.ts";
import { planRules, type RuleAction } from "../rule-plan.ts";
import { anyPort, envoySeries } from "../series.ts";
import { buildRankedRules } from "../specificity.ts";
import { assertLastingLabels } from "../subsets.ts";
import { splitBackends } from "../weights.ts";

const ROUTE = { apiVersion: "kuma.io/v1alpha1", kind: "MeshHTTPRoute" };
/** The policies that decide whether and how a request is served. Those that only observe requests are left out. */
const POLICIES = [
  ...["MeshTrafficPermission", "MeshTLS", "MeshRateLimit", "MeshTimeout", "MeshRetry", "MeshCircuitBreaker"],
  ...["MeshHealthCheck", "MeshLoadBalancingStrategy", "MeshFaultInjection", "MeshProxyPatch"],
].map((kind) => ({ ...ROUTE, kind }));

const SERVICE_TAG = "kuma.io/service";
const NAME_LABEL = "kuma.io/display-name";
const NAMESPACE_LABEL = "k8s.kuma.io/namespace";

/** Names a Service by its tag (`web_shop_svc_80`), by name and namespace, or by labels. */
interface Ref {
  kind: string;
  name?: string;
  namespace?: string;
  labels?: Record<string, string>;
  tags?: Record<string, string>;
  sectionName?: string;
  port?: number;
  weight?: number;
}

interface Rule {
  matches: HttpMatch[];
  default: { backendRefs?: Ref[]; filters?: { type: string }[] };
}

interface Target {
  targetRef: Ref;
  rules: Rule[];
}

const isTag = (ref: Ref): boolean => ref.name?.includes("_svc") ?? false;

function isService(ref: Ref, route: KubeObject, service: KubeObject): boolean {
  if (ref.kind !== "MeshService" && ref.kind !== "MeshServiceSubset") return false;
  const { name, namespace } = service.metadata;
  if (ref.labels) return ref.labels[NAME_LABEL] === name && (ref.labels[NAMESPACE_LABEL] ?? namespace) === namespace;
  return isTag(ref) ? `${ref.name}_`.startsWith(`${name}_${namespace}_svc_`) : refersTo(ref, route, service);
}

/** A subset's tags may select a version, so the reference to the canary has no tags. */
function canaryOf({ tags: _tags, ...ref }: Ref, { service, canaryService }: RouteContext): Ref {
  if (ref.labels) return { ...ref, labels: { ...ref.labels, [NAME_LABEL]: canaryService } };
  return { ...ref, kind: "MeshService", name: canaryService + ref.name?.slice(service.metadata.name.length) };
}

/** A rule with no backend sends requests to its target. */
function backendsOf(rule: Rule, { targetRef }: Target, route: KubeObject, service: KubeObject): Ref[] {
  const { backendRefs, filters } = rule.default;
  if (backendRefs?.length) return backendRefs;
  if (!isService(targetRef, route, service) || filters?.some(({ type }) => type === "RequestRedirect")) return [];
  const { sectionName, ...ref } = targetRef;
  return [isTag(ref) ? ref : { ...ref, port: Number(sectionName) || portNumber(service, sectionName) }];
}

function splitTarget(target: Target, route: KubeObject, context: RouteContext, split: Split): Target {
  const isStable = (ref: Ref): boolean => isService(ref, route, context.service);
  const backends = (rule: Rule): Ref[] => backendsOf(rule, target, route, context.service);
  const applyAction = (rule: Rule, { weight, mirror }: RuleAction): Rule => {
    const backendRefs = splitBackends(backends(rule), weight, {
      isStable,
      weightOf: (ref) => ref.weight ?? 1,
      forSide: (ref, side) => (side === "canary" ? canaryOf(ref, context) : ref),
    });
    const stable = backends(rule).find(isStable);
    if (!stable || mirror === 0) return { ...rule, default: { ...rule.default, backendRefs } };
    const requestMirror = {
      backendRef: { ...canaryOf(stable, context), weight: undefined },
      percentage: Number.isInteger(mirror) ? mirror : String(mirror),
    };
    const filters = [...(rule.default.filters ?? []), { type: "RequestMirror", requestMirror }];
    return { ...rule, default: { ...rule.default, backendRefs, filters } };
  };
  const rules = buildRankedRules(target.rules, planRules(split), {
    reachesStable: (rule) => backends(rule).some(isStable),
    conditionsOf: ({ matches }) => matches,
    refines: (other, rule) => refinesMatches(other.matches, rule.matches),
    narrow(rule, anyOf) {
      const matches = narrowMatches(rule.matches, anyOf);
      return matches.length > 0 ? [{ ...rule, matches }] : [];
    },
    applyAction,
  });
  return { ...target, rules };
}

const targetsOf = (route: KubeObject): Target[] => specOf<{ to: Target[] }>(route).to ?? [];

const routesOf = ({ routes }: RouteContext): KubeObject[] => routes.filter((each) => isKind(each, ROUTE));

/** A policy may name a Service as the proxies that it configures, as their callers, or as their destination. */
function isPolicyOn(policy: KubeObject, service: KubeObject): boolean {
  if (!POLICIES.some((kind) => isKind(policy, kind))) return false;
  const { targetRef, from = [], to = [] } = specOf<{ targetRef: Ref; from: Target[]; to: Target[] }>(policy);
  return [targetRef, ...[...from, ...to].map((each) => each.targetRef)].some((ref) => {
    const tag = ref?.tags?.[SERVICE_TAG];
    return ref !== undefined && isService(tag ? { kind: "MeshService", name: tag } : ref, policy, service);
  });
}

export const kuma: Router = {
  title: "Kuma",
  capabilities: { weight: "fine", match: ["headers", "cookies", "query", "method"], mirror: "fine" },
  routeKinds: [ROUTE],
  dependencyKinds: POLICIES,
  createdKinds: [],
  isRoute: (route, { service }) =>
    targetsOf(route).some((target) =>
      target.rules.some((rule) =>
        backendsOf(rule, target, route, service).some((ref) => isService(ref, route, service)),
      ),
    ),
  isDependency: (object, search) => isServicePolicy(object, search, isPolicyOn),
  buildRouting(context, split) {
    assertCanaryCovered(context, isPolicyOn);
    const edited = routesOf(context).map((route) =>
      withSpec(route, { to: targetsOf(route).map((target) => splitTarget(target, route, context, split)) }),
    );
    return { edited, created: [] };
  },
  validateRoutes(context) {
    for (const route of routesOf(context)) {
      const backends = targetsOf(route).flatMap(({ rules }) => rules.flatMap((rule) => rule.default.backendRefs ?? []));
      for (const { tags = {} } of backends.filter((ref) => isService(ref, route, context.service))) {
        // Kuma's own tags, such as the zone, do not come from the pod's labels.
        const labels = Object.entries(tags).filter(([key]) => !/(^|\.)kuma\.io\//.test(key));
        assertLastingLabels(route, Object.fromEntries(labels), context);
      }
    }
  },
  series({ service }, side) {
    const [name, namespace] = [side.service, service.metadata.namespace ?? ""].map(escapeRegex);
    // The callers' Envoy clusters are named by the service tag, by `<mesh>_<name>_<namespace>_<zone>_msvc`, or in
    // Kuma 3 by `kri_msvc_<mesh>_<zone>_<namespace>_<name>`. The port follows each.
    const forms = [
      `${name}_${namespace}_svc`,
      `[^_]+_${name}_${namespace}_[^_]*_msvc`,
      `kri_msvc_[^_]+_[^_]*_${namespace}_${name}`,
    ];
    return envoySeries({ envoy_cluster_name: { pattern: `(${forms.join("|")})_${anyPort(service)}(-.+)?` } });
  },
};
