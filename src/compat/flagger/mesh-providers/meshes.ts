// Flagger's providers for the SMI meshes, Kuma and App Mesh.
import { toMs } from "../../../base/duration.ts";
import type { KubeObject } from "../../../base/object.ts";
import { valueAt } from "../../../base/value.ts";
import type { ParsedCanary } from "../canary.ts";
import type { CanaryService } from "../schema.ts";
import { type MeshProvider, pathPrefix, routeOf } from "./port.ts";

export const KUMA_MESH = "kuma.io/mesh";
const APP_MESH = "appmesh.k8s.aws/v1beta2";

export function annotationOf({ conversion }: ParsedCanary, key: string): unknown {
  return valueAt(conversion.from.value, ["metadata", "annotations", key]);
}

/**
 * Belay creates a TrafficSplit for each release. A permanent one is generated only if its root is a different Service.
 */
export function byTrafficSplit(version: string, traffic: MeshProvider["traffic"]): MeshProvider {
  const apiVersion = `split.smi-spec.io/${version}`;
  return {
    traffic,
    supportedFields: ["hosts"],
    routes(canary, { hosts: [root = canary.apex] = [] }) {
      const spec = { service: root, backends: [{ service: canary.apex, weight: 100 }] };
      return root === canary.apex ? [] : [routeOf(canary, apiVersion, "TrafficSplit", spec)];
    },
    obsoleteRoutes: ({ apex }) => [{ apiVersion, kind: "TrafficSplit", name: apex }],
  };
}

/** Generates a MeshHTTPRoute instead of the legacy TrafficRoute that Flagger creates. */
export const kuma: MeshProvider = {
  traffic: { router: "kuma" },
  supportedFields: [],
  routes(canary, { port }) {
    const targetRef = { kind: "MeshService", name: canary.apex };
    const rule = {
      matches: [{ path: { type: "PathPrefix", value: "/" } }],
      default: { backendRefs: [{ ...targetRef, port }] },
    };
    const route = routeOf(canary, "kuma.io/v1alpha1", "MeshHTTPRoute", { to: [{ targetRef, rules: [rule] }] });
    const labels = { ...route.metadata.labels, [KUMA_MESH]: String(annotationOf(canary, KUMA_MESH) ?? "default") };
    return [{ ...route, metadata: { ...route.metadata, labels } }];
  },
};

function appMeshObjects(canary: ParsedCanary, service: CanaryService): KubeObject[] {
  const { apex: name, namespace, label } = canary;
  const { port, targetPort, portName, retries, backends } = service;
  const ms = (text: string): object => ({ unit: "ms", value: toMs(text) });
  const protocol = portName.includes("grpc") ? "grpc" : "http";
  const portMapping = { port: typeof targetPort === "number" && targetPort > 0 ? targetPort : port, protocol };
  const timeout = service.timeout && { perRequest: ms(service.timeout) };
  const logs = annotationOf(canary, "appmesh.k8s.aws/accesslog") === "enabled";
  const node = {
    podSelector: { matchLabels: Object.fromEntries(label ? [label] : []) },
    listeners: [{ portMapping, timeout: timeout && { [protocol]: timeout } }],
    serviceDiscovery: { dns: { hostname: `${name}.${namespace}.svc.cluster.local` } },
    logging: logs ? { accessLog: { file: { path: "/dev/stdout" } } } : undefined,
    backends: backends?.map((backend) => ({
      virtualService: backend.startsWith("arn:aws")
        ? { virtualServiceARN: backend }
        : { virtualServiceRef: { name: backend } },
    })),
  };
  const httpRoute = {
    match: { prefix: pathPrefix(service) },
    timeout,
    retryPolicy: retries && {
      maxRetries: retries.attempts ?? 0,
      perRetryTimeout: ms(retries.perTryTimeout ?? "250ms"),
      httpRetryEvents: (retries.retryOn || "gateway-error").split(","),
    },
    action: { weightedTargets: [{ virtualNodeRef: { name }, weight: 100 }] },
  };
  return [
    routeOf(canary, APP_MESH, "VirtualNode", node),
    routeOf(canary, APP_MESH, "VirtualRouter", { listeners: [{ portMapping }], routes: [{ name, httpRoute }] }),
    routeOf(canary, APP_MESH, "VirtualService", { provider: { virtualRouter: { virtualRouterRef: { name } } } }),
  ];
}

export const appMesh: MeshProvider = {
  traffic: { router: "appmesh" },
  supportedFields: ["match", "timeout", "retries", "backends"],
  routes: appMeshObjects,
  takeoverBlocker: "App Mesh binds a pod to its VirtualNode when the pod starts",
};
