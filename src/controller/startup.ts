// What a process does before it asks for the Lease. A new instance must change nothing until it has a valid commit, so
// only reads can overlap with its first clone.
import type { Cluster, KindRef } from "../cluster/port.ts";
import type { StoreConfig } from "../cluster/records.ts";
import type { BranchHead } from "../journal/port.ts";
import type { Source } from "../source/port.ts";
import { leaseRef } from "./leader/lease.ts";
import type { CommitRejection } from "./outbox/sync-status.ts";
import { createNamespace, hasRecords, isNamespaceMissing } from "./setup.ts";
import type { WatchedBranch } from "./source/watched-branch.ts";

/** Both fields are absent for an instance that has records. */
export interface StartupCheck {
  /** The head of the watched branch, fetched just now. */
  head?: BranchHead;
  /** Set if the head has errors and there is no earlier good commit, so that the instance cannot start. */
  rejection?: CommitRejection;
}

/** Fills the client's discovery cache in the background. A failure is reported by the request that needs the kind. */
function startDiscovery(cluster: Cluster, kinds: Iterable<KindRef>, signal: AbortSignal): void {
  for (const { apiVersion, kind } of kinds) cluster.describe({ apiVersion, kind }, { signal }).catch(() => undefined);
}

/** Discovery takes one request for each API version, so one kind of each is enough. */
function oneKindPerApiVersion({ objects }: Source): Iterable<KindRef> {
  const kinds = new Map<string, KindRef>();
  for (const { object } of objects.values()) kinds.set(object.apiVersion, object);
  return kinds.values();
}

/**
 * For a new instance, checks the repository and its head commit, and only then creates Belay's namespace. An instance
 * that has records is not checked, because it must be able to roll back even while git is down.
 */
export async function checkStartup(
  store: StoreConfig,
  branch: WatchedBranch,
  signal: AbortSignal,
): Promise<StartupCheck> {
  if (await hasRecords(store, signal)) return {};
  startDiscovery(store.cluster, [leaseRef(store)], signal);
  const namespaceMissing = isNamespaceMissing(store, signal);
  // The promise is awaited only if the commit is good, and must not count as an unhandled rejection until then.
  namespaceMissing.catch(() => undefined);

  const head = await branch.head(signal);
  const validated = await branch.validate(head, signal);
  if ("source" in validated) startDiscovery(store.cluster, oneKindPerApiVersion(validated.source), signal);
  else if (!(await branch.lastPublishedRevision(head.revision, signal))) return { rejection: validated };
  if (await namespaceMissing) await createNamespace(store, signal);
  return { head };
}
