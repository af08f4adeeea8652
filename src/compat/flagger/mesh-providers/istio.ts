import type { KubeObject } from "../../../base/object.ts";
import { type ParsedCanary, primaryName } from "../canary.ts";
import type { CanaryService } from "../schema.ts";
import { type MeshProvider, routeOf } from "./port.ts";

const API_VERSION = "networking.istio.io/v1beta1";

function hostsAndGateways(
  { apex, conversion }: ParsedCanary,
  { hosts = [], gateways = [], delegation }: CanaryService,
): object {
  if (!delegation) {
    const named = hosts.includes(apex) || hosts.includes("*");
    return { hosts: named ? hosts : [...hosts, apex], gateways: gateways.length > 0 ? gateways : ["mesh"] };
  }
  if (hosts.length + gateways.length > 0)
    conversion.report(
      "error",
      ["spec", "service", "delegation"],
      "cannot be combined with hosts or gateways",
      "Remove hosts and gateways.",
    );
  return {};
}

function routes(canary: ParsedCanary, service: CanaryService): KubeObject[] {
  const { match, rewrite, timeout, retries, corsPolicy, headers, trafficPolicy, appProtocol, portDiscovery, port } =
    service;
  // If the Service has several ports, a route from a gateway must name one.
  const byPort = portDiscovery && (service.delegation || service.gateways?.some((gateway) => gateway !== "mesh"));
  const route = [{ destination: { host: canary.apex, port: byPort ? { number: port } : undefined } }];
  const rewritten = rewrite && { uri: rewrite.uri, authority: rewrite.authority };
  const rules =
    appProtocol?.toLowerCase() === "tcp"
      ? { tcp: [{ match: match?.map((one) => ({ port: one.port })), route }] }
      : { http: [{ match, rewrite: rewritten, timeout, retries, corsPolicy, headers, route }] };
  const rule = (host: string): KubeObject => ({
    apiVersion: API_VERSION,
    kind: "DestinationRule",
    metadata: { name: host },
    spec: { host, trafficPolicy },
  });
  return [
    rule(canary.apex),
    rule(primaryName(canary.apex)),
    routeOf(canary, API_VERSION, "VirtualService", { ...hostsAndGateways(canary, service), ...rules }),
  ];
}

export const istio: MeshProvider = {
  traffic: { router: "istio" },
  supportedFields: [
    "hosts",
    "match",
    "rewrite",
    "timeout",
    "retries",
    "headers",
    "corsPolicy",
    "gateways",
    "trafficPolicy",
    "delegation",
  ],
  routes,
  obsoleteRoutes: ({ apex }) => [{ apiVersion: API_VERSION, kind: "DestinationRule", name: `${apex}-canary` }],
};
