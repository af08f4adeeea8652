import type { KubeObject, ObjectRef } from "../../../base/object.ts";
import type { ParsedCanary } from "../canary.ts";
import type { CanaryService } from "../schema.ts";

/** The fields of a Canary that only some providers read. */
export const SERVICE_FIELDS = [
  ...["hosts", "match", "rewrite", "timeout", "retries", "headers", "corsPolicy", "gateways", "trafficPolicy"],
  ...["delegation", "gatewayRefs", "backendTimeout", "mirror", "meshName", "backends"],
] as const;
export const REFERENCE_FIELDS = ["ingressRef", "routeRef", "upstreamRef"] as const;

/** Describes one value of a Canary's `spec.provider`: a service mesh or an ingress controller. */
export interface MeshProvider {
  /** The fields of the policy's `traffic` that follow from the provider. */
  traffic: { router: string; metrics?: string; options?: object };
  /** Which of `SERVICE_FIELDS` and `REFERENCE_FIELDS` this provider reads. */
  supportedFields: readonly string[];
  /** Whether built-in checks read the application's metrics instead of the router's. */
  usesApplicationMetrics?: boolean;
  /** The field that names the user's route, for providers where Flagger copies that route instead of generating one. */
  route?: "ingressRef" | "routeRef";
  /** The routes as they are between releases, with all traffic going to the Service. They are in apply order. */
  routes?(canary: ParsedCanary, service: CanaryService): KubeObject[];
  /** Routing objects that Flagger created and Belay does not need. */
  obsoleteRoutes?(canary: ParsedCanary): Omit<ObjectRef, "namespace">[];
  /**
   * Replaces the names of Flagger's routing objects in a query with Belay's. `both` means that the result counts the
   * requests of both versions.
   */
  rewriteQuery?(text: string, canary: ParsedCanary): { text: string; both?: boolean };
  /** If set, the reason why a live workload cannot be taken over from Flagger. */
  takeoverBlocker?: string;
}

/** Flagger gives a route the name and the metadata of the Service that clients call. */
export function routeOf({ apex, spec }: ParsedCanary, apiVersion: string, kind: string, routeSpec: object): KubeObject {
  return { apiVersion, kind, metadata: { name: apex, ...spec.service?.apex }, spec: routeSpec };
}

export function pathPrefix({ match }: CanaryService): string {
  return match?.[0]?.uri?.prefix || "/";
}
