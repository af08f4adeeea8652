import { hasLabels } from "../../../src/base/object.ts";
import { policyOf } from "../shop.ts";
import type { Trial } from "../trial.ts";
import type { PromiseCheck } from "./check.ts";

/** Runs `act`, and reports any pod that it cost. */
export async function restartsNoPod(trial: Trial, what: string, act: () => Promise<void>): Promise<void> {
  const before = trial.sandbox.pods("shop");
  await act();
  const after = new Set(trial.sandbox.pods("shop").map(({ metadata }) => metadata.uid));
  const gone = before.filter(({ metadata }) => !after.has(metadata.uid)).map(({ metadata }) => metadata.name);
  if (gone.length > 0) trial.reportViolation(10, `${what} replaced ${gone}`);
}

/** 10. There is nothing to migrate: workloads keep their identity, and a policy comes and goes with no restart. */
export const nothingToMigrate: PromiseCheck = (trial) => {
  const first = trial.members.map(({ kind, name }) => trial.live(kind, name));
  return {
    async atRest() {
      if (trial.cluster.writes.some((write) => write.includes("CustomResourceDefinition")))
        trial.reportViolation(10, "a CRD was written");
      for (const { kind, metadata, spec } of first) {
        const now = trial.live(kind, metadata.name);
        const labelled = hasLabels(now?.metadata.labels, { app: metadata.name });
        const podLabels = [spec, now?.spec].map((each) => JSON.stringify(each?.template.metadata.labels));
        if (now?.metadata.uid !== metadata.uid || !labelled || podLabels[0] !== podLabels[1]) {
          trial.reportViolation(10, `${kind} ${metadata.name} lost its identity or labels`);
        }
      }
      // With no policy a workload gets what the branch says, so only one that already runs that is left alone.
      if (trial.leading.statuses().some(({ phase }) => phase !== "stable")) return;
      await restartsNoPod(trial, "removing the policies", async () => {
        await trial.commit({ remove: trial.members.map(policyOf), message: "Remove the policies" });
        await trial.settle();
      });
    },
  };
};

/** 11. At rest it writes nothing but its Lease, and neither does a process that takes over. */
export const restIsSilent: PromiseCheck = (trial) => ({
  async atRest() {
    const [writes, pushes] = [trial.cluster.writes.length, trial.remote.pushes];
    const sinceMs = trial.clock.now();
    await trial.advance("25s");
    for (const [name, atMs] of trial.hookServers.loadedMs)
      if (atMs > sinceMs) trial.reportViolation(11, `at rest it sent load to ${name}`);
    if (trial.random.chance(0.3)) {
      trial.note("the leader is replaced at rest");
      for (const { host } of trial.processes) host.kill();
      trial.startController();
      await trial.advance("35s");
    }
    const written = trial.cluster.writes.slice(writes).filter((write) => !write.includes("/Lease/"));
    if (written.length > 0) trial.reportViolation(11, `at rest it wrote: ${written.join(", ")}`);
    if (trial.remote.pushes > pushes) trial.reportViolation(11, "at rest it pushed");
  },
});
