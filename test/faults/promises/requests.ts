import { TRACK_LABEL } from "../../../src/base/object.ts";
import type { Drop } from "../../../src/sandbox/traffic/traffic.ts";
import { restartAtZeroOf } from "../scale-to-zero.ts";
import type { Member } from "../shop.ts";
import type { PromiseCheck } from "./check.ts";

/** How long a pod that was harmed takes to come back, after several crashes too. */
const RECOVERY_MS = 45_000;
/** From a smaller size to the proxy's knowing which pods went. */
const SHRINK_MS = 1000;
const HIDES_PODS = ["dropped watches", "API outage", "frozen leader"];

/** 4. Belay's own moves drop no request. Each drop must have another cause. */
export const noRequestIsDropped: PromiseCheck = (trial) => {
  const excused = ({ service, pod, fromMs }: Drop, member: Member | undefined): boolean => {
    if (member?.strategy === "recreate") return true;
    const harm = trial.harm.filter(({ name, atMs }) => service === `shop/${name}` && fromMs - atMs < RECOVERY_MS);
    if (harm.some((each) => (pod ? each.pod === pod.metadata.uid : each.wasLast))) return true;
    if (!member) return false;
    const { image, mark } = trial.liveVersion(member);
    const broken = [image, mark].some(
      (part) => trial.escapedChecks(member, part) && /crash|missing|unready/.test(part),
    );
    const cannotMovePin = !trial.leading || trial.happenedSince(HIDES_PODS, fromMs);
    if (!pod) return broken || (cannotMovePin && trial.happenedSince([restartAtZeroOf(member)], 0));
    const shrank = trial.shrinks.some(({ name, atMs }) => name === member.name && fromMs - atMs < SHRINK_MS);
    return !member.graceful && shrank && !pod.metadata.labels[TRACK_LABEL];
  };
  let judged = 0;
  return {
    step() {
      const drops = trial.sandbox.traffic.drops();
      for (const drop of drops.slice(judged)) {
        const member = trial.memberOf(drop.service);
        if (excused(drop, member)) continue;
        const where = drop.pod ? `went to ${drop.pod.metadata.name}, which had stopped` : "found no pod";
        // The only other Service is that of the workload that is renamed, which loses requests only by a prune.
        trial.reportViolation(
          member ? 4 : 7,
          `${trial.clock.now() - drop.fromMs} ms ago, requests to ${drop.service} ${where}`,
        );
      }
      judged = drops.length;
    },
  };
};
