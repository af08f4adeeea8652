import { deepEqual } from "../../../src/base/digest.ts";
import { TRACK_LABEL } from "../../../src/base/object.ts";
import { isTerminating } from "../../../src/sandbox/controllers/pods.ts";
import { CLUSTER_TROUBLES } from "../cluster-trouble.ts";
import { type Member, STAGE_MS } from "../shop.ts";
import type { Trial } from "../trial.ts";
import type { PromiseCheck } from "./check.ts";

/** The image and every setting that each of one side's running pods started with. */
function settingsOf(trial: Trial, member: Member, side: "canary" | "stable"): object[] {
  return trial.podsOf(member).flatMap((pod) => {
    const settings = trial.sandbox.settingsOf(pod);
    const isOnSide = Boolean(pod.metadata.labels[TRACK_LABEL]) === (side === "canary");
    return settings && isOnSide && !isTerminating(pod) ? { image: pod.spec.containers[0].image, ...settings } : [];
  });
}

/** 14. What is judged is what ships: stable gets the settings of the last stage's pods, and had no more pods than they. */
export const whatIsJudgedShips: PromiseCheck = (trial) => {
  const lastStages = new Map<string, { judged: object[]; endMs: number; config?: string }>();
  /** The ignored key of each copy of config, which is deleted before the promotion is logged. */
  const copiedKeys = new Map<string, string>();
  trial.cluster.store.listen({ apiVersion: "v1", kind: "ConfigMap" }, ({ metadata }, { after }) => {
    if (after && metadata.name.includes("-canary-")) copiedKeys.set(metadata.name, after.data?.TUNED);
  });
  trial.onEntry.push(({ event, release, status }) => {
    const member = trial.memberOf(status.workload);
    if (member.inPlace) return;
    if (event === "stage" && status.release.stage === member.stages.length - 1) {
      const endMs = Date.parse(status.release.stageStartedAt) + STAGE_MS;
      const { envFrom = [] } =
        trial.live("Deployment", `${member.name}-canary`)?.spec.template.spec.containers[0] ?? {};
      const config = member.config && envFrom[0]?.configMapRef.name;
      lastStages.set(release, { judged: settingsOf(trial, member, "canary"), endMs, config });
    }
    const {
      judged = [],
      endMs,
      config,
    } = (event === "promoted" && !trial.forced.has(release) && lastStages.get(release)) || {};
    if (judged.length === 0 || trial.happenedSince(["an ignored field changes"], endMs - 1000)) return;
    // A pod reads an ignored key when it starts, and no change to that key restarts it. So the key is compared in the
    // canary's copy of the ConfigMap, if it has one, and otherwise both sides read the same object.
    const withKey = (settings: object, TUNED: string | undefined): object =>
      config ? { ...settings, TUNED } : settings;
    const isCopied = copiedKeys.has(config);
    const expected = withKey(judged[0], copiedKeys.get(config));
    // The old pods of a rolling update may not have stopped yet.
    const shipped = settingsOf(trial, member, "stable").map((each) => (isCopied ? each : withKey(each, undefined)));
    if (shipped.length > 0 && !shipped.some((each) => deepEqual(each, expected)))
      trial.reportViolation(14, `${JSON.stringify(expected)} was judged, and ${JSON.stringify(shipped[0])} shipped`);
    trial.count("promotion compared with its canary");
  });
  for (const member of trial.members.filter(({ inPlace, promotion }) => !inPlace && !promotion))
    watchSize(trial, member);
  return {};
};

/** A change of size takes this long to reach the canary. */
const RESIZE_MS = 5000;
/** With no room, stable is updated in place. With no news from the cluster, Belay knows only the earlier size. */
const CHANGES_SIZE = [...CLUSTER_TROUBLES, "dropped watches", "API errors", "API outage", "frozen leader"];

function watchSize(trial: Trial, member: Member): void {
  let resizedMs = 0;
  trial.cluster.store.listen({ apiVersion: "apps/v1", kind: "Deployment" }, ({ metadata }, { before, after }) => {
    if (metadata.name !== member.name || !before || !after) return;
    const nowMs = trial.clock.now();
    if (before.spec.replicas !== after.spec.replicas) resizedMs = nowMs;
    const canary = trial.live("Deployment", `${member.name}-canary`);
    const [from, to, tried] = [before, after, canary].map((each) => each?.spec.template.spec.containers[0].image);
    if (from === to || to !== tried || trial.escapedChecks(member, to) || nowMs - resizedMs < RESIZE_MS) return;
    if (canary.spec.replicas < after.spec.replicas && !trial.happenedSince(CHANGES_SIZE, nowMs - 60_000))
      trial.reportViolation(14, `${canary.spec.replicas} canary pods stood in for ${after.spec.replicas} of ${to}`);
  });
}
