import { INSTANCE_LABEL, type KubeObject, ROLE_LABEL } from "../../../base/object.ts";
import { type Cluster, ClusterError, type KindRef, type ListQuery } from "../../../cluster/port.ts";
import { WORKLOAD_LABEL } from "../../objects/canary-objects.ts";
import { RELEASE_ANNOTATION } from "../../objects/overlay.ts";
import { WORKLOAD_KINDS } from "../../workloads/registry.ts";

const OWNED_KINDS: KindRef[] = [
  { apiVersion: "v1", kind: "ConfigMap" },
  { apiVersion: "v1", kind: "Secret" },
  { apiVersion: "v1", kind: "Service" },
  { apiVersion: "apps/v1", kind: "Deployment" },
];

export interface OwnedObjectSearch {
  instance: string;
  namespace?: string;
  /** One workload's `workloadTag`. */
  tag?: string;
  /** What routers make, beside the usual kinds. */
  routerKinds: KindRef[];
}

/** One query for each kind that releases make for themselves. */
export function ownedObjectQueries({ instance, namespace, tag, routerKinds }: OwnedObjectSearch): ListQuery[] {
  const labels = `${INSTANCE_LABEL}=${instance},${ROLE_LABEL}=release${tag ? `,${WORKLOAD_LABEL}=${tag}` : ""}`;
  const kinds = new Map([...OWNED_KINDS, ...routerKinds].map((kind) => [`${kind.apiVersion}/${kind.kind}`, kind]));
  return [...kinds.values()].map((kind) => ({ ...kind, namespace, labels }));
}

/** A kind that is not one of the usual has no objects if it is not served, or not Belay's to read. */
async function listAll(cluster: Cluster, queries: ListQuery[], signal: AbortSignal): Promise<KubeObject[]> {
  const list = async (query: ListQuery): Promise<KubeObject[]> => {
    try {
      return await cluster.list(query, { signal });
    } catch (error) {
      const usual = OWNED_KINDS.some(({ apiVersion, kind }) => apiVersion === query.apiVersion && kind === query.kind);
      if (error instanceof ClusterError && !error.transient && !usual) return [];
      throw error;
    }
  };
  return (await Promise.all(queries.map(list))).flat();
}

/** What releases have made for themselves. */
export function findOwnedObjects(
  cluster: Cluster,
  search: OwnedObjectSearch & { signal: AbortSignal },
): Promise<KubeObject[]> {
  return listAll(cluster, ownedObjectQueries(search), search.signal);
}

/** The user's workload that has this tag, if it still stands as a release left it. */
export async function findMidReleaseWorkload(
  cluster: Cluster,
  { namespace, tag, signal }: Pick<OwnedObjectSearch, "namespace" | "tag"> & { signal: AbortSignal },
): Promise<KubeObject | undefined> {
  const queries = WORKLOAD_KINDS.map((kind) => ({ ...kind, namespace, labels: `${WORKLOAD_LABEL}=${tag ?? ""}` }));
  return (await listAll(cluster, queries, signal)).find(({ metadata }) => metadata.annotations?.[RELEASE_ANNOTATION]);
}
