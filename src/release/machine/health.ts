import type { KubeObject } from "../../base/object.ts";
import { asSentence, plural } from "../../base/text.ts";
import { describePodProblem } from "../model/pods.ts";
import { capitalized } from "../model/wording.ts";
import type { DecisionContext } from "./decision-context.ts";
import { endRelease, failRelease } from "./failure.ts";

const REDACTED_CREATION_FAILURE =
  "Pods cannot be created. The reason may quote a decrypted value, so read it with kubectl describe.";

/** Why a controller cannot create pods at all, such as a quota. */
export function creationFailure(live: KubeObject | undefined): string | undefined {
  const { conditions = [] } = (live?.status ?? {}) as { conditions?: { type: string; message?: string }[] };
  return conditions.find(({ type }) => type === "ReplicaFailure")?.message;
}

/** Fails the release once the new version's containers have restarted too often. */
export function checkRestarts(turn: DecisionContext): void {
  const pods = [...turn.view.canary, ...turn.view.updated];
  const restarts = pods.reduce((sum, pod) => sum + pod.restarts, 0) - turn.release.excusedRestarts;
  if (restarts < turn.policy.restartLimit) return;
  const trouble = describePodProblem(pods.filter((pod) => pod.restarts > 0)) ?? "";
  failRelease(turn, `The new version's containers restarted ${plural(restarts, "time")}. ${trouble}`.trim());
}

/** How many of that many pods must be ready. */
export function minReadyOf(turn: DecisionContext, pods: number): number {
  return Math.min(pods, Math.max(1, Math.floor((pods * turn.policy.readyThreshold) / 100)));
}

export function explainStall(turn: DecisionContext, ready: number, wanted: number, whose = "new"): string {
  const { observed, view, policy } = turn;
  const uncreated = creationFailure(observed.canary) ?? creationFailure(observed.workload);
  const cause =
    observed.writeError ??
    describePodProblem([...view.updated, ...view.canary].filter((pod) => !pod.ready)) ??
    (uncreated && turn.record.declared.decrypted ? REDACTED_CREATION_FAILURE : uncreated);
  const stall = view.driver.revisions
    ? `The new revision had ${ready}% of requests, not ${wanted}%, after ${policy.progressDeadline}.`
    : `Only ${ready} of ${wanted} ${whose} pods were ready after ${policy.progressDeadline}.`;
  return cause ? `${stall} ${asSentence(capitalized(cause))}` : stall;
}

/** Whether the pods that this step needs are ready. Fails the release at the progress deadline. */
export function podsReady(turn: DecisionContext): boolean {
  const { readyCandidates } = turn.view;
  const { needed } = turn.release;
  if (readyCandidates >= minReadyOf(turn, needed)) {
    turn.cancel("pods");
    return true;
  }
  return turn.stalled(readyCandidates) && failRelease(turn, explainStall(turn, readyCandidates, needed));
}

/** Whether the posture is in the cluster and in the data plane. Fails the release at the progress deadline. */
export function isSplitLive(turn: DecisionContext): boolean {
  const { writeError, routerNotReady } = turn.observed;
  if (turn.applied && !routerNotReady) {
    turn.cancel("split");
    return true;
  }
  const why = writeError ?? routerNotReady;
  if (!why || !turn.overdue("split")) return false;
  const { progressDeadline } = turn.policy;
  if (!writeError)
    return failRelease(turn, asSentence(`The traffic split was not in force after ${progressDeadline}: ${why}`));
  const reason = asSentence(`The release could not go on for ${progressDeadline}: ${writeError}`);
  // No pod of the version has run, so the branch is not reverted for it.
  return turn.release.phase === "preparing"
    ? endRelease(turn, { result: "failed", reason, refused: true })
    : failRelease(turn, reason);
}
