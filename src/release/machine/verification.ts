// The `verify-pods` hooks: each ready pod of the new version is sent to them, in batches, and needs a verdict.

import { toMs } from "../../base/duration.ts";
import { asSentence } from "../../base/text.ts";
import type { PodVerdict } from "../../hooks/port.ts";
import type { Hook } from "../../policy/schema/hooks.ts";
import type { PhaseWithTimer } from "../model/phase.ts";
import type { ForwardRelease, PodVerification } from "../model/release.ts";
import type { DecisionContext } from "./decision-context.ts";
import { endRelease, suspendRelease } from "./failure.ts";

type Context = DecisionContext<PhaseWithTimer<"podVerdicts">>;

/** The id of the batch whose verdicts are awaited. */
export function batchId({ id, verification }: ForwardRelease): string {
  return `${id}/verify/${verification.batches}`;
}

/** A pod's first verdict stands. The batch closes, and its callback URL with it, once each of its pods has one. */
export function withVerdicts(verification: PodVerification, verdicts: readonly PodVerdict[]): PodVerification {
  const { openBatch } = verification;
  const pods = verification.pods.map((entry) => {
    const verdict = entry.result === "pending" ? verdicts.find(({ pod }) => pod === entry.pod) : undefined;
    if (!verdict) return entry;
    return {
      ...entry,
      result: verdict.ok ? ("passed" as const) : ("refused" as const),
      message: verdict.message || undefined,
    };
  });
  const staysOpen = openBatch && pods.some(({ result }) => result === "pending");
  return { ...verification, pods, openBatch: staysOpen ? { ...openBatch, sent: true } : undefined };
}

function failVerification(context: Context, hook: Hook | undefined, reason: string): false {
  return hook?.onFailure === "rollback" ? endRelease(context, { reason }) : suspendRelease(context, reason);
}

/** Opens a batch for the first hook that has not seen every ready pod. */
function openNextBatch(context: Context, hooks: Hook[]): void {
  const { verification } = context.forward;
  for (const { name: hook, batchSize } of hooks) {
    const known = new Set(verification.pods.filter((entry) => entry.hook === hook).map(({ pod }) => pod));
    const unverified = context.view.candidates.filter(({ name, ready }) => ready && !known.has(name));
    const pods = unverified
      .map(({ name }) => name)
      .sort()
      .slice(0, batchSize);
    if (pods.length === 0) continue;
    const entries = [...verification.pods, ...pods.map((pod) => ({ pod, hook, result: "pending" as const }))];
    context.updateForward({
      verification: { pods: entries, batches: verification.batches + 1, openBatch: { hook, pods, sent: false } },
    });
    context.stopTimer("podVerdicts");
    return;
  }
}

/** Nobody can give a verdict on a pod that has been deleted. The pod that replaces it gets its own. */
function dropDeletedPods(context: Context): void {
  const { verification } = context.forward;
  const { openBatch } = verification;
  const existing = new Set(context.view.candidates.map(({ name }) => name));
  const pods = verification.pods.filter(({ pod, result }) => result !== "pending" || existing.has(pod));
  if (pods.length === verification.pods.length || !openBatch) return;
  const rest = { ...openBatch, pods: openBatch.pods.filter((pod) => existing.has(pod)) };
  const staysOpen = pods.some(({ result }) => result === "pending");
  context.updateForward({ verification: { ...verification, pods, openBatch: staysOpen ? rest : undefined } });
}

/** Sends newly ready pods to the hooks, a batch at a time, and returns whether all have passed. */
export function podsVerified(context: Context): boolean {
  const { release } = context;
  const hooks = context.policy.hooks.filter(({ type }) => type === "verify-pods");
  if (hooks.length === 0 || release.kind !== "forward" || release.shortcut || release.forcedBy) return true;
  const hookNamed = (wanted: string): Hook | undefined => hooks.find(({ name }) => name === wanted);
  const send = (): PodVerdict[] | undefined => context.call({ kind: "verify", id: batchId(context.forward) });

  const verdicts = release.verification.openBatch?.sent === false ? send() : undefined;
  if (verdicts) context.updateForward({ verification: withVerdicts(release.verification, verdicts) });
  dropDeletedPods(context);
  const failed = context.forward.verification.pods.find(({ result }) => result === "refused");
  if (failed) {
    const { hook, pod, message = "no reason given" } = failed;
    return failVerification(context, hookNamed(hook), asSentence(`Hook ${hook} refused pod ${pod}: ${message}`));
  }
  if (!context.forward.verification.openBatch) openNextBatch(context, hooks);
  const { openBatch } = context.forward.verification;
  if (!openBatch) return true;
  if (!openBatch.sent) send();
  const hook = hookNamed(openBatch.hook);
  const deadline = hook?.deadline ?? "0";
  const pods = openBatch.pods.join(", ");
  if (context.waited("podVerdicts", toMs(deadline))) {
    return failVerification(context, hook, `Hook ${openBatch.hook} gave no verdict on ${pods} within ${deadline}.`);
  }
  return context.wait({ gate: "hook", reason: `hook ${openBatch.hook} is verifying ${pods}` });
}
