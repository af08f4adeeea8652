import type { KubeObject } from "../../../base/object.ts";
import type { Observed } from "../../model/observed.ts";
import type { ReconcilerContext } from "../context.ts";
import { isWriteRejected } from "../write-errors.ts";

const ENDPOINT_SLICE = { apiVersion: "discovery.k8s.io/v1", kind: "EndpointSlice" };

function hasReadyEndpoint(slice: KubeObject): boolean {
  const endpoints = (slice.endpoints ?? []) as { conditions?: { ready?: boolean } }[];
  return endpoints.some(({ conditions }) => conditions?.ready !== false);
}

/** Whether a Service's EndpointSlices list a ready pod. Proxies follow the slices, which lag behind the pods. */
export async function readEndpoints(
  { cluster, signal }: ReconcilerContext,
  namespace: string | undefined,
  service: string,
): Promise<Observed["endpoints"]> {
  const query = { ...ENDPOINT_SLICE, namespace, labels: `kubernetes.io/service-name=${service}` };
  const slices = await cluster.list(query, { signal }).catch((error: unknown) => {
    if (isWriteRejected(error)) return [];
    throw error;
  });
  if (slices.length === 0) return "unknown";
  return slices.some(hasReadyEndpoint) ? "ready" : "none";
}
