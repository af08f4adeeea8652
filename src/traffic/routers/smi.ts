// SMI: edits the user's TrafficSplits, or creates one. Linkerd and OSM share this code.
import { z } from "zod";
import type { KubeObject } from "../../base/object.ts";
import type { KindRef } from "../../cluster/port.ts";
import type { MatchSpec } from "../../policy/schema/traffic.ts";
import { headersOf, patternOf } from "../conditions.ts";
import { isHostOf, routeError, siblingObject, specOf, unlessEmpty, withSpec } from "../objects.ts";
import type { RouteContext, Routing, Split } from "../port.ts";
import type { Router, RouteSearch } from "../router.ts";
import { splitBackends } from "../weights.ts";

const VERSIONS = ["v1alpha1", "v1alpha2", "v1alpha3", "v1alpha4"] as const;
type Version = (typeof VERSIONS)[number];

const options = z.strictObject({
  version: z.enum(VERSIONS).default("v1alpha4").describe("The version of TrafficSplit that the mesh serves."),
});

export const trafficSplit = (version: Version): KindRef => ({
  apiVersion: `split.smi-spec.io/${version}`,
  kind: "TrafficSplit",
});
const routeGroup = (version: Version): KindRef => ({
  apiVersion: `specs.smi-spec.io/${version}`,
  kind: "HTTPRouteGroup",
});

interface Spec {
  service: string;
  backends: { service: string; weight: number | string }[];
}

/** Whether the Service is the split's root or a backend. The root counts because a second split would be ambiguous. */
export function isSplitOf(split: KubeObject, { service }: Pick<RouteSearch, "service">): boolean {
  const { service: root, backends = [] } = specOf<Spec>(split);
  return [root, ...backends.map((backend) => backend.service)].some((host) => isHostOf(host, split, service));
}

/** In v1alpha1 a weight is a quantity, such as `500m`. */
function thousandths(weight: number | string): number {
  return String(weight).endsWith("m") ? Number.parseInt(String(weight), 10) : Math.round(Number(weight) * 1000);
}

function withCanaryBackend(split: KubeObject, percent: number, { service, canaryService }: RouteContext): KubeObject {
  const { backends = [] } = specOf<Spec>(split);
  const isStable = (backend: { service: string }): boolean => isHostOf(backend.service, split, service);
  if (!backends.some(isStable)) {
    const name = service.metadata.name;
    throw routeError(
      split,
      `sends the requests for ${name} elsewhere`,
      `List ${name} among its backends, or remove it.`,
    );
  }
  return withSpec(split, {
    backends: splitBackends<Spec["backends"][number]>(backends, percent, {
      isStable,
      weightOf: ({ weight }) => thousandths(weight),
      forSide: (backend, side) => (side === "canary" ? { ...backend, service: canaryService } : backend),
    }),
  });
}

/** Edits the user's TrafficSplits, or creates one for the release if git has none. */
export function weightedSplits(context: RouteContext, percent: number, version: Version): Routing {
  const { routes, service, canaryService } = context;
  if (routes.length > 0)
    return { edited: routes.map((split) => withCanaryBackend(split, percent, context)), created: [] };
  const { name } = service.metadata;
  const plain = { service: name, backends: [{ service: name, weight: 1 }] };
  return {
    edited: [],
    created: [withCanaryBackend(siblingObject(service, canaryService, plain, trafficSplit(version)), percent, context)],
  };
}

function groupMatch(match: MatchSpec, index: number): object {
  return {
    name: `canary-${index + 1}`,
    pathRegex: match.path && patternOf(match.path),
    methods: match.method && [match.method],
    headers: unlessEmpty(headersOf(match).map(([name, test]) => ({ [name]: patternOf(test) }))),
  };
}

/** A split with `matches` applies to those requests alone. The rest go to the root Service, which is stable. */
function matchedSplit(context: RouteContext, { match }: Split, version: Version): Routing {
  const { routes, service, canaryService } = context;
  if (routes[0]) {
    throw routeError(
      routes[0],
      "would stop applying to unmatched requests",
      "Use weights alone, or remove it from git.",
    );
  }
  const group = siblingObject(service, canaryService, { matches: match.map(groupMatch) }, routeGroup(version));
  const matches = [{ kind: group.kind, name: canaryService }];
  const splits = weightedSplits(context, 100, version).created.map((split) => withSpec(split, { matches }));
  return { edited: [], created: [group, ...splits] };
}

export const smi: Router = {
  title: "SMI",
  retired: "archived by the CNCF in 2023",
  capabilities: { weight: "fine", match: ["headers", "cookies", "method", "path"] },
  options,
  routeKinds: [trafficSplit("v1alpha4")],
  routeOptional: true,
  createdKinds: [...VERSIONS.map(trafficSplit), routeGroup("v1alpha3"), routeGroup("v1alpha4")],
  isRoute: isSplitOf,
  whyUnsupported({ match, weight }, traffic) {
    if (match.length === 0) return undefined;
    const { version } = options.parse(traffic.options);
    if (version < "v1alpha3") return `match requests in version ${version}`;
    return weight > 0 ? "match and weight in one stage" : undefined;
  },
  buildRouting(context, split) {
    const { version } = options.parse(context.traffic.options);
    return split.match.length > 0
      ? matchedSplit(context, split, version)
      : weightedSplits(context, split.weight, version);
  },
};
