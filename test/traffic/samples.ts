import { readFileSync } from "node:fs";
import { loadAll } from "js-yaml";
import type { KubeObject } from "../../src/base/object.ts";
import { stage } from "../../src/policy/schema/rollout.ts";
import { traffic as trafficSchema } from "../../src/policy/schema/traffic.ts";
import type { RouteContext, Split } from "../../src/traffic/port.ts";
import { ROUTERS } from "../../src/traffic/registry.ts";
import { buildRouting, findRoutes, validateTraffic } from "../../src/traffic/routing.ts";
import { service, workload } from "../support/manifests.ts";

/** A way to use a router: the policy's `traffic`, and the file in routes/ that holds the user's routes, if any. */
export interface Sample {
  name: string;
  traffic: { router: string; options?: object };
  file?: string;
}

const declared = (router: string): Sample => ({ name: router, traffic: { router }, file: router });

export const SAMPLES: Sample[] = [
  ...["gateway-api", "istio", "linkerd", "kuma", "contour", "gloo", "traefik"].map(declared),
  ...["skipper", "apisix", "haproxy", "alb", "nginx", "appmesh"].map(declared),
  { name: "smi", traffic: { router: "smi" } },
  { name: "osm", traffic: { router: "osm" } },
  { name: "gateway-api-grpc", traffic: { router: "gateway-api" }, file: "gateway-api-grpc" },
  { name: "linkerd-routeless", traffic: { router: "linkerd" } },
  { name: "linkerd-smi", traffic: { router: "linkerd", options: { api: "smi" } } },
  { name: "smi-v1alpha1", traffic: { router: "smi", options: { version: "v1alpha1" } } },
];

/** Moves objects that are written for the namespace `shop`. */
export function inNamespace<T>(namespace: string, objects: T): T {
  return JSON.parse(JSON.stringify(objects).replace(/(?<="|web\.)shop(?="|\.svc)/g, namespace));
}

export function routesOf(file: string | undefined): KubeObject[] {
  return file ? (loadAll(readFileSync(new URL(`routes/${file}.yaml`, import.meta.url), "utf8")) as KubeObject[]) : [];
}

/** Returns the sample's objects, with the given fields replaced in the first route. */
export function changed(file: string, spec: object, metadata = {}) {
  const [route, ...rest] = routesOf(file);
  if (!route) throw new Error(`${file} is empty`);
  return [
    { ...route, metadata: { ...route.metadata, ...metadata }, spec: { ...(route.spec as object), ...spec } },
    ...rest,
  ];
}

export function contextOf(settings: object, objects: KubeObject[], namespace = "shop"): RouteContext {
  const traffic = trafficSchema.parse(settings);
  const [web, front] = inNamespace(namespace, [workload("web:v1"), service("web")]) as [KubeObject, KubeObject];
  const routes = findRoutes(traffic, web, front, inNamespace(namespace, objects));
  return { traffic, workload: web, service: front, canaryService: "web-canary", routes, release: "r1" };
}

/** The split of a stage, written as in a policy. */
export function splitOf(written: object): Split {
  const { weight = 0, match = [], mirror = 0 } = stage.parse(written);
  return { weight, match, mirror: mirror === true ? 100 : mirror || 0, sticky: true };
}

/** Returns the objects that express a stage. They are untyped, so that tests can read any field. */
export function routed(settings: object, objects: KubeObject[], written: object) {
  return JSON.parse(JSON.stringify(buildRouting(contextOf(settings, objects), splitOf(written))));
}

export function validationErrorsOf(settings: object, ...stages: object[]) {
  return validateTraffic(
    trafficSchema.parse(settings),
    stages.map((each) => stage.parse(each)),
  );
}

/** Returns those of the given stages that the sample's router supports. */
export function stagesFor({ name, traffic }: Sample, stages: object[], more = {}): object[] {
  const fitsGrpc = (written: object) => !splitOf(written).match.some(({ method, query }) => method || query);
  return stages.filter(
    (written) =>
      validationErrorsOf({ ...traffic, ...more }, written).length === 0 &&
      (!name.endsWith("grpc") || fitsGrpc(written)),
  );
}

function* nested(value: unknown): Generator<Record<string, unknown>> {
  if (typeof value !== "object" || value === null) return;
  if (!Array.isArray(value)) yield value as Record<string, unknown>;
  for (const inner of Object.values(value)) yield* nested(inner);
}

/** The parts of a route that concern the Service `other` alone. */
export function unrelatedRules({ spec }: KubeObject): object[] {
  return [...nested(spec)].filter(
    (part) => /"other"/.test(JSON.stringify(part)) && !/"web|belay/.test(JSON.stringify(part)),
  );
}

/**
 * Reads the canary's percent of unmatched requests from the objects. It uses none of the routers' code, and assumes
 * only that weights are in a list of backends or in one of three annotations.
 */
export function statedWeights(objects: KubeObject[]): number[] {
  const annotations = objects.flatMap(({ metadata }) => Object.entries(metadata.annotations ?? {}));
  const inAnnotations = objects.flatMap(({ metadata: { name, annotations: all = {} } }) => {
    const nginx = (key: string) => all[`nginx.ingress.kubernetes.io/canary-${key}`];
    if (nginx("weight")) return [(100 * Number(nginx("weight"))) / Number(nginx("weight-total") ?? 100)];
    const [, whole, part] = /rand\((\d+)\) lt (\d+)/.exec(all["haproxy.org/route-acl"] ?? "") ?? [];
    if (whole) return [(100 * Number(part)) / Number(whole)];
    const [, chance = 1] = /Traffic\(([\d.]+)\)/.exec(all["zalando.org/skipper-predicate"] ?? "") ?? [];
    return name === "web-belay-canary" && all["zalando.org/skipper-predicate"] ? [100 * Number(chance)] : [];
  });
  const actions = annotations.filter(([key]) => key.includes("/actions.")).map(([, text]) => JSON.parse(text));
  const lists = [...nested([objects.map(({ spec }) => spec), actions])].flatMap(Object.values).filter(Array.isArray);
  const inLists = lists.flatMap((list) => {
    const weighted = list.filter((entry) => entry.weight !== undefined && entry.mirror !== true);
    const canary = weighted.find((entry) => /canary"|canary\.|canary_/.test(JSON.stringify(entry)));
    return canary ? [(100 * canary.weight) / weighted.reduce((sum, { weight }) => sum + weight, 0)] : [];
  });
  return [...inAnnotations, ...inLists].map((percent) => Number(percent.toFixed(2)));
}

/** Lists, without duplicates, the kinds that any router may create or edit. */
export function everyKind(role: "createdKinds" | "routeKinds") {
  const kinds = [...ROUTERS.values()].flatMap((router) => router[role]);
  return [...new Map(kinds.map((kind) => [`${kind.apiVersion}/${kind.kind}`, kind])).values()];
}
