import { toMs } from "../../base/duration.ts";
import { asSentence } from "../../base/text.ts";
import type { PodVerdict } from "../../hooks/port.ts";
import type { Hook } from "../../policy/schema/hooks.ts";
import type { PodVerification, Release } from "../model/record.ts";
import type { DecisionContext } from "./decision-context.ts";
import { endRelease, suspendRelease } from "./failure.ts";

/** Names the batch whose verdicts are awaited. */
export function batchId({ id, verification }: Release): string {
  return `${id}/verify/${verification.batches}`;
}

/** A pod's first verdict stands. The batch closes, and its callback with it, once each of its pods has one. */
export function withVerdicts(verification: PodVerification, verdicts: readonly PodVerdict[]): PodVerification {
  const { open } = verification;
  const pods = verification.pods.map((entry) => {
    const verdict = entry.result === "pending" ? verdicts.find(({ pod }) => pod === entry.pod) : undefined;
    if (!verdict) return entry;
    return {
      ...entry,
      result: verdict.ok ? ("passed" as const) : ("refused" as const),
      message: verdict.message || undefined,
    };
  });
  const awaited = open && pods.some(({ result }) => result === "pending");
  return { ...verification, pods, open: awaited ? { ...open, sent: true } : undefined };
}

function failVerification(turn: DecisionContext, hook: Hook | undefined, reason: string): false {
  return hook?.onFailure === "rollback" ? endRelease(turn, { reason }) : suspendRelease(turn, reason);
}

function openBatch(turn: DecisionContext, hooks: Hook[]): void {
  const { verification } = turn.release;
  for (const { name: hook, batchSize } of hooks) {
    const known = new Set(verification.pods.filter((entry) => entry.hook === hook).map(({ pod }) => pod));
    const unverified = turn.view.candidates.filter(({ name, ready }) => ready && !known.has(name));
    const pods = unverified
      .map(({ name }) => name)
      .sort()
      .slice(0, batchSize);
    if (pods.length === 0) continue;
    const entries = [...verification.pods, ...pods.map((pod) => ({ pod, hook, result: "pending" as const }))];
    turn.update({
      verification: { pods: entries, batches: verification.batches + 1, open: { hook, pods, sent: false } },
    });
    turn.cancel("verify");
    return;
  }
}

/** Nobody can give a verdict on a pod that has gone. The one that replaces it gets its own. */
function dropDeletedPods(turn: DecisionContext): void {
  const { verification } = turn.release;
  const staying = new Set(turn.view.candidates.map(({ name }) => name));
  const pods = verification.pods.filter(({ pod, result }) => result !== "pending" || staying.has(pod));
  if (pods.length === verification.pods.length || !verification.open) return;
  const open = { ...verification.open, pods: verification.open.pods.filter((pod) => staying.has(pod)) };
  const awaited = pods.some(({ result }) => result === "pending");
  turn.update({ verification: { ...verification, pods, open: awaited ? open : undefined } });
}

/** Sends newly ready pods to the `verify-pods` hooks, a batch at a time, and tells whether all have passed. */
export function podsVerified(turn: DecisionContext): boolean {
  const hooks = turn.policy.hooks.filter(({ type }) => type === "verify-pods");
  if (hooks.length === 0 || turn.release.shortcut || turn.release.forcedBy) return true;
  const hookNamed = (wanted: string): Hook | undefined => hooks.find(({ name }) => name === wanted);
  const send = (): PodVerdict[] | undefined => turn.call({ kind: "verify", id: batchId(turn.release) });

  const verdicts = turn.release.verification.open?.sent === false ? send() : undefined;
  if (verdicts) turn.update({ verification: withVerdicts(turn.release.verification, verdicts) });
  dropDeletedPods(turn);
  const refused = turn.release.verification.pods.find(({ result }) => result === "refused");
  if (refused) {
    const { hook, pod, message = "no reason given" } = refused;
    return failVerification(turn, hookNamed(hook), asSentence(`Hook ${hook} refused pod ${pod}: ${message}`));
  }
  if (!turn.release.verification.open) openBatch(turn, hooks);
  const { open } = turn.release.verification;
  if (!open) return true;
  if (!open.sent) send();
  const hook = hookNamed(open.hook);
  const deadline = hook?.deadline ?? "0";
  if (turn.waited("verify", toMs(deadline))) {
    return failVerification(
      turn,
      hook,
      `Hook ${open.hook} gave no verdict on ${open.pods.join(", ")} within ${deadline}.`,
    );
  }
  return turn.wait({ gate: "hook", reason: `hook ${open.hook} is verifying ${open.pods.join(", ")}` });
}
