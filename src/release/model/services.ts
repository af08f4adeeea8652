import { hasLabels, type KubeObject, nameWithSuffix, TRACK_LABEL } from "../../base/object.ts";
import { containersOf, listOf, type PodTemplate, withSpec } from "../../base/pod-template.ts";

interface ServicePort {
  port: number;
  targetPort?: number | string;
  nodePort?: number;
}

interface ServiceSpec {
  selector?: Record<string, string>;
  ports?: ServicePort[];
  clusterIP?: string;
  [field: string]: unknown;
}

/** Which pods the user's Services are narrowed to. */
export type Pin = { to: "stable"; hash: string } | { to: "canary" };

const HASH_LABEL = "pod-template-hash";

const serviceSpec = (service: KubeObject): ServiceSpec => (service.spec ?? {}) as ServiceSpec;

export function isService({ apiVersion, kind }: KubeObject): boolean {
  return kind === "Service" && apiVersion === "v1";
}

export function selectorOf(service: KubeObject): Record<string, string> {
  return serviceSpec(service).selector ?? {};
}

export function selects(service: KubeObject, template: PodTemplate): boolean {
  const selector = selectorOf(service);
  return Object.keys(selector).length > 0 && hasLabels(template.metadata?.labels, selector);
}

function targetsOf(service: KubeObject): (number | string)[] {
  return listOf(serviceSpec(service).ports).map(({ port, targetPort }) => targetPort ?? port);
}

function declares(template: PodTemplate, target: number | string): boolean {
  const ports = containersOf(template).flatMap(({ ports }) => listOf(ports));
  return ports.some(({ name, containerPort }) => target === name || target === containerPort);
}

/**
 * Whether pods that `known` serves well would be left out, or sent requests that they cannot answer, by `changed`.
 * Containers need not declare their ports, so a number counts as served only if declared or targeted before.
 */
export function breaksPods(changed: KubeObject, known: KubeObject, template: PodTemplate): boolean {
  if (!selects(known, template)) return false;
  const before = targetsOf(known);
  const unserved = targetsOf(changed).some((target) => !before.includes(target) && !declares(template, target));
  return unserved || !selects(changed, template);
}

function withServiceSpec(service: KubeObject, fields: ServiceSpec): KubeObject {
  return withSpec(service, fields as Record<string, unknown>);
}

/** The first Service, with the second's selector and ports. */
export function withEndpointsOf(service: KubeObject, from: KubeObject): KubeObject {
  const { selector, ports } = serviceSpec(from);
  return withServiceSpec(service, { selector, ports });
}

/** A Service's selector is atomic, so the whole of it is sent. */
export function withPin(service: KubeObject, pin: Pin | undefined): KubeObject {
  if (!pin) return service;
  const narrowing: Record<string, string> =
    pin.to === "canary" ? { [TRACK_LABEL]: "canary" } : { [HASH_LABEL]: pin.hash };
  return withServiceSpec(service, { selector: { ...selectorOf(service), ...narrowing } });
}

/** The pin on a live Service. */
export function pinOf(live: KubeObject): Pin | undefined {
  const { [TRACK_LABEL]: track, [HASH_LABEL]: hash } = selectorOf(live);
  if (track === "canary") return { to: "canary" };
  return hash === undefined ? undefined : { to: "stable", hash };
}

export function withoutPin(live: KubeObject): KubeObject {
  const { [TRACK_LABEL]: _track, [HASH_LABEL]: _hash, ...selector } = selectorOf(live);
  return withServiceSpec(live, { selector });
}

export function canaryName(name: string): string {
  return nameWithSuffix(name, "canary");
}

/** Routers read a backend's protocol and health checks from annotations; these ask for things outside the cluster. */
const EXTERNAL_ANNOTATIONS =
  /external-dns|load-?balancer|^cloud\.google\.com\/|last-applied|^belay\/|tracking-id|^meta\.helm\.sh\//i;

/** It stays inside the cluster: a second load balancer, node port or DNS record would cost money or clash. */
export function canaryServiceOf(service: KubeObject): KubeObject {
  const { name, namespace, labels } = service.metadata;
  const { ports, clusterIP, sessionAffinity, publishNotReadyAddresses, trafficDistribution } = serviceSpec(service);
  const inward = Object.entries(service.metadata.annotations ?? {}).filter(([key]) => !EXTERNAL_ANNOTATIONS.test(key));
  const annotations = inward.length > 0 ? Object.fromEntries(inward) : undefined;
  const twin = {
    apiVersion: "v1",
    kind: "Service",
    metadata: { name: canaryName(name), namespace, labels, annotations },
  };
  return withServiceSpec(twin, {
    selector: { ...selectorOf(service), [TRACK_LABEL]: "canary" },
    ports: ports && listOf(ports).map(({ nodePort: _nodePort, ...port }) => port),
    clusterIP: clusterIP === "None" ? clusterIP : undefined,
    sessionAffinity,
    publishNotReadyAddresses,
    trafficDistribution,
  });
}

/** The Service that a router splits: the one the policy names, else the workload's namesake, else the first. */
export function mainService(
  services: readonly KubeObject[],
  workload: KubeObject,
  named?: string,
): KubeObject | undefined {
  const byName = services.find(({ metadata }) => metadata.name === (named ?? workload.metadata.name));
  if (byName || named) return byName;
  return services.find((service) => serviceSpec(service).clusterIP !== "None") ?? services[0];
}
