// Reads and edits Kubernetes Services: which pods they select, their pins, and the canary's copy of one.
import { hasLabels, type KubeObject, nameWithSuffix, TRACK_LABEL } from "../../base/object.ts";
import { containersOf, listOf, type PodTemplate, withSpec } from "../../base/pod-template.ts";
import { canaryServiceMetadataOf } from "./service-metadata.ts";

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

/** A label added to the selector of the user's Services, so that they reach only stable's pods or only the canary's. */
export type Pin = { to: "stable"; hash: string } | { to: "canary" };

export const HASH_LABEL = "pod-template-hash";

const serviceSpec = (service: KubeObject): ServiceSpec => (service.spec ?? {}) as ServiceSpec;

export function isService({ apiVersion, kind }: KubeObject): boolean {
  return kind === "Service" && apiVersion === "v1";
}

export function isHeadless(service: KubeObject): boolean {
  return serviceSpec(service).clusterIP === "None";
}

/** Whether the Service lists pods that are not ready, which only pods that look for their peers have a use for. */
export function listsUnreadyPods(service: KubeObject): boolean {
  return serviceSpec(service).publishNotReadyAddresses === true;
}

export function selectorOf(service: KubeObject): Record<string, string> {
  return serviceSpec(service).selector ?? {};
}

export function selects(service: KubeObject, template: PodTemplate): boolean {
  const selector = selectorOf(service);
  return Object.keys(selector).length > 0 && hasLabels(template.metadata?.labels, selector);
}

function targetPortsOf(service: KubeObject): (number | string)[] {
  return listOf(serviceSpec(service).ports).map(({ port, targetPort }) => targetPort ?? port);
}

function declaresPort(template: PodTemplate, target: number | string): boolean {
  const ports = containersOf(template).flatMap(({ ports }) => listOf(ports));
  return ports.some(({ name, containerPort }) => target === name || target === containerPort);
}

/**
 * Whether `changed` would stop selecting pods that `working` serves, or would send them requests on a port that they
 * lack. Containers need not declare their ports, so a port counts as present if it is declared or `working` targets it.
 */
export function breaksPods(changed: KubeObject, working: KubeObject, template: PodTemplate): boolean {
  if (!selects(working, template)) return false;
  const before = targetPortsOf(working);
  const unserved = targetPortsOf(changed).some((target) => !before.includes(target) && !declaresPort(template, target));
  return unserved || !selects(changed, template);
}

function withServiceSpec(service: KubeObject, fields: ServiceSpec): KubeObject {
  return withSpec(service, fields as Record<string, unknown>);
}

/** A copy of `service` with the selector and ports of `from`. */
export function withEndpointsOf(service: KubeObject, from: KubeObject): KubeObject {
  const { selector, ports } = serviceSpec(from);
  return withServiceSpec(service, { selector, ports });
}

/** Server-side apply treats a Service's selector as one value, so the result holds the whole selector. */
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

/** The fields that decide which of a Service's pods a client reaches, and at which address. */
const COPIED_FIELDS = [
  "sessionAffinity",
  "sessionAffinityConfig",
  "publishNotReadyAddresses",
  "trafficDistribution",
  "ipFamilies",
  "ipFamilyPolicy",
];

/** The canary's copy of a Service. It is cluster-internal: a second load balancer or node port would cost or clash. */
export function canaryServiceOf(service: KubeObject): KubeObject {
  const { name, namespace } = service.metadata;
  const spec = serviceSpec(service);
  const { ports, clusterIP } = spec;
  const copy = {
    apiVersion: "v1",
    kind: "Service",
    metadata: { name: canaryName(name), namespace, ...canaryServiceMetadataOf(service.metadata) },
  };
  return withServiceSpec(copy, {
    selector: { ...selectorOf(service), [TRACK_LABEL]: "canary" },
    ports: ports && listOf(ports).map(({ nodePort: _nodePort, ...port }) => port),
    clusterIP: clusterIP === "None" ? clusterIP : undefined,
    ...Object.fromEntries(COPIED_FIELDS.map((field) => [field, spec[field]])),
  });
}

/** The Service that a router splits: the one the policy names, else the one named like the workload, else the first. */
export function mainService(
  services: readonly KubeObject[],
  workload: KubeObject,
  named?: string,
): KubeObject | undefined {
  const byName = services.find(({ metadata }) => metadata.name === (named ?? workload.metadata.name));
  if (byName || named) return byName;
  return services.find((service) => !isHeadless(service)) ?? services[0];
}
