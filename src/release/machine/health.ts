// Waits for pods and for the traffic split, and fails the release when either makes no progress.

import type { KubeObject } from "../../base/object.ts";
import { specOf } from "../../base/pod-template.ts";
import { asSentence, plural } from "../../base/text.ts";
import type { PhaseWithField, PhaseWithTimer } from "../model/phase.ts";
import { describePodProblem } from "../model/pods.ts";
import { asForward } from "../model/release.ts";
import { capitalized } from "../model/wording.ts";
import type { DecisionContext } from "./decision-context.ts";
import { endRelease, failRelease } from "./failure.ts";

type PodContext = DecisionContext<PhaseWithTimer<"podsReady">>;

const REDACTED_CREATION_FAILURE =
  "Pods cannot be created. The reason may quote a decrypted value, so read it with kubectl describe.";

/** Why a workload's controller cannot create pods at all, such as a quota. */
export function creationFailure(live: KubeObject | undefined): string | undefined {
  const { conditions = [] } = (live?.status ?? {}) as { conditions?: { type: string; message?: string }[] };
  return conditions.find(({ type }) => type === "ReplicaFailure")?.message;
}

/** Fails the release once the new version's containers have restarted as often as the policy's `restartLimit`. */
export function checkRestarts(context: DecisionContext): void {
  const pods = [...context.view.canary, ...context.view.updated];
  const excused = asForward(context.release)?.excusedRestarts ?? 0;
  const restarts = pods.reduce((sum, pod) => sum + pod.restarts, 0) - excused;
  if (restarts < context.policy.restartLimit) return;
  const problem = describePodProblem(pods.filter((pod) => pod.restarts > 0)) ?? "";
  failRelease(context, `The new version's containers restarted ${plural(restarts, "time")}. ${problem}`.trim());
}

/** How many out of that many pods must be ready, by the policy's `readyThreshold`. */
export function minReadyOf(context: DecisionContext, pods: number): number {
  return Math.min(pods, Math.max(1, Math.floor((pods * context.policy.readyThreshold) / 100)));
}

/** A replacement may not start until the old pod has ended, for which that pod has its termination grace period. */
function awaitsPodShutdown(context: PodContext): boolean {
  const { stableUpdated, workload } = context.release;
  const pod = context.observed.pods.find(
    (each) => each.terminating && context.view.driver.owns(workload.metadata.name, each),
  );
  return stableUpdated && pod !== undefined && !context.waited("podShutdown", 1000 * (pod.graceSeconds ?? 0));
}

/**
 * Whether no further pod has turned ready for the progress deadline plus the workload's `minReadySeconds`. It also
 * updates the phase: a new high in `ready` restarts the deadline, and so does waiting for an old pod to shut down.
 */
export function isStalled(context: PodContext, ready: number): boolean {
  if (ready > (context.phase.maxReadyPods ?? 0)) {
    context.updatePhase({ maxReadyPods: ready });
    context.stopTimer("podsReady");
    context.stopTimer("podShutdown");
  }
  if (awaitsPodShutdown(context)) {
    context.stopTimer("podsReady");
    return false;
  }
  return context.overdue("podsReady", 1000 * (Number(specOf(context.release.workload).minReadySeconds) || 0));
}

/** For a Knative Service, whose driver has `revisions`, `ready` and `wanted` are percentages of requests, not pods. */
export function explainStall(context: DecisionContext, ready: number, wanted: number, whose = "new"): string {
  const { observed, view, policy } = context;
  const creationError = creationFailure(observed.canary) ?? creationFailure(observed.workload);
  const cause =
    observed.writeError ??
    describePodProblem([...view.updated, ...view.canary].filter((pod) => !pod.ready)) ??
    (creationError && context.record.spec.hasDecryptedValues ? REDACTED_CREATION_FAILURE : creationError);
  const stall = view.driver.revisions
    ? `The new revision had ${ready}% of requests, not ${wanted}%, after ${policy.progressDeadline}.`
    : `Only ${ready} of ${wanted} ${whose} pods were ready after ${policy.progressDeadline}.`;
  return cause ? `${stall} ${asSentence(capitalized(cause))}` : stall;
}

/** Whether the pods that this phase needs are ready. Fails the release at the progress deadline. */
export function podsReady(context: DecisionContext<PhaseWithField<"neededPods">>): boolean {
  const ready = context.view.readyCandidates;
  const { neededPods } = context.phase;
  if (ready >= minReadyOf(context, neededPods)) {
    context.stopTimer("podsReady");
    return true;
  }
  // False either way, since `failRelease` always returns false.
  return isStalled(context, ready) && failRelease(context, explainStall(context, ready, neededPods));
}

/** Whether both the cluster and the router have the desired state. Fails the release at the progress deadline. */
export function isSplitLive(context: DecisionContext<PhaseWithTimer<"splitLive">>): boolean {
  const { writeError, routerNotReady } = context.observed;
  if (context.applied && !routerNotReady) {
    context.stopTimer("splitLive");
    return true;
  }
  if (!(writeError ?? routerNotReady) || !context.overdue("splitLive")) return false;
  const { progressDeadline } = context.policy;
  if (!writeError) {
    const reason = `The traffic split was not in force after ${progressDeadline}: ${routerNotReady}`;
    return failRelease(context, asSentence(reason));
  }
  const reason = asSentence(`The release could not go on for ${progressDeadline}: ${writeError}`);
  // While preparing, no pod of the version has run, so the branch is not reverted for it.
  return context.phase.name === "preparing"
    ? endRelease(context, { result: "failed", reason, neverRan: true })
    : failRelease(context, reason);
}
