import { TRACK_LABEL } from "../../../src/base/object.ts";
import { isReady, POD } from "../../../src/sandbox/controllers/pods.ts";
import { type Member, STAGE_MS } from "../shop.ts";
import { partsOf } from "../version.ts";
import type { PromiseCheck } from "./check.ts";

const KINDS = [
  { apiVersion: "apps/v1", kind: "Deployment" },
  { apiVersion: "v1", kind: "ConfigMap" },
  { apiVersion: "v1", kind: "Secret" },
];

/** 2. Stable keeps its version until promotion: it gets nothing that has not run in a canary through every stage. */
export const stableKeepsItsVersion: PromiseCheck = (trial) => {
  for (const member of trial.members.filter(({ inPlace }) => !inPlace)) {
    const held = new Set(partsOf(trial.liveVersion(member)));
    const triedSinceMs = new Map<string, number>();
    trial.cluster.store.listen(POD, (pod) => {
      const { labels } = pod.metadata;
      if (labels.app !== member.name || !labels[TRACK_LABEL] || !isReady(pod)) return;
      for (const part of partsOf(trial.versionOfPod(pod))) {
        if (!triedSinceMs.has(part)) triedSinceMs.set(part, trial.clock.now());
      }
    });
    const inspect = () => {
      for (const part of partsOf(trial.liveVersion(member)).filter((each) => !held.has(each))) {
        held.add(part);
        if (trial.escapedChecks(member, part)) continue;
        const triedMs = trial.clock.now() - (triedSinceMs.get(part) ?? trial.clock.now());
        if (isFlawed(part, member)) trial.reportViolation(2, `${member.name}: stable was given the flawed ${part}`);
        else if (triedMs < member.stages.length * STAGE_MS) {
          trial.reportViolation(2, `${member.name}: stable was given ${part} after ${triedMs} ms in a canary`);
        }
      }
    };
    for (const kind of KINDS)
      trial.cluster.store.listen(kind, ({ metadata }) => metadata.namespace === "shop" && inspect());
  }
  return {};
};

/** Whether the member's checks can tell that this part of a version is bad. */
export function isFlawed(part: string, { measured }: Member): boolean {
  return /crash|missing|unready/.test(part) || (measured && part.includes("errors"));
}
