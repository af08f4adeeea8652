// Reads, copies and resolves references between the Kubernetes objects that routers work on. Nothing is mutated.
import { z } from "zod";
import { describeRef, groupOf, type KubeObject, refOf } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import type { KindRef } from "../cluster/port.ts";
import type { Traffic } from "../policy/schema/traffic.ts";
import type { RouteContext } from "./port.ts";

export interface ServicePort {
  name?: string;
  port: number;
}

/** Compares the API group and the kind, and ignores the version. */
export function isKind(object: KubeObject, { apiVersion, kind }: KindRef): boolean {
  return object.kind === kind && groupOf(object.apiVersion) === groupOf(apiVersion);
}

export function specOf<Spec>(object: KubeObject): Partial<Spec> {
  return (object.spec ?? {}) as Partial<Spec>;
}

export function withSpec(object: KubeObject, fields: object): KubeObject {
  return { ...object, spec: { ...specOf(object), ...fields } };
}

export function withAnnotations(object: KubeObject, added: Record<string, string>): KubeObject {
  if (Object.keys(added).length === 0) return object;
  return { ...object, metadata: { ...object.metadata, annotations: { ...object.metadata.annotations, ...added } } };
}

/** Returns a new object with the namespace and labels of `original`. Controllers may select their objects by label. */
export function siblingObject(original: KubeObject, name: string, spec: object, kind: KindRef = original): KubeObject {
  const { namespace, labels } = original.metadata;
  return { apiVersion: kind.apiVersion, kind: kind.kind, metadata: { name, namespace, labels }, spec };
}

/** Whether a reference in the object `holder` points at `target`. Its namespace defaults to the holder's. */
export function refersTo(ref: { name?: string; namespace?: string }, holder: KubeObject, target: KubeObject): boolean {
  const { name, namespace } = target.metadata;
  return ref.name === name && (ref.namespace ?? holder.metadata.namespace) === namespace;
}

/** Whether a DNS name in the object `holder` resolves to the Service. */
export function isHostOf(host: string | undefined, holder: KubeObject, service: KubeObject): boolean {
  const [name, namespace, svc = "svc"] = (host ?? "").split(".");
  return svc === "svc" && refersTo({ name, namespace }, holder, service);
}

/** Replaces the Service's name in a DNS name, and keeps the rest. */
export function hostFor(host: string, service: string): string {
  return [service, ...host.split(".").slice(1)].join(".");
}

/** The option for proxies that resolve names with no DNS search path, and so need a fully qualified name. */
export const clusterDomain = z
  .string()
  .regex(/^[a-z0-9.-]+$/, "must be a domain name")
  .default("cluster.local")
  .describe("The cluster's DNS domain, for the address that requests are mirrored to.");

export function canaryHostPort(
  { service, canaryService }: RouteContext,
  port: string | number | undefined,
  domain: string,
): string {
  return `${canaryService}.${service.metadata.namespace}.svc.${domain}:${portNumber(service, port)}`;
}

export function portsOf(service: KubeObject): ServicePort[] {
  return specOf<{ ports: ServicePort[] }>(service).ports ?? [];
}

export function portNumber(service: KubeObject, port: string | number | undefined): number {
  if (typeof port === "number") return port;
  const found = portsOf(service).find(({ name }) => port === undefined || name === port);
  if (found) return found.port;
  throw routeError(service, `has no port ${port ?? "at all"}`, "Give the Service the port that its route names.");
}

/** Whether the policy's `traffic.route` names this object. Every object is selected if the policy names none. */
export function isSelectedRoute({ route }: Traffic, { kind, metadata }: KubeObject): boolean {
  if (!route) return true;
  const { name, namespace } = metadata;
  return route.name === name && (route.kind ?? kind) === kind && (route.namespace ?? namespace) === namespace;
}

/** Returns the error for a route that cannot express a split. `cause` continues a sentence after the object's name. */
export function routeError(object: KubeObject, cause: string, remedy: string): Problem {
  return new Problem(`${describeRef(refOf(object))} ${cause}`, { remedy });
}

/** Some APIs reject an empty list but accept an absent one. */
export function unlessEmpty<T>(items: T[]): T[] | undefined {
  return items.length > 0 ? items : undefined;
}
