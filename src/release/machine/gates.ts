// What holds a release's forward steps. Nothing here ever holds a rollback.
import { toMs } from "../../base/duration.ts";
import type { HookResult } from "../../hooks/port.ts";
import type { Hook } from "../../policy/schema/hooks.ts";
import type { AsyncCall } from "../model/observed.ts";
import { countFailure } from "./checks.ts";
import type { DecisionContext } from "./decision-context.ts";

/** A release's milestone is the number of stages that it has passed, and then these. */
export const MILESTONES = {
  stagesPassed: 1000,
  promotionAllowed: 1001,
  readyToUpdate: 1002,
  stableUpdated: 1003,
} as const;

/** Asks once an interval until the answer is yes, which then stands. Gives the new refusal, when there is one. */
function pollGate(
  turn: DecisionContext,
  key: string,
  call: Omit<AsyncCall, "id">,
): { open: boolean; refusal?: string } {
  const { id, opened } = turn.release;
  if (opened.includes(key)) return { open: true };
  const shut = turn.release.shut?.key === key ? turn.release.shut : undefined;
  if (shut && !turn.reached(shut.atMs + toMs(turn.policy.analysis.interval))) return { open: false };
  const tries = shut?.tries ?? 0;
  const answer = turn.call({ ...call, id: `${id}/${key}/${tries}` }) as HookResult | undefined;
  if (!answer) return { open: false };
  if (answer.ok) turn.update({ opened: [...opened, key], shut: undefined });
  else turn.update({ shut: { key, tries: tries + 1, atMs: turn.observed.nowMs, message: answer.message } });
  return { open: answer.ok, refusal: answer.ok ? undefined : answer.message };
}

function blockedReason({ release: { shut } }: DecisionContext, key: string): string | undefined {
  return shut?.key === key ? shut.message.replace(/\.$/, "") : undefined;
}

/** Whether the hooks of a `confirm-` type agree. A closed gate is no failure, and has no time limit. */
export function hooksConfirm(turn: DecisionContext, hookType: Hook["type"], step: number | "" = ""): boolean {
  const hooks = turn.policy.hooks.filter(({ type }) => type === hookType);
  const key = `${hookType}${step}`;
  if (hooks.length === 0 || pollGate(turn, key, { kind: "hooks", hookType }).open) return true;
  const reason = blockedReason(turn, key);
  const quiet = hooks.every(({ muteAlert }) => muteAlert);
  return reason !== undefined && turn.wait({ gate: "hook", reason }, { key, what: `the ${hookType} hook`, quiet });
}

/** Whether the `pre-rollout` hooks have passed. Each failure counts as a failed check. */
export function preRolloutPassed(turn: DecisionContext): boolean {
  const hookType = "pre-rollout";
  if (!turn.policy.hooks.some(({ type }) => type === hookType)) return true;
  const { open, refusal } = pollGate(turn, hookType, { kind: "hooks", hookType });
  if (refusal) countFailure(turn, refusal);
  return open;
}

/** Whether the instances under `after` have promoted these images. */
export function upstreamReady(turn: DecisionContext): boolean {
  if (turn.policy.after.length === 0 || pollGate(turn, "after", { kind: "upstream" }).open) return true;
  const reason = blockedReason(turn, "after");
  const what = turn.policy.after.map(({ instance }) => instance).join(" and ");
  return reason !== undefined && turn.wait({ gate: "upstream", reason }, { key: "after", what });
}

/** Whether no person, setting or window holds the release. */
export function isUnblocked(turn: DecisionContext): boolean {
  const { hold, undoing, forcedBy, shortcut, phase, stage } = turn.release;
  if (undoing) return true;
  if (hold) return false;
  const suspended =
    turn.observed.suspended ?? (turn.policy.suspend ? `policy ${turn.policy.name} is suspended` : undefined);
  const reason = suspended ?? (forcedBy || shortcut === "going-back" ? undefined : turn.observed.windowClosed);
  if (!reason) return true;
  const what = suspended ? "the suspension to end" : "a window";
  return turn.wait({ gate: "window", reason }, { key: `window/${phase}/${stage}`, what });
}

export function isApproved(turn: DecisionContext): boolean {
  const { plan, stage, opened, workload } = turn.release;
  const key = `approval/${stage}`;
  if (!plan.stages[stage]?.approval || opened.includes(key)) return true;
  const reason = `stage ${stage + 1} needs belay approve ${workload.metadata.namespace}/${workload.metadata.name}`;
  return turn.wait({ gate: "approval", reason }, { key, what: "approval" });
}

/** Notes that the release has got this far, and tells whether all its peers have too. */
export function peersReached(turn: DecisionContext, milestone: number): boolean {
  turn.update({ milestone: Math.max(turn.release.milestone, milestone) });
  const behind = turn.release.undoing
    ? undefined
    : turn.observed.peers.find((peer) => peer.milestone < milestone || peer.quarantined);
  if (!behind) return true;
  if (!behind.quarantined) return turn.wait({ gate: "group", reason: `${behind.workload} has not got this far` });
  const reason = `${behind.workload}, which is released with it, is quarantined`;
  return turn.wait({ gate: "group", reason }, { key: "group", what: "its group" });
}
