import { Problem } from "../base/problem.ts";
import { ClusterError } from "../cluster/port.ts";
import { RecordStore, type StoreConfig } from "../cluster/records.ts";

const hasStatus = (error: unknown, status: number): boolean => error instanceof ClusterError && error.status === status;

/** Whether this instance has run on this cluster before. */
export async function hasRecords(store: StoreConfig, signal: AbortSignal): Promise<boolean> {
  return (await new RecordStore(store, "key").reload("key", signal)) !== undefined;
}

const NAMESPACE = { apiVersion: "v1", kind: "Namespace" };

export async function isNamespaceMissing({ cluster, namespace }: StoreConfig, signal: AbortSignal): Promise<boolean> {
  try {
    return (await cluster.get({ ...NAMESPACE, name: namespace }, { signal })) === undefined;
  } catch (error) {
    // Under namespaced RBAC Belay may not read Namespaces, and whoever granted its Role has created this one.
    if (hasStatus(error, 403)) return false;
    throw error;
  }
}

/** Creates Belay's own namespace. It is not an error if another process has just created it. */
export async function createNamespace({ cluster, namespace: name }: StoreConfig, signal: AbortSignal): Promise<void> {
  try {
    await cluster.create({ ...NAMESPACE, metadata: { name } }, { signal });
  } catch (cause) {
    if (hasStatus(cause, 409)) return;
    if (!hasStatus(cause, 403)) throw cause;
    throw new Problem(`the namespace ${name} does not exist, and Belay may not create it`, {
      remedy: "Create it, or name another with --namespace.",
      exitCode: 2,
      cause,
    });
  }
}

/** Turns a 401 or 403 from the API server into a Problem that says which rights Belay needs. */
export function asSetupProblem(error: unknown, { namespace }: StoreConfig): unknown {
  if (!hasStatus(error, 401) && !hasStatus(error, 403)) return error;
  return new Problem((error as ClusterError).message, {
    remedy: `Give Belay's user full access to Secrets and Leases in ${namespace}, and to what it deploys.`,
    exitCode: 2,
    cause: error,
  });
}
