import { formatDuration } from "../base/duration.ts";
import { INSTANCE_LABEL, ROLE_LABEL, refOf } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import { withTimeout } from "../base/timeout.ts";
import type { StoreConfig } from "../cluster/records.ts";
import type { Repository } from "../git/port.ts";
import type { GitHistory, Releases } from "../release/reconciler/port.ts";
import { LeaderElector } from "./leader/elector.ts";
import { fenceRepository } from "./leader/fence.ts";
import { leaseRef } from "./leader/lease.ts";
import type { ControllerPorts, ControllerSettings } from "./port.ts";
import { createReconcilers } from "./session.ts";
import { asSetupProblem, hasRecords } from "./setup.ts";
import { WatchedBranch } from "./source/watched-branch.ts";
import { createSourceReader } from "./source-reader.ts";
import { ControllerStateStore } from "./state-store.ts";

/** With a repository, the end of the release log is pushed. */
export type UninstallPorts = Omit<ControllerPorts, "repository"> & { repository?: Repository };

export interface UninstallResult {
  /** False when the instance had no records here. */
  found: boolean;
  /** Workloads that stay on a version other than the branch's. */
  differing: string[];
  /** Entries of the release log that git will never have. */
  lostEntries: number;
}

const rejectGitRead = (): Promise<never> => Promise.reject(new Problem("git is not read while uninstalling"));
const NO_HISTORY: GitHistory = { status: rejectGitRead, sourceAt: rejectGitRead, upstream: rejectGitRead };

/** Resolves to how many entries are left unpushed. */
async function pushLog(
  ports: UninstallPorts,
  settings: ControllerSettings,
  seat: LeaderElector,
  releases: Releases,
): Promise<number> {
  const { repository, clock, log } = ports;
  const saved = new ControllerStateStore(seat.home);
  await saved.load(seat.signal);
  const batch = { releases: releases.outbox(), syncs: saved.state.outbox, statuses: releases.statuses() };
  if (!repository) return batch.releases.length + batch.syncs.length;
  const branch = new WatchedBranch({
    repository: fenceRepository(repository, seat.confirm),
    reader: createSourceReader(settings),
    propose: async () => undefined,
    settings,
    clock,
    log,
  });
  await (await branch.access(seat.signal)).journal.write(batch, seat.signal);
  return 0;
}

/** The key goes last: while it is there, running this again finishes the job. */
async function removeRecords({ cluster, namespace, instance }: StoreConfig, signal: AbortSignal): Promise<void> {
  const labels = `${INSTANCE_LABEL}=${instance},${ROLE_LABEL}=record`;
  for (const shelf of ["belay/shelf!=key", "belay/shelf=key"]) {
    const query = { apiVersion: "v1", kind: "Secret", namespace, labels: `${labels},${shelf}` };
    for (const record of await cluster.list(query, { signal })) {
      await cluster.delete(refOf(record), { uid: record.metadata.uid, signal });
    }
  }
}

async function dismantle(
  ports: UninstallPorts,
  settings: ControllerSettings,
  seat: LeaderElector,
  timeoutMs: number,
): Promise<UninstallResult> {
  const timeoutError = new Problem(`releases have not ended after ${formatDuration(timeoutMs)}`, {
    remedy: "Run this again, with a longer --timeout: it carries on.",
  });
  // The releases stop before their records go, or they would write them anew.
  const running = new AbortController();
  try {
    return await withTimeout({ clock: ports.clock, timeoutMs, timeoutError, signal: seat.signal }, async () => {
      const { releases, start } = await createReconcilers(
        { ports, settings, home: seat.home },
        NO_HISTORY,
        running.signal,
      );
      await start();
      await releases.endAll();
      const differing = releases.statuses().flatMap(({ workload, wanted }) => (wanted ? [workload] : []));
      return { found: true, differing, lostEntries: await pushLog(ports, settings, seat, releases) };
    });
  } finally {
    running.abort();
  }
}

/** Ends every release on stable, and removes Belay's own objects. What came from git stays, and no pod restarts. */
export async function uninstall(
  ports: UninstallPorts,
  settings: ControllerSettings,
  { timeoutMs, signal }: { timeoutMs: number; signal: AbortSignal },
): Promise<UninstallResult> {
  const seat = new LeaderElector(ports, settings, signal);
  const { home } = seat;
  try {
    const found = await hasRecords(home, signal);
    await seat.waitUntilFreeOrFail("Stop it first, or it would put everything back.");
    const result = !found
      ? { found, differing: [], lostEntries: 0 }
      : await seat.runAsLeader(async () => {
          await seat.confirm();
          const ended = await dismantle(ports, settings, seat, timeoutMs);
          await removeRecords(home, seat.signal);
          return ended;
        });
    await ports.cluster.delete(leaseRef(home), { signal });
    return result;
  } catch (error) {
    throw asSetupProblem(error, home);
  }
}
