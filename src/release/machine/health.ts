// Waits for pods and for the traffic split, and fails the release when either makes no progress.

import { specOf } from "../../base/pod-template.ts";
import { asSentence, plural } from "../../base/text.ts";
import { hasCanary } from "../../policy/release-plan.ts";
import type { PhaseWithField, PhaseWithTimer } from "../model/phase.ts";
import { describePodProblem, type PodSummary } from "../model/pods.ts";
import { asForward } from "../model/release.ts";
import { capitalized } from "../model/wording.ts";
import { podViewOf } from "../workloads/pod-view.ts";
import { podsToEvict } from "../workloads/pods-to-evict.ts";
import { clusterTroubleOf, creationFailure, describeCreationFailure } from "./cluster-trouble.ts";
import type { DecisionContext } from "./decision-context.ts";
import { endRelease, failRelease } from "./failure.ts";

type PodContext = DecisionContext<PhaseWithTimer<"podsReady">>;

/** A pod that cannot start for this long gets a log entry. Many such problems pass in a moment. */
const POD_PROBLEM_MS = 5000;

/** Notes the new version's pods that were evicted in this release, since their controller may delete them at once. */
function noteEvictions(context: DecisionContext): PodSummary[] {
  const { release, observed } = context;
  if (!observed.evicted?.length) return [];
  const { candidates, updated } = podViewOf(release, { ...observed, pods: observed.evicted });
  // The API server's timestamps are in whole seconds.
  const pods = [...candidates, ...updated].filter(({ createdMs = 0 }) => createdMs + 1000 > release.startedMs);
  const uids = new Set([...(release.evictedPods ?? []), ...pods.map(({ uid, name }) => uid ?? name)]);
  if (uids.size > 0) context.update({ evictedPods: [...uids] });
  return pods;
}

/** Fails the release once the new version's restarts and evictions add up to the policy's `restartLimit`. */
export function checkRestarts(context: DecisionContext): void {
  const evicted = noteEvictions(context);
  const evictions = context.release.evictedPods?.length ?? 0;
  const pods = [...context.view.canary, ...context.view.updated];
  const excused = asForward(context.release)?.excusedRestarts ?? 0;
  const restarts = pods.reduce((sum, pod) => sum + pod.restarts, evictions) - excused;
  if (restarts < context.policy.restartLimit) return;
  const problem = describePodProblem([...evicted, ...pods.filter((pod) => pod.restarts > 0)]) ?? "";
  const what = evictions > 0 ? "pods were evicted or restarted" : "containers restarted";
  failRelease(context, `The new version's ${what} ${plural(restarts, "time")}. ${problem}`.trim());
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

/** A batch's next pod cannot start until Belay has deleted an old one, which it does late if its watch has died. */
function awaitsEviction({ release, observed }: PodContext): boolean {
  return release.desired.workload === "staged" && podsToEvict(release, observed).length > 0;
}

/**
 * Whether no further pod has turned ready for the progress deadline plus the workload's `minReadySeconds`. It also
 * updates the phase: a new high in `ready` restarts the deadline, and so does waiting for an old pod to go.
 */
export function isStalled(context: PodContext, ready: number): boolean {
  if (ready > (context.phase.maxReadyPods ?? 0)) {
    context.updatePhase({ maxReadyPods: ready });
    context.stopTimer("podsReady");
    context.stopTimer("podShutdown");
  }
  if (awaitsPodShutdown(context) || awaitsEviction(context)) {
    context.stopTimer("podsReady");
    return false;
  }
  return context.overdue("podsReady", 1000 * (Number(specOf(context.release.workload).minReadySeconds) || 0));
}

/** For a Knative Service, whose driver has `revisions`, `ready` and `wanted` are percentages of requests, not pods. */
export function explainStall(context: DecisionContext, ready: number, wanted: number, whose = "new"): string {
  const { observed, view, policy } = context;
  const creationError =
    creationFailure(observed.canary) ?? creationFailure(observed.workload) ?? observed.creationError;
  const cause =
    observed.writeError ??
    describePodProblem([...view.updated, ...view.canary].filter((pod) => !pod.ready)) ??
    (creationError && describeCreationFailure(context, creationError));
  const stall = view.driver.revisions
    ? `The new revision had ${ready}% of requests, not ${wanted}%, after ${policy.progressDeadline}.`
    : `Only ${ready} of ${wanted} ${whose} pods were ready after ${policy.progressDeadline}.`;
  return cause ? `${stall} ${asSentence(capitalized(cause))}` : stall;
}

/** The status in git changes only with a log entry, so without this one it would say "starting" until the deadline. */
function reportPodProblem(context: PodContext): void {
  const { podProblem } = context.release;
  if (!podProblem) context.stopTimer("podProblem");
  else if (context.waited("podProblem", POD_PROBLEM_MS)) {
    const summary = `wait for a pod of ${context.label} that cannot start`;
    context.logOnce(`pods/${context.position}`, { event: "waiting", summary, lines: [podProblem], quiet: true });
  }
}

/**
 * Like `isStalled`, but time in which only the cluster keeps these pods from being ready does not count. The release then
 * waits with no limit, and says why from the progress deadline on.
 */
export function isStalledByVersion(context: PodContext, pods: PodSummary[], ready: number, wanted: number): boolean {
  const trouble = clusterTroubleOf(context, pods, wanted);
  if (!trouble) {
    context.stopTimer("podsBlocked");
    reportPodProblem(context);
    return isStalled(context, ready);
  }
  context.stopTimer("podsReady");
  context.stopTimer("podProblem");
  if (!context.overdue("podsBlocked")) return false;
  const alternative = hasCanary(context.release.plan) ? "use strategy rolling" : "let maxUnavailable allow one pod";
  const remedy = trouble.cause === "no-room" ? ` Make room, or ${alternative}` : "";
  return context.waitForCluster(`trouble/${context.position}`, `${asSentence(trouble.reason)}${remedy}`);
}

export function stopPodTimers(context: PodContext): void {
  for (const timer of ["podsReady", "podsBlocked", "podProblem"] as const) context.stopTimer(timer);
}

/** Whether the pods that this phase needs are ready. Fails the release at the progress deadline. */
export function podsReady(context: DecisionContext<PhaseWithField<"neededPods">>): boolean {
  const { candidates, readyCandidates: ready } = context.view;
  const { neededPods } = context.phase;
  if (ready >= minReadyOf(context, neededPods)) {
    stopPodTimers(context);
    return true;
  }
  if (isStalledByVersion(context, candidates, ready, neededPods))
    failRelease(context, explainStall(context, ready, neededPods));
  return false;
}

/**
 * Whether both the cluster and the router have the desired state. At the progress deadline the release fails, or says
 * what it waits for if that is not the version's doing.
 */
export function isSplitLive(context: DecisionContext<PhaseWithTimer<"splitLive">>): boolean {
  const { writeError, rejectedByCluster, routerNotReady } = context.observed;
  if (context.applied && !routerNotReady) {
    context.stopTimer("splitLive");
    return true;
  }
  if (!(writeError ?? routerNotReady) || !context.overdue("splitLive")) return false;
  if (!writeError || rejectedByCluster)
    return context.waitForCluster(
      `trouble/${context.position}`,
      writeError ?? `the traffic split is not in force: ${routerNotReady}`,
    );
  const reason = asSentence(`The release could not go on for ${context.policy.progressDeadline}: ${writeError}`);
  // While preparing, no pod of the version has run, so the branch is not reverted for it.
  return context.phase.name === "preparing"
    ? endRelease(context, { result: "failed", reason, neverRan: true })
    : failRelease(context, reason);
}
