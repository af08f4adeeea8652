import { formatDuration } from "../base/duration.ts";
import { INSTANCE_LABEL, ROLE_LABEL, refOf } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import { withTimeout } from "../base/timeout.ts";
import { ensureInstanceKey, RECORD_TYPE_LABEL, type StoreConfig } from "../cluster/records.ts";
import type { Repository } from "../git/port.ts";
import type { GitHistory, Releases } from "../release/reconciler/port.ts";
import { LeaderElector } from "./leader/elector.ts";
import { fenceRepository } from "./leader/fence.ts";
import { leaseRef } from "./leader/lease.ts";
import type { ControllerPorts, ControllerSettings } from "./port.ts";
import { createReconcilers } from "./reconcilers.ts";
import { asSetupProblem, hasRecords } from "./setup.ts";
import { WatchedBranch } from "./source/watched-branch.ts";
import { createSourceReader } from "./source-reader.ts";
import { ControllerStateStore } from "./state-store.ts";

/** If a repository is given, the remaining entries of the release log are pushed to it. */
export type UninstallPorts = Omit<ControllerPorts, "repository"> & { repository?: Repository };

export interface UninstallResult {
  /** False if the instance had no records in this cluster. */
  found: boolean;
  /** Workloads that stay on a version other than the branch's. */
  differing: string[];
  /** How many entries of the release log were deleted without being pushed. */
  lostEntries: number;
}

const rejectGitRead = (): Promise<never> => Promise.reject(new Problem("git is not read while uninstalling"));
const NO_HISTORY: GitHistory = { status: rejectGitRead, sourceAt: rejectGitRead, upstream: rejectGitRead };

/** Resolves to the number of entries that remain unpushed. */
async function pushLog(
  ports: UninstallPorts,
  settings: ControllerSettings,
  elector: LeaderElector,
  releases: Releases,
): Promise<number> {
  const { repository, clock, log } = ports;
  const saved = new ControllerStateStore(elector.store);
  await saved.load(elector.signal);
  const batch = { releases: releases.outbox(), syncs: saved.state.outbox, statuses: releases.statuses() };
  if (!repository) return batch.releases.length + batch.syncs.length;
  const branch = new WatchedBranch({
    repository: fenceRepository(repository, elector.confirm),
    reader: createSourceReader(settings),
    propose: async () => undefined,
    settings,
    clock,
    log,
  });
  await (await branch.access(elector.signal)).journal.write(batch, elector.signal);
  return 0;
}

/**
 * The order lets an interrupted uninstall be run again. Workload records go before the content that they name, and the
 * key, which shows that the instance is still installed, goes last.
 */
async function removeRecords({ cluster, namespace, instance }: StoreConfig, signal: AbortSignal): Promise<void> {
  const labels = `${INSTANCE_LABEL}=${instance},${ROLE_LABEL}=record`;
  for (const recordType of ["=workload", "!=key", "=key"]) {
    const query = {
      apiVersion: "v1",
      kind: "Secret",
      namespace,
      labels: `${labels},${RECORD_TYPE_LABEL}${recordType}`,
    };
    for (const record of await cluster.list(query, { signal })) {
      await cluster.delete(refOf(record), { uid: record.metadata.uid, signal });
    }
  }
}

async function endReleases(
  ports: UninstallPorts,
  settings: ControllerSettings,
  elector: LeaderElector,
  timeoutMs: number,
): Promise<UninstallResult> {
  const timeoutError = new Problem(`releases have not ended after ${formatDuration(timeoutMs)}`, {
    remedy: "Run the command again with a longer --timeout. It continues where it stopped.",
  });
  // The reconcilers must stop before their records are deleted, or they would write those records again.
  const running = new AbortController();
  try {
    return await withTimeout({ clock: ports.clock, timeoutMs, timeoutError, signal: elector.signal }, async () => {
      const { store } = elector;
      const key = await ensureInstanceKey(store, running.signal);
      const { releases, start } = createReconcilers(
        { ports, settings, store, key, history: NO_HISTORY },
        running.signal,
      );
      await start();
      await releases.endAll();
      const differing = releases.statuses().flatMap(({ workload, wanted }) => (wanted ? [workload] : []));
      return { found: true, differing, lostEntries: await pushLog(ports, settings, elector, releases) };
    });
  } finally {
    running.abort();
  }
}

/** Ends every release on stable, and removes Belay's own objects. Objects from git stay, and no pod restarts. */
export async function uninstall(
  ports: UninstallPorts,
  settings: ControllerSettings,
  { timeoutMs, signal }: { timeoutMs: number; signal: AbortSignal },
): Promise<UninstallResult> {
  const elector = new LeaderElector(ports, settings, signal);
  const { store } = elector;
  try {
    const found = await hasRecords(store, signal);
    await elector.waitUntilFreeOrFail("Stop that process first, or it would create everything again.");
    const result = !found
      ? { found, differing: [], lostEntries: 0 }
      : await elector.runAsLeader(async () => {
          await elector.confirm();
          const ended = await endReleases(ports, settings, elector, timeoutMs);
          await removeRecords(store, elector.signal);
          return ended;
        });
    await ports.cluster.delete(leaseRef(store), { signal });
    return result;
  } catch (error) {
    throw asSetupProblem(error, store);
  }
}
