import type { KubeObject } from "../base/object.ts";
import { plural, asSentence } from "../base/wording.ts";
import { end, fail } from "./failure.ts";
import { troubleOf } from "./pods.ts";
import type { Turn } from "./turn.ts";
import { capitalized } from "./wording.ts";

const UNQUOTED = "Pods cannot be created. The reason may quote a decrypted value, so read it with kubectl describe.";

/** Why a controller cannot create pods at all, such as a quota. */
export function creationFailure(live: KubeObject | undefined): string | undefined {
  const { conditions = [] } = (live?.status ?? {}) as { conditions?: { type: string; message?: string }[] };
  return conditions.find(({ type }) => type === "ReplicaFailure")?.message;
}

/** Fails the release once the new version's containers have restarted too often. */
export function watchRestarts(turn: Turn): void {
  const pods = [...turn.view.canary, ...turn.view.renewed];
  const restarts = pods.reduce((sum, pod) => sum + pod.restarts, 0) - turn.release.excusedRestarts;
  if (restarts < turn.policy.restartLimit) return;
  const trouble = troubleOf(pods.filter((pod) => pod.restarts > 0)) ?? "";
  fail(turn, `The new version's containers restarted ${plural(restarts, "time")}. ${trouble}`.trim());
}

/** How many of that many pods must be ready. */
export function enoughOf(turn: Turn, pods: number): number {
  return Math.min(pods, Math.max(1, Math.floor((pods * turn.policy.readyThreshold) / 100)));
}

export function explainStall(turn: Turn, ready: number, wanted: number, whose = "new"): string {
  const { seen, view, policy } = turn;
  const uncreated = creationFailure(seen.canary) ?? creationFailure(seen.workload);
  const cause =
    seen.refusal ??
    troubleOf([...view.renewed, ...view.canary].filter((pod) => !pod.ready)) ??
    (uncreated && turn.record.declared.decrypted ? UNQUOTED : uncreated);
  const stall = view.driver.revisions
    ? `The new revision had ${ready}% of requests, not ${wanted}%, after ${policy.progressDeadline}.`
    : `Only ${ready} of ${wanted} ${whose} pods were ready after ${policy.progressDeadline}.`;
  return cause ? `${stall} ${asSentence(capitalized(cause))}` : stall;
}

/** Whether the pods that this step needs are ready. Fails the release at the progress deadline. */
export function podsReady(turn: Turn): boolean {
  const { freshReady } = turn.view;
  const { needed } = turn.release;
  if (freshReady >= enoughOf(turn, needed)) {
    turn.cancel("pods");
    return true;
  }
  return turn.stalled(freshReady) && fail(turn, explainStall(turn, freshReady, needed));
}

/** Whether the posture is in the cluster and in the data plane. Fails the release at the progress deadline. */
export function splitLive(turn: Turn): boolean {
  const { refusal, unaccepted } = turn.seen;
  if (turn.applied && !unaccepted) {
    turn.cancel("split");
    return true;
  }
  const why = refusal ?? unaccepted;
  if (!why || !turn.overdue("split")) return false;
  const { progressDeadline } = turn.policy;
  if (!refusal) return fail(turn, asSentence(`The traffic split was not in force after ${progressDeadline}: ${why}`));
  const reason = asSentence(`The release could not go on for ${progressDeadline}: ${refusal}`);
  // No pod of the version has run, so the branch is not reverted for it.
  return turn.release.phase === "preparing"
    ? end(turn, { result: "failed", reason, refused: true })
    : fail(turn, reason);
}
