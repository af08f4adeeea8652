// Before a release begins: its gates, a dry run against the cluster, and the choice of its final plan.

import { specOf } from "../../../base/pod-template.ts";
import { asSentence } from "../../../base/text.ts";
import { BY_REPLICAS, hasCanary, hasRouter, needsPin, type ReleasePlan } from "../../../policy/release-plan.ts";
import type { PreflightResult } from "../../model/observed.ts";
import { countReady } from "../../model/pods.ts";
import type { Release, Shortcut } from "../../model/release.ts";
import { START_GATES } from "../../model/start-gates.ts";
import { changedConfig } from "../../model/version.ts";
import { capitalized, describeStage, versionLabel } from "../../model/wording.ts";
import { needsConfigCopies } from "../../objects/canary-objects.ts";
import { isForPeers, sharedServicesOf } from "../../objects/pinned-services.ts";
import { asRolling, planRelease } from "../../workloads/plan-release.ts";
import type { DecisionContext } from "../decision-context.ts";
import { endRelease } from "../failure.ts";
import {
  beforeHooksDone,
  blockedGateOf,
  hooksConfirm,
  isUnblocked,
  lowerWavesDone,
  peersReached,
  upstreamReady,
} from "../gates.ts";
import { isRestartedFor } from "../room.ts";
import { withoutStages } from "../start.ts";

type Context = DecisionContext<"queued">;

const SHORTCUT_MESSAGES: Record<Shortcut, string> = {
  "going-back": "It was promoted recently, so it skips the stages.",
  skipped: "It skips the stages, as the policy allows.",
  idle: "The workload runs no pods, so there is nothing to stage.",
  replaced: "An immutable field changed, so the workload is replaced, as belay/replace allows.",
  equal: "The API server stores its template just as before, so no pod changes.",
};

const PREFLIGHT = "preflight";
const PREFLIGHT_RETRY_MS = 15_000;
/** Updates the workload directly, with no canary and no stages. */
const AT_ONCE: ReleasePlan = { strategy: "rolling", stages: [], traffic: BY_REPLICAS };

/** Once these have passed, the sync runs the version's "before" hooks. */
function startGatesPassed(context: Context): boolean {
  const { forcedBy, shortcut, passedGates } = context.forward;
  if (!isUnblocked(context) || !(forcedBy || shortcut === "going-back" || upstreamReady(context))) return false;
  if (!passedGates.includes(START_GATES))
    context.updateForward({ passedGates: [...context.forward.passedGates, START_GATES] });
  return true;
}

function canStart(context: Context): boolean {
  const { release } = context;
  if (release.kind !== "forward") return true;
  if (!startGatesPassed(context) || !beforeHooksDone(context) || !lowerWavesDone(context)) return false;
  if (!context.observed.synced || !peersReached(context, 0)) return false;
  if (specOf(release.workload).paused) {
    return context.wait(
      { gate: "window", reason: "its manifest says paused: true" },
      { key: "paused", what: "the pause to end" },
    );
  }
  if (release.forcedBy || release.shortcut === "going-back") return true;
  return hasPodsAgain(context) && hooksConfirm(context, "confirm-rollout") && isUnderMaxReleases(context);
}

/**
 * A workload with no pods gets a new version at once, which must not become a way around the stages of a release that had
 * begun. The rest of its group waits with it.
 */
function hasPodsAgain(context: Context): boolean {
  const { size, shrinkable } = context.view;
  if (!isRestartedFor(context, "scaled-to-zero") || size > 0 || !shrinkable) return true;
  const reason =
    "the workload has no pods, and the version must still pass its stages. Scale it up, or run belay promote";
  return context.wait(
    { gate: "window", reason },
    { key: "scaled-to-zero", what: "the workload to be scaled up", quiet: true },
  );
}

function isUnderMaxReleases(context: Context): boolean {
  const reason = context.observed.atMaxReleases;
  return !reason || context.wait({ gate: "turn", reason }, { key: "turn", what: "its turn", quiet: true });
}

/** Why a plan that depends on pinned Services cannot be carried out. */
function whyNoPin(
  context: Context,
  plan: ReleasePlan,
  { foreignServices: [foreign] }: PreflightResult,
): string | undefined {
  const { record, release } = context;
  const forPeers = release.services
    .filter((service) => isForPeers(record, { ...release, plan }, service))
    .map(({ metadata }) => metadata.name);
  const [shared, otherWorkload] =
    Object.entries(sharedServicesOf(record)).find(([name]) => !forPeers.includes(name)) ?? [];
  const needs = `${hasRouter(plan) ? `Router ${plan.traffic.router}` : `Strategy ${plan.strategy}`} must send requests to one side alone`;
  if (shared) return `${needs}, but Service ${shared} also selects ${otherWorkload}. Narrow its selector.`;
  if (foreign) return `${needs}, but Service ${foreign} is not in the repository. Add it there.`;
  if (forPeers.length > 0 && forPeers.length === release.services.length)
    return `${needs}, but Service ${forPeers[0]} is headless, and pods may need it to find each other. If it is for clients, name it in traffic.service.`;
  return hasRouter(plan) ? record.spec.routeError : undefined;
}

/** The plan, given what only the live cluster knows, or else the reason why the release cannot begin. */
function finalPlanOf(context: Context, preflight: PreflightResult): Pick<Release, "plan" | "shortcut"> | string {
  const { shortcut, workload, version, autoscaled } = context.release;
  if (preflight.replace) return { plan: AT_ONCE, shortcut: "replaced" };
  if (preflight.versionError) return asSentence(capitalized(preflight.versionError));
  if (preflight.sameTemplate && changedConfig(context.record.stable, version).length === 0)
    return { plan: AT_ONCE, shortcut: "equal" };
  const planned = planRelease(context.policy, workload, preflight.claims);
  if ("reason" in planned)
    return shortcut ? { plan: AT_ONCE, shortcut } : `${asSentence(planned.reason)} ${planned.remedy}`;
  // An autoscaler scales to zero only for a while, so the version is still tested, on one pod. Any other zero is meant.
  const testsAtZero = autoscaled && hasCanary(planned.plan);
  if (context.view.size === 0 && !testsAtZero) return { plan: AT_ONCE, shortcut: shortcut ?? "idle" };
  const rolling = context.policy.strategy === "auto" && isRestartedFor(context, "no-room") && asRolling(planned.plan);
  if (rolling && hasCanary(planned.plan) && !shortcut) return { plan: rolling };
  const trafficError = hasCanary(planned.plan) && preflight.trafficError;
  if (trafficError)
    return shortcut === "going-back" ? { plan: AT_ONCE, shortcut } : asSentence(capitalized(trafficError));
  if (shortcut) return { plan: preflight.canaryError ? AT_ONCE : withoutStages(planned.plan), shortcut };
  return (needsPin(planned.plan) && whyNoPin(context, planned.plan, preflight)) || planned;
}

function logStart(context: DecisionContext): void {
  const { release, policy, record, view } = context;
  const { plan, shortcut } = release;
  const unchecked = policy.analysis.metrics.length === 0 && !shortcut;
  const ready = countReady(view.own);
  const changed = changedConfig(record.stable, release.version).map(({ kind, metadata }) => `${kind} ${metadata.name}`);
  context.log({
    event: "started",
    summary: `start ${context.label}`,
    lines: [
      shortcut ? SHORTCUT_MESSAGES[shortcut] : `Stages: ${plan.stages.map(describeStage).join("; ")}.`,
      `Policy ${policy.name}, strategy ${plan.strategy}${hasCanary(plan) ? `, router ${plan.traffic.router}` : ""}.`,
      `Stable is ${versionLabel(record.stable, release.version)}.`,
      changed.length > 0 && `It changes ${changed.join(", ")}.`,
      ready < view.size && `Stable is degraded: ${ready} of ${view.size} pods are ready.`,
      unchecked && "The policy has no metrics, so pod health alone decides.",
    ],
  });
}

/** For an obstacle that is no fault of the version, and that may go away with no commit. */
function repeatPreflightLater(context: Context, message: string): void {
  const tries = (blockedGateOf(context, PREFLIGHT)?.tries ?? 0) + 1;
  context.updatePhase({ blockedGate: { key: PREFLIGHT, tries, atMs: context.observed.nowMs, message } });
  context.waitForCluster(PREFLIGHT, message);
}

/** Repeats the preflight for as long as the cluster cannot answer, as when an admission webhook is down. */
function runPreflight(context: Context): PreflightResult | undefined {
  const { id, version } = context.release;
  const blocked = blockedGateOf(context, PREFLIGHT);
  const due = !blocked || context.reached(blocked.atMs + PREFLIGHT_RETRY_MS);
  const call = { kind: PREFLIGHT, id: `${id}/${PREFLIGHT}/${version.id}/${blocked?.tries ?? 0}` } as const;
  const result = due && context.requestSlot() ? context.call(call) : undefined;
  if (result && !result.transientError) return result;
  if (result?.transientError) repeatPreflightLater(context, result.transientError);
  else if (blocked) context.waitForCluster(PREFLIGHT, blocked.message);
  return undefined;
}

export function queued(context: Context): void {
  const preflight = canStart(context) && runPreflight(context);
  if (!preflight) return;
  const { autoscaled, sameTemplate, sharedServices } = preflight;
  context.update({ autoscaled: context.release.autoscaled || autoscaled, sameTemplate, sharedServices });
  const planned = finalPlanOf(context, preflight);
  if (typeof planned === "string") {
    endRelease(context, { result: "failed", reason: planned, neverRan: true });
    return;
  }
  if (preflight.canaryError && !planned.shortcut) {
    repeatPreflightLater(context, preflight.canaryError);
    return;
  }
  const usesConfigCopies = needsConfigCopies(context.record, planned.plan);
  context.update({ ...planned, preview: preflight.preview, usesConfigCopies, startedMs: context.observed.nowMs });
  context.enter({ name: "preparing" });
  if (context.release.kind === "forward") logStart(context);
}
