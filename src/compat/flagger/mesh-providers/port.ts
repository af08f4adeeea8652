import type { KubeObject, ObjectRef } from "../../../base/object.ts";
import type { ParsedCanary } from "../canary.ts";
import type { CanaryService } from "../schema.ts";

/** The fields of a Canary that only some providers read. */
export const SERVICE_FIELDS = [
  ...["hosts", "match", "rewrite", "timeout", "retries", "headers", "corsPolicy", "gateways", "trafficPolicy"],
  ...["delegation", "gatewayRefs", "backendTimeout", "mirror", "meshName", "backends"],
] as const;
export const REFERENCE_FIELDS = ["ingressRef", "routeRef", "upstreamRef"] as const;

/** One of Flagger's providers. */
export interface MeshProvider {
  /** The policy's `traffic`, as far as the provider decides it. */
  traffic: { router: string; metrics?: string; options?: object };
  supportedFields: readonly string[];
  /** Whether the built-in metrics are the application's own. */
  usesApplicationMetrics?: boolean;
  /** The user's own route, where Flagger made a copy of it in place of a new one. */
  route?: "ingressRef" | "routeRef";
  /** The routes at rest, with all traffic going to the Service, in the order in which they must be applied. */
  routes?(canary: ParsedCanary, service: CanaryService): KubeObject[];
  /** What Flagger made that Belay has no use for. */
  obsoleteRoutes?(canary: ParsedCanary): Omit<ObjectRef, "namespace">[];
  /** A query, with the names of Flagger's objects replaced by those of Belay's. */
  rewriteQuery?(text: string, canary: ParsedCanary): { text: string; both?: boolean };
  /** Why a live workload cannot be taken over. */
  immovable?: string;
}

/** Flagger gives a route the name and the metadata of the Service that clients call. */
export function routeOf({ apex, spec }: ParsedCanary, apiVersion: string, kind: string, routeSpec: object): KubeObject {
  return { apiVersion, kind, metadata: { name: apex, ...spec.service?.apex }, spec: routeSpec };
}

export function pathPrefix({ match }: CanaryService): string {
  return match?.[0]?.uri?.prefix || "/";
}
