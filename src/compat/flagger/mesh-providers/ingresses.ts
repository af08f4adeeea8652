// Flagger's providers for ingress controllers.
import { type KubeObject, refKey } from "../../../base/object.ts";
import { fieldsOf } from "../../../base/value.ts";
import { INGRESS, ingressCopyName } from "../../../traffic/ingress.ts";
import type { ParsedCanary } from "../canary.ts";
import type { CanaryService } from "../schema.ts";
import { type MeshProvider, pathPrefix, routeOf } from "./port.ts";

const UPSTREAM = { apiVersion: "gloo.solo.io/v1", kind: "Upstream" };

const ingressName = ({ spec, target }: ParsedCanary): string => spec.ingressRef?.name ?? target.name;
const routeName = ({ spec, target }: ParsedCanary): string => spec.routeRef?.name ?? target.name;

export const nginx: MeshProvider = {
  traffic: { router: "nginx" },
  supportedFields: ["ingressRef"],
  route: "ingressRef",
  obsoleteRoutes: (canary) => [{ ...INGRESS, name: `${ingressName(canary)}-canary` }],
};

export const skipper: MeshProvider = {
  ...nginx,
  traffic: { router: "skipper" },
  rewriteQuery(text, canary) {
    const named = (name: string): KubeObject => ({ ...INGRESS, metadata: { name } });
    const ingress = ingressName(canary);
    const canaryIngress = ingressCopyName(named(ingress), named(canary.apex), "belay-canary").replace(/\W/g, "_");
    return {
      text: text.replace(new RegExp(`__${ingress.replace(/\W/g, "[-._]")}_canary__`, "g"), `__${canaryIngress}__`),
    };
  },
};

export const apisix: MeshProvider = {
  traffic: { router: "apisix" },
  supportedFields: ["routeRef"],
  route: "routeRef",
  usesApplicationMetrics: true,
  obsoleteRoutes: (canary) => [
    { apiVersion: "apisix.apache.org/v2", kind: "ApisixRoute", name: `${routeName(canary)}-${canary.apex}-canary` },
  ],
  rewriteQuery(text, canary) {
    const route = routeName(canary);
    const own = text.replaceAll(`${route}-${canary.target.name}-canary_`, `${route}_`);
    return { text: own, both: own !== text };
  },
};

/**
 * The header l5d-dst-override, which Flagger sets, is omitted because it would send the canary's requests to stable.
 */
export const contour: MeshProvider = {
  traffic: { router: "contour" },
  supportedFields: ["match", "timeout", "retries"],
  routes(canary, service) {
    const { timeout, retries, port } = service;
    const route = {
      conditions: [{ prefix: pathPrefix(service) }],
      timeoutPolicy: timeout && { response: timeout, idle: "5m" },
      retryPolicy: retries && {
        count: retries.attempts,
        perTryTimeout: retries.perTryTimeout,
        retryOn: retries.retryOn?.split(",").map((cause) => cause.trim()),
      },
      services: [{ name: canary.apex, port }],
    };
    return [routeOf(canary, "projectcontour.io/v1", "HTTPProxy", { routes: [route] })];
  },
};

export const traefik: MeshProvider = {
  traffic: { router: "traefik" },
  supportedFields: [],
  routes(canary, { port }) {
    const services = [{ name: canary.apex, port, weight: 100 }];
    return [routeOf(canary, "traefik.io/v1alpha1", "TraefikService", { weighted: { services } })];
  },
};

function upstreamName({ namespace, apex, spec }: ParsedCanary, side: "primary" | "canary"): string {
  return `${namespace}-${apex}-${side}upstream-${spec.service?.port}`;
}

function upstreamOf(canary: ParsedCanary, { port }: CanaryService): KubeObject {
  const { namespace, apex, spec, objects, conversion } = canary;
  const baseUpstream = spec.upstreamRef && objects.get(refKey({ namespace, ...spec.upstreamRef, ...UPSTREAM }));
  if (spec.upstreamRef && !baseUpstream)
    conversion.report(
      "error",
      ["spec", "upstreamRef"],
      "names an Upstream that is not in the repository",
      "Commit it.",
    );
  const { static: _static, discoveryMetadata: _discovery, ...settings } = fieldsOf(baseUpstream?.object.spec);
  const kube = { serviceName: apex, serviceNamespace: namespace, servicePort: port };
  return { ...UPSTREAM, metadata: { name: upstreamName(canary, "primary") }, spec: { ...settings, kube } };
}

export const gloo: MeshProvider = {
  traffic: { router: "gloo" },
  supportedFields: ["upstreamRef"],
  routes(canary, service) {
    const upstream = upstreamOf(canary, service);
    const single = { upstream: { name: upstream.metadata.name, namespace: canary.namespace } };
    const routes = [{ inheritablePathMatchers: true, routeAction: { single } }];
    return [upstream, routeOf(canary, "gateway.solo.io/v1", "RouteTable", { routes })];
  },
  obsoleteRoutes: (canary) => [{ ...UPSTREAM, name: upstreamName(canary, "canary") }],
  rewriteQuery: (text, { spec }) => ({
    text: text.replace(
      /-canaryupstream-(\d+|\[[^\]]+\][+*]|(?=\.[+*]))/g,
      `-primaryupstream-${spec.service?.port}-belay-canary`,
    ),
  }),
};
