import type { MetricResult } from "../../analysis/port.ts";
import { toMs } from "../../base/duration.ts";
import { asSentence, plural } from "../../base/text.ts";
import type { CallResults } from "../model/observed.ts";
import type { CheckState } from "../model/record.ts";
import { receivesNoTraffic } from "../model/stage-target.ts";
import type { DecisionContext } from "./decision-context.ts";
import { endRelease, failRelease, suspendRelease } from "./failure.ts";

function hasChecks({ policy }: DecisionContext): boolean {
  return (
    policy.analysis.metrics.length > 0 || policy.hooks.some(({ type }) => type === "rollout" || type === "rollback")
  );
}

function requestCheck(turn: DecisionContext): CallResults["check"] | undefined {
  return turn.call({ kind: "check", id: `${turn.release.id}/check/${turn.release.checks.count}` });
}

/** A preview that nothing sends requests to can have no data. It passes only where a later step will have some. */
function expectsNoData({ release: { plan, stage, phase }, policy }: DecisionContext): boolean {
  if (phase === "switching" || phase === "probation" || !receivesNoTraffic(plan, stage)) return false;
  const litLater =
    plan.strategy === "blue-green" || plan.stages.some((_, later) => later > stage && !receivesNoTraffic(plan, later));
  return litLater && !policy.hooks.some(({ type }) => type === "rollout");
}

/** Since when each metric has had no data. Too few requests are no fault until the stage's time is up. */
function noDataSinceOf(turn: DecisionContext, results: MetricResult[], askedMs: number): CheckState["silentMs"] {
  const { checks, plan, stage, stageLiveMs = askedMs, phase } = turn.release;
  const gathering = phase === "probation" || askedMs < stageLiveMs + toMs(plan.stages[stage]?.duration ?? "0");
  const silent = results.filter(
    (result) => result.verdict === "unknown" && !(gathering && result.reason === "too-few-requests"),
  );
  const sinceMs = (name: string): number => Math.max(checks.silentMs[name] ?? askedMs, turn.observed.watchingSinceMs);
  return Object.fromEntries(silent.map(({ name }) => [name, sinceMs(name)]));
}

/** Counts one failed check. At the limit, the release fails. */
export function countFailure(turn: DecisionContext, summary: string): void {
  const failed = turn.release.checks.failed + 1;
  turn.update({ checks: { ...turn.release.checks, failed } });
  if (failed >= turn.policy.analysis.failureLimit)
    failRelease(turn, `${summary.replace(/\.$/, "")}, in ${plural(failed, "check")}.`);
}

/** The step begins anew if the canary recovers. Unless that is counted, an unsteady one would never pass or fail. */
export function countOutage(turn: DecisionContext): void {
  countFailure(turn, "The canary had no ready pod while it was meant to serve");
}

function applyCheckResult(
  turn: DecisionContext,
  { askedMs, judgement: { results, memory }, rollout, rollback }: CallResults["check"],
): void {
  const { nowMs } = turn.observed;
  const { timeout, then: action } = turn.policy.analysis.noData;
  const unknown = expectsNoData(turn) ? [] : results.filter(({ verdict }) => verdict === "unknown");
  const silentMs = noDataSinceOf(turn, unknown, askedMs);
  const expired = unknown.filter(({ name }) => nowMs - (silentMs[name] ?? Number.POSITIVE_INFINITY) >= toMs(timeout));
  const failures = results.filter((result) => result.verdict === "fail");
  const failure = rollout.ok ? failures[0]?.summary : rollout.message;
  const undecided = unknown.length > (action === "pass" ? expired.length : 0);
  const last: CheckState["last"] = {
    askedMs,
    answeredMs: nowMs,
    objection: failure ? "failed" : undecided ? "no-data" : undefined,
  };
  const { count, failed } = turn.release.checks;
  turn.update({ checks: { count: count + 1, failed, last, results, silentMs, memory } });

  const decisive = failures.find((result) => result.decisive);
  if (rollback) endRelease(turn, { reason: asSentence(rollback) });
  else if (decisive) failRelease(turn, asSentence(decisive.summary));
  else if (failure) countFailure(turn, failure);
  else if (expired[0] && action !== "pass") {
    const reason = `There was no verdict for ${timeout}: ${asSentence(expired[0].summary)}`;
    if (action === "fail") failRelease(turn, reason);
    else if (turn.release.phase !== "probation") suspendRelease(turn, reason);
  }
}

function isFresh(turn: DecisionContext, { last }: CheckState): boolean {
  return last !== undefined && !turn.reached(last.answeredMs + toMs(turn.policy.analysis.interval));
}

/** Makes a check each interval, whatever else the release waits for, and acts on its verdict. */
export function runChecks(turn: DecisionContext): void {
  const { id, checks, checkedSinceMs } = turn.release;
  if (checkedSinceMs === undefined || !hasChecks(turn)) return;
  const answered = turn.observed.results.has(`${id}/check/${checks.count}`);
  const answer = answered || !isFresh(turn, checks) ? requestCheck(turn) : undefined;
  if (answer) applyCheckResult(turn, answer);
}

/** Whether a check that began at `dueMs` or later has just passed for every metric. */
export function checksPass(turn: DecisionContext, dueMs: number): boolean {
  if (!turn.reached(dueMs)) return false;
  if (!hasChecks(turn)) return true;
  const { checks } = turn.release;
  if (!checks.last || checks.last.askedMs < dueMs) {
    requestCheck(turn);
    return false;
  }
  if (checks.last.objection !== "no-data") return isFresh(turn, checks) && !checks.last.objection;
  const reason = (checks.results.find(({ verdict }) => verdict === "unknown")?.summary ?? "no data").replace(/\.$/, "");
  // New pods take a few scrapes to appear, which is not worth an entry in the log.
  const lasting =
    turn.observed.nowMs - Math.min(...Object.values(checks.silentMs)) >= toMs(turn.policy.analysis.noData.timeout) / 2;
  return turn.wait({ gate: "data", reason }, lasting ? { key: "data", what: "data" } : undefined);
}
