// Carries out the calls that the state machine asks for.
import { createHmac } from "node:crypto";
import { digest } from "../../../base/digest.ts";
import { keyOf } from "../../../base/object.ts";
import type { HookContext, HookResult, PodVerdict } from "../../../hooks/port.ts";
import { hasCanary } from "../../../policy/release-plan.ts";
import type { Hook } from "../../../policy/schema/hooks.ts";
import { analysisSubjectOf } from "../../machine/analysis-subject.ts";
import { batchId } from "../../machine/verification.ts";
import type { AsyncCall, CallResults } from "../../model/observed.ts";
import type { Release, WorkloadRecord } from "../../model/record.ts";
import type { ReleaseEntry } from "../../model/report.ts";
import { canaryServiceOf } from "../../model/services.ts";
import { mainServiceOf } from "../../objects/canary-objects.ts";
import type { ReconcilerContext } from "../context.ts";
import type { WorkloadInformer } from "../observe/workload-informer.ts";
import { preflight } from "./preflight.ts";
import { checkUpstream } from "./upstream.ts";

const PASSED: HookResult = { ok: true, message: "" };

/** Derived, not stored, so that a callback URL outlives a restart and no record holds it. */
export function callbackToken(key: Buffer, release: Release): string {
  return createHmac("sha256", key)
    .update(`callback ${keyOf(release.workload)} ${batchId(release)}`)
    .digest("base64url");
}

function hookPhaseOf({ release, last, farewell }: WorkloadRecord): HookContext["phase"] {
  if (!release || release.phase === "probation")
    return last?.result === "promoted" || farewell?.promoted ? "Succeeded" : "Failed";
  if (release.phase === "queued") return release.shut ? "Waiting" : "Initialized";
  if (release.ending) return "Failed";
  return ["preparing", "staging", "clearing"].includes(release.phase) ? "Progressing" : "Promoting";
}

/** A version's id is a digest of its config, which may have been decrypted, so it leaves the cluster only under a key. */
function checksumOf({ key }: ReconcilerContext, id: string): string {
  return digest(id, key);
}

function hookContext(context: ReconcilerContext, record: WorkloadRecord, callId: string): HookContext {
  const { declared, release, last } = record;
  const { kind, metadata } = declared.workload;
  const service = release && mainServiceOf(release);
  const beside = release && hasCanary(release.plan) && release.posture.extras;
  return {
    policy: declared.policy.name,
    workload: { kind, namespace: metadata.namespace ?? "", name: metadata.name },
    release: release?.id ?? last?.release ?? "",
    checksum: checksumOf(context, (release?.version ?? declared.version).id),
    phase: hookPhaseOf(record),
    callId,
    canaryService: service && beside ? canaryServiceOf(service) : service,
  };
}

const hooksOfType = ({ declared }: WorkloadRecord, wanted: Hook["type"] | undefined): Hook[] =>
  declared.policy.hooks.filter(({ type }) => type === wanted);

/** Calls the hooks in order, until one's answer is `until`. */
async function callHooks(
  { hooks }: ReconcilerContext,
  list: Hook[],
  about: HookContext,
  until: boolean | undefined,
  signal: AbortSignal,
): Promise<{ hook: Hook; message: string } | undefined> {
  for (const [index, hook] of list.entries()) {
    const { ok, message } = await hooks.call(
      hook,
      { ...about, callId: `${about.callId}/${hook.type}/${index}` },
      signal,
    );
    if (ok === until) return { hook, message };
  }
  return undefined;
}

async function allPass(
  context: ReconcilerContext,
  list: Hook[],
  about: HookContext,
  signal: AbortSignal,
): Promise<HookResult> {
  const failed = await callHooks(context, list, about, false, signal);
  return failed
    ? { ok: false, message: `${failed.hook.type} hook ${failed.hook.name} did not pass: ${failed.message}` }
    : PASSED;
}

export interface CallRequest {
  call: AsyncCall;
  record: WorkloadRecord;
  /** Opens the watches if they are not yet open. */
  informer(): Promise<WorkloadInformer>;
  /** Aborts if the answer is no longer wanted before it has come. */
  signal: AbortSignal;
}

async function runCheck(
  context: ReconcilerContext,
  { call, record, informer, signal }: CallRequest,
  release: Release,
): Promise<CallResults["check"]> {
  const askedMs = context.clock.now();
  const about = hookContext(context, record, call.id);
  const subject = analysisSubjectOf(release, (await informer()).observed);
  const [judgement, rollout, rollback] = await Promise.all([
    context
      .analyzer()
      .check({ analysis: record.declared.policy.analysis, subject, memory: release.checks.memory }, signal),
    allPass(context, hooksOfType(record, "rollout"), about, signal),
    callHooks(context, hooksOfType(record, "rollback"), about, true, signal),
  ]);
  return { askedMs, judgement, rollout, rollback: rollback && `Hook ${rollback.hook.name} asked for a rollback` };
}

async function verifyPods(
  context: ReconcilerContext,
  { call, record, informer, signal }: CallRequest,
  release: Release,
): Promise<PodVerdict[]> {
  const { open } = release.verification;
  const hook = hooksOfType(record, "verify-pods").find(({ name }) => name === open?.hook);
  if (!open || !hook) return [];
  const known = (await informer()).observed.pods;
  const pods = open.pods.map((name) => {
    const { ip, node } = known.find((pod) => pod.name === name) ?? {};
    return { name, ip, node };
  });
  return context.hooks.verify(
    hook,
    hookContext(context, record, call.id),
    { pods, token: callbackToken(context.key, release) },
    signal,
  );
}

/** A `post-rollout` hook's failure is only reported. */
async function callPostRolloutHooks(
  context: ReconcilerContext,
  { call, record, signal }: CallRequest,
): Promise<HookResult> {
  const { release = "", version = "", promoted } = record.farewell ?? {};
  const about: HookContext = {
    ...hookContext(context, record, call.id),
    release,
    checksum: checksumOf(context, version),
    phase: promoted ? "Succeeded" : "Failed",
  };
  const result = await allPass(context, hooksOfType(record, "post-rollout"), about, signal);
  if (!result.ok) context.log.warn({ release }, result.message);
  // On probation its checks go on, and would fail for a Job that was deleted under them.
  if (record.release?.id !== release) await context.hooks.end(about, signal);
  return result;
}

export async function performCall(
  context: ReconcilerContext,
  asked: CallRequest,
): Promise<CallResults[keyof CallResults]> {
  const { call, record, signal } = asked;
  const { release } = record;
  if (call.kind === "postRollout") return callPostRolloutHooks(context, asked);
  if (!release) throw new Error(`${call.id} was asked with no release`);
  switch (call.kind) {
    case "preflight":
      await asked.informer();
      return preflight(context, record, release);
    case "upstream":
      return checkUpstream(context, record, release, signal);
    case "hooks":
      return allPass(context, hooksOfType(record, call.hookType), hookContext(context, record, call.id), signal);
    case "check":
      return runCheck(context, asked, release);
    case "verify":
      return verifyPods(context, asked, release);
  }
}

/** Tells the `event` hooks of an entry, once and whatever they answer. */
export async function callEventHooks(
  context: ReconcilerContext,
  record: WorkloadRecord,
  entry: ReleaseEntry,
): Promise<void> {
  const warning = ["rolled-back", "failed", "suspended", "revert-blocked"].includes(entry.event);
  const event = {
    message: `${entry.subject}\n${entry.body}`.trim(),
    type: warning ? ("Warning" as const) : ("Normal" as const),
  };
  const about = { ...hookContext(context, record, `${entry.stream}/event/${entry.sequence}`), event };
  await callHooks(context, hooksOfType(record, "event"), about, undefined, context.signal);
}
