import { Problem } from "../base/problem.ts";
import { ClusterError } from "../cluster/port.ts";
import { RecordStore, type StoreConfig } from "../cluster/records.ts";

const hasStatus = (error: unknown, status: number): boolean => error instanceof ClusterError && error.status === status;

/** Whether this instance has run here before. */
export async function hasRecords(home: StoreConfig, signal: AbortSignal): Promise<boolean> {
  return (await new RecordStore(home, "key").reload("key", signal)) !== undefined;
}

export async function ensureNamespace({ cluster, namespace: name }: StoreConfig, signal: AbortSignal): Promise<void> {
  const kind = { apiVersion: "v1", kind: "Namespace" };
  try {
    if (await cluster.get({ ...kind, name }, { signal })) return;
  } catch (error) {
    // Namespaced RBAC shows no Namespaces, and whoever set it up has made this one.
    if (hasStatus(error, 403)) return;
    throw error;
  }
  try {
    await cluster.create({ ...kind, metadata: { name } }, { signal });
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

/** A refusal of Belay's own records or Lease is a fault of the setup. */
export function asSetupProblem(error: unknown, { namespace }: StoreConfig): unknown {
  if (!hasStatus(error, 401) && !hasStatus(error, 403)) return error;
  return new Problem((error as ClusterError).message, {
    remedy: `Give Belay's user full access to Secrets and Leases in ${namespace}, and to what it deploys.`,
    exitCode: 2,
    cause: error,
  });
}
