import { specOf } from "../../../base/pod-template.ts";
import { asSentence } from "../../../base/text.ts";
import { BY_REPLICAS, hasCanary, hasRouter, needsPin, type Plan } from "../../../policy/release-plan.ts";
import type { PreflightResult } from "../../model/observed.ts";
import { countReady } from "../../model/pods.ts";
import type { Release } from "../../model/record.ts";
import { changedConfig } from "../../model/version.ts";
import { capitalized, describeStage, versionLabel } from "../../model/wording.ts";
import { sharedServicesOf } from "../../objects/overlay.ts";
import { planRelease } from "../../workloads/plan-release.ts";
import type { DecisionContext } from "../decision-context.ts";
import { endRelease } from "../failure.ts";
import { hooksConfirm, isUnblocked, peersReached, upstreamReady } from "../gates.ts";
import { withoutStages } from "../start.ts";

const SHORTCUT_MESSAGES: Record<NonNullable<Release["shortcut"]>, string> = {
  "going-back": "It was promoted recently, so it skips the stages.",
  skipped: "It skips the stages, as the policy allows.",
  idle: "The workload runs no pods, so there is nothing to stage.",
  replaced: "An immutable field changed, so the workload is replaced, as belay/replace allows.",
  equal: "The API server stores its template just as before, so no pod changes.",
};

const PREFLIGHT_RETRY_MS = 15_000;
const AT_ONCE: Plan = { strategy: "rolling", stages: [], traffic: BY_REPLICAS };

function canStart(turn: DecisionContext): boolean {
  const { undoing, forcedBy, shortcut, workload } = turn.release;
  if (undoing) return true;
  if (!isUnblocked(turn) || !turn.observed.synced || !peersReached(turn, 0)) return false;
  if (specOf(workload).paused) {
    return turn.wait(
      { gate: "window", reason: "its manifest says paused: true" },
      { key: "paused", what: "the pause to end" },
    );
  }
  if (forcedBy || shortcut === "going-back") return true;
  return upstreamReady(turn) && hooksConfirm(turn, "confirm-rollout") && isUnderMaxReleases(turn);
}

function isUnderMaxReleases(turn: DecisionContext): boolean {
  const reason = turn.observed.atMaxReleases;
  return !reason || turn.wait({ gate: "turn", reason }, { key: "turn", what: "its turn", quiet: true });
}

function whyNoPin(
  turn: DecisionContext,
  plan: Plan,
  { foreignServices: [foreign] }: PreflightResult,
): string | undefined {
  const { unroutable } = turn.record.declared;
  const [name, other] = Object.entries(sharedServicesOf(turn.record))[0] ?? [];
  const needs = `${hasRouter(plan) ? `Router ${plan.traffic.router}` : `Strategy ${plan.strategy}`} must send requests to one side alone`;
  if (name) return `${needs}, but Service ${name} also selects ${other}. Narrow its selector.`;
  if (foreign) return `${needs}, but Service ${foreign} is not in the repository. Add it there.`;
  return hasRouter(plan) ? unroutable : undefined;
}

/** The plan, given what only the live cluster knows, or why there can be none. */
function finalPlanOf(turn: DecisionContext, preflight: PreflightResult): Pick<Release, "plan" | "shortcut"> | string {
  const { shortcut, workload, version } = turn.release;
  if (preflight.replace) return { plan: AT_ONCE, shortcut: "replaced" };
  if (preflight.versionError) return asSentence(capitalized(preflight.versionError));
  if (preflight.sameTemplate && changedConfig(turn.record.stable, version).length === 0)
    return { plan: AT_ONCE, shortcut: "equal" };
  const planned = planRelease(turn.policy, workload, preflight.claims);
  if ("refusal" in planned)
    return shortcut ? { plan: AT_ONCE, shortcut } : `${asSentence(planned.refusal)} ${planned.remedy}`;
  // An autoscaler's zero is for now, and the version is judged on one pod. Any other zero was meant.
  const wakes = turn.release.autoscaled && hasCanary(planned.plan);
  if (turn.view.size === 0 && !wakes) return { plan: AT_ONCE, shortcut: shortcut ?? "idle" };
  const unsteerable = hasCanary(planned.plan) && preflight.trafficError;
  if (unsteerable)
    return shortcut === "going-back" ? { plan: AT_ONCE, shortcut } : asSentence(capitalized(unsteerable));
  if (shortcut) return { plan: withoutStages(planned.plan), shortcut };
  return (needsPin(planned.plan) && whyNoPin(turn, planned.plan, preflight)) || planned;
}

function logStart(turn: DecisionContext): void {
  const { release, policy, record, view } = turn;
  const { plan, shortcut } = release;
  const unchecked = policy.analysis.metrics.length === 0 && !shortcut;
  const ready = countReady(view.own);
  const changed = changedConfig(record.stable, release.version).map(({ kind, metadata }) => `${kind} ${metadata.name}`);
  turn.log({
    event: "started",
    summary: `start ${turn.label}`,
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

/** Asks until the cluster can answer. */
function runPreflight(turn: DecisionContext): PreflightResult | undefined {
  const key = "preflight";
  const { id, version } = turn.release;
  const shut = turn.release.shut?.key === key ? turn.release.shut : undefined;
  const tries = shut?.tries ?? 0;
  const due = !shut || turn.reached(shut.atMs + PREFLIGHT_RETRY_MS);
  const answer =
    due && turn.requestSlot() ? turn.call({ kind: key, id: `${id}/${key}/${version.id}/${tries}` }) : undefined;
  if (answer && !answer.transientError) return answer;
  if (answer?.transientError)
    turn.update({ shut: { key, tries: tries + 1, atMs: turn.observed.nowMs, message: answer.transientError } });
  const reason = answer?.transientError ?? shut?.message;
  if (reason) turn.wait({ gate: "cluster", reason }, { key, what: "the cluster" });
  return undefined;
}

export function queued(turn: DecisionContext): void {
  const preflight = canStart(turn) && runPreflight(turn);
  if (!preflight) return;
  const { autoscaled, sameTemplate, sharedServices } = preflight;
  turn.update({ autoscaled: turn.release.autoscaled || autoscaled, sameTemplate, shared: sharedServices });
  const settled = finalPlanOf(turn, preflight);
  if (typeof settled === "string") {
    endRelease(turn, { result: "failed", reason: settled, refused: true });
    return;
  }
  // Under recreate no stable pod is left to shield, and copies would cost a second gap at promotion.
  const copies = settled.plan.strategy !== "recreate" || turn.record.declared.peers.length > 0;
  turn.enter("preparing", { ...settled, copies, startedMs: turn.observed.nowMs });
  if (!turn.release.undoing) logStart(turn);
}
