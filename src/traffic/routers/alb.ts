// AWS Load Balancer Controller: points the Service's paths in the user's Ingress at weighted `actions` annotations.
import { digest } from "../../base/digest.ts";
import type { KubeObject } from "../../base/object.ts";
import { isFields } from "../../base/value.ts";
import type { MatchSpec, StringMatch } from "../../policy/schema/traffic.ts";
import { queryOf } from "../conditions.ts";
import {
  backendsOf,
  INGRESS,
  type IngressBackend,
  type IngressPath,
  type IngressSpec,
  portOf,
  targetsService,
} from "../ingress.ts";
import { refersTo, routeError, specOf, withAnnotations, withSpec } from "../objects.ts";
import type { RouteContext, Split } from "../port.ts";
import type { Router } from "../router.ts";
import { affinityOf, maxAgeSeconds } from "../rule-plan.ts";
import { splitBackends } from "../weights.ts";

const PREFIX = "alb.ingress.kubernetes.io";
const BY_ANNOTATION = "use-annotation";
const MAX_VALUES_IN_RULE = 5;
const MAX_STICKINESS_SECONDS = 604_800;
const DEFAULT_STICKINESS_SECONDS = 86_400;

interface TargetGroup {
  serviceName?: string;
  servicePort?: string | number;
  weight?: number;
}

interface Action {
  type: string;
  forwardConfig?: { targetGroups?: TargetGroup[]; targetGroupStickinessConfig?: object };
}

/** A backend of the Ingress, with the annotations that its name refers to. */
interface AnnotatedBackend {
  backend: IngressBackend;
  annotations: Record<string, string>;
}

/** The controller reads keys in any case, and its manual begins some with a capital, as in `TargetGroupStickinessConfig`. */
function withLowerCaseInitials(_key: string, value: unknown): unknown {
  if (!isFields(value)) return value;
  const entries = Object.entries(value).map(([key, item]) => [key.charAt(0).toLowerCase() + key.slice(1), item]);
  return Object.fromEntries(entries);
}

function parseAnnotation<T>(
  ingress: KubeObject,
  kind: "actions" | "conditions",
  { service }: IngressBackend,
): T | undefined {
  const key = `${PREFIX}/${kind}.${service?.name}`;
  const text = ingress.metadata.annotations?.[key];
  try {
    return text === undefined ? undefined : JSON.parse(text, withLowerCaseInitials);
  } catch {
    throw routeError(ingress, `has an annotation ${key} that is not JSON`, "Correct it.");
  }
}

/** Returns the backend's forward action if the backend sends requests to the Service, and otherwise undefined. */
function forwardingOf(backend: IngressBackend, ingress: KubeObject, service: KubeObject): Action["forwardConfig"] {
  if (portOf(backend) !== BY_ANNOTATION) {
    const group = { serviceName: service.metadata.name, servicePort: portOf(backend) };
    return targetsService(backend, ingress, service) ? { targetGroups: [group] } : undefined;
  }
  if (ingress.metadata.namespace !== service.metadata.namespace) return undefined;
  const own = parseAnnotation<Action>(ingress, "actions", backend)?.forwardConfig;
  return own?.targetGroups?.some(({ serviceName }) => serviceName === service.metadata.name) ? own : undefined;
}

/**
 * The controller takes authentication from the Service's annotations only while a rule has one target group. Returns
 * those that the Ingress needs so as to keep it, where they would change nothing else.
 */
function authenticationOf(ingress: KubeObject, service: KubeObject): Record<string, string> {
  const own = Object.entries(service.metadata.annotations ?? {}).filter(
    ([key, value]) => key.startsWith(`${PREFIX}/auth-`) && ingress.metadata.annotations?.[key] !== value,
  );
  if (own.length === 0) return {};
  const usesOwn = backendsOf(ingress).map(
    (backend) => forwardingOf(backend, ingress, service)?.targetGroups?.length === 1,
  );
  if (!usesOwn.includes(true)) return {};
  if (!usesOwn.includes(false)) return Object.fromEntries(own);
  throw routeError(
    ingress,
    `would lose the authentication that is set on the Service ${service.metadata.name}, once a rule has two target groups`,
    `Move the ${PREFIX}/auth-* annotations to the Ingress, or give the Service an Ingress of its own in the same group.`,
  );
}

/** Returns how long the Service's target group keeps a client on one pod, or undefined if it does not. */
function targetStickinessSeconds(ingress: KubeObject, service: KubeObject): number | undefined {
  const key = `${PREFIX}/target-group-attributes`;
  const text = service.metadata.annotations?.[key] ?? ingress.metadata.annotations?.[key] ?? "";
  const attributes = Object.fromEntries(text.split(",").map((pair) => pair.trim().split("=")));
  if (attributes["stickiness.enabled"] !== "true") return undefined;
  const seconds = attributes[`stickiness.${attributes["stickiness.type"] ?? "lb_cookie"}.duration_seconds`];
  return Number(seconds) || DEFAULT_STICKINESS_SECONDS;
}

/**
 * Sticky clients stay on a target group whose weight is zero, so even the user's stickiness is off at 0 and 100. With
 * sticky target groups the load balancer rejects a weighted rule that has none, so it is then as short as it can be.
 */
function groupStickiness(
  own: object | undefined,
  percent: number,
  affinitySeconds: number | undefined,
  targetSeconds: number | undefined,
): object | undefined {
  const lasting = (seconds: number | undefined): object | undefined =>
    seconds ? { enabled: true, durationSeconds: Math.min(MAX_STICKINESS_SECONDS, seconds) } : undefined;
  if (percent === 0 || percent === 100) return lasting(targetSeconds && 1);
  return lasting(affinitySeconds ?? targetSeconds) ?? own;
}

function wildcard(test: StringMatch): string {
  if ("prefix" in test) return `${test.prefix}*`;
  return "suffix" in test ? `*${test.suffix}` : "exact" in test ? test.exact : test.regex;
}

const header = (httpHeaderName: string, values: string[]): object => ({
  field: "http-header",
  httpHeaderConfig: { httpHeaderName, values },
});

/**
 * Returns the conditions of each load balancer rule that a match needs. A cookie can be alone, first, last or in the
 * middle of its header. Those four values would exceed one rule's limit, so a cookie takes two rules.
 */
function conditionsOf(match: MatchSpec): object[][] {
  const common = [
    ...Object.entries(match.headers ?? {}).map(([name, test]) => header(name, [wildcard(test)])),
    ...queryOf(match).map(([key, test]) => ({
      field: "query-string",
      queryStringConfig: { values: [{ key, value: wildcard(test) }] },
    })),
    ...(match.method ? [{ field: "http-request-method", httpRequestMethodConfig: { values: [match.method] } }] : []),
  ];
  const [pair] = Object.entries(match.cookies ?? {}).map(([name, test]) => `${name}=${wildcard(test)}`);
  if (!pair) return [common];
  return [pair, `*; ${pair}`].map((start) => [...common, header("Cookie", [start, `${start};*`])]);
}

function assertWithinLimits(
  ingress: KubeObject,
  { path, pathType, host }: IngressPath & { host?: string },
  conditions: object[],
): void {
  const inConditions = conditions
    .flatMap((condition) => Object.values(condition))
    .reduce((sum: number, config) => sum + (config?.values ?? config?.regexValues ?? []).length, 0);
  const values = inConditions + (host ? 1 : 0) + (pathType === "Prefix" && path !== "/" ? 2 : 1);
  if (values <= MAX_VALUES_IN_RULE) return;
  const cause = `would compare ${values} values in the rule for ${path}, and a load balancer takes ${MAX_VALUES_IN_RULE}`;
  throw routeError(ingress, cause, "Use fewer conditions in the match.");
}

function splitIngress(ingress: KubeObject, context: RouteContext, split: Split): KubeObject {
  const { service, canaryService } = context;
  const affinity = affinityOf(context, split);
  const ownConditions = (backend: IngressBackend): object[] =>
    parseAnnotation<object[]>(ingress, "conditions", backend) ?? [];

  const weightedBackend = (own: IngressBackend, percent: number, added: object[]): AnnotatedBackend => {
    const forwarding = forwardingOf(own, ingress, service);
    if (!forwarding) return { backend: own, annotations: {} };
    const targetGroups = splitBackends(forwarding.targetGroups ?? [], percent, {
      isStable: ({ serviceName }) => refersTo({ name: serviceName }, ingress, service),
      weightOf: ({ weight }) => weight ?? 1,
      forSide: (group, side) => (side === "canary" ? { ...group, serviceName: canaryService } : group),
      maxTotalWeight: 999,
    });
    const targetGroupStickinessConfig = groupStickiness(
      forwarding.targetGroupStickinessConfig,
      percent,
      affinity && maxAgeSeconds(affinity),
      targetStickinessSeconds(ingress, service),
    );
    const action: Action = { type: "forward", forwardConfig: { targetGroups, targetGroupStickinessConfig } };
    const conditions = [...ownConditions(own), ...added];
    const transforms = ingress.metadata.annotations?.[`${PREFIX}/transforms.${own.service?.name}`];
    const name = `belay-${digest([own, added]).slice(0, 10)}`;
    return {
      backend: { service: { name, port: { name: BY_ANNOTATION } } },
      annotations: {
        [`${PREFIX}/actions.${name}`]: JSON.stringify(action),
        ...(conditions.length > 0 && { [`${PREFIX}/conditions.${name}`]: JSON.stringify(conditions) }),
        ...(transforms !== undefined && { [`${PREFIX}/transforms.${name}`]: transforms }),
      },
    };
  };

  const annotations = authenticationOf(ingress, service);
  const use = (annotated: AnnotatedBackend): IngressBackend => {
    Object.assign(annotations, annotated.annotations);
    return annotated.backend;
  };
  // The controller keeps equal paths in their order, and the first matching rule wins.
  const pathsFor = (path: IngressPath, host?: string): IngressPath[] => {
    const conditionSets = forwardingOf(path.backend, ingress, service) ? split.match.flatMap(conditionsOf) : [];
    for (const added of conditionSets)
      assertWithinLimits(ingress, { ...path, host }, [...ownConditions(path.backend), ...added]);
    const annotated = [
      ...conditionSets.map((added) => weightedBackend(path.backend, 100, added)),
      weightedBackend(path.backend, split.weight, []),
    ];
    return annotated.map((one) => ({ ...path, backend: use(one) }));
  };
  const { rules, defaultBackend } = specOf<IngressSpec>(ingress);
  const spec = {
    defaultBackend: defaultBackend && use(weightedBackend(defaultBackend, split.weight, [])),
    rules: rules?.map(({ host, http }) => ({
      host,
      http: http && { paths: http.paths.flatMap((path) => pathsFor(path, host)) },
    })),
  };
  return withAnnotations(withSpec(ingress, spec), annotations);
}

function assertSplittable(ingress: KubeObject, { service }: RouteContext, { match }: Split): void {
  const key = `${PREFIX}/target-type`;
  const byNode = specOf<{ type: string }>(service).type === "NodePort" ? "instance" : "ip";
  if ((service.metadata.annotations?.[key] ?? ingress.metadata.annotations?.[key] ?? byNode) !== "ip") {
    throw routeError(
      ingress,
      "reaches pods through node ports, and the canary has none",
      `Annotate it with ${key}: ip.`,
    );
  }
  const { defaultBackend } = specOf<IngressSpec>(ingress);
  if (match.length > 0 && defaultBackend && forwardingOf(defaultBackend, ingress, service)) {
    throw routeError(
      ingress,
      "has the Service as its defaultBackend, which takes no conditions",
      "Use a rule for path /.",
    );
  }
}

export const alb: Router = {
  title: "AWS Load Balancer Controller",
  capabilities: { weight: "whole", match: ["headers", "cookies", "query", "method"], affinity: ["maxAge"] },
  routeKinds: [INGRESS],
  createdKinds: [],
  isRoute: (ingress, { service }) => backendsOf(ingress).some((backend) => forwardingOf(backend, ingress, service)),
  whyUnsupported({ match }) {
    const tests = match.flatMap(({ headers, cookies, query }) =>
      [headers, cookies, query].flatMap((all) => Object.values(all ?? {})),
    );
    if (tests.some((test) => "regex" in test)) return "match by a regular expression";
    if (tests.some((test) => /[*?]/.test(Object.values(test).join("")))) return "match a value that holds * or ?";
    const loose = match.some(({ cookies = {} }) =>
      Object.values(cookies).some((test, index) => index > 0 || "suffix" in test),
    );
    return loose ? "match on several cookies at once, or on the end of one" : undefined;
  },
  buildRouting(context, split) {
    for (const ingress of context.routes) assertSplittable(ingress, context, split);
    return { edited: context.routes.map((ingress) => splitIngress(ingress, context, split)), created: [] };
  },
};
