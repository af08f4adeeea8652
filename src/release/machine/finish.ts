// The end of a release: what is stable now, what is quarantined, what the log says and what the branch is owed.
import type { MetricResult } from "../../analysis/port.ts";
import { formatDuration } from "../../base/duration.ts";
import { keyOf } from "../../base/object.ts";
import { failedVersionsWith } from "../model/quarantine.ts";
import {
  AT_REST,
  type PendingRevert,
  type PromotedVersion,
  type Release,
  type ReleaseEnding,
  type WorkloadRecord,
} from "../model/record.ts";
import type { ReleaseOutcome } from "../model/report.ts";
import { type Version, versionNameOf, versionsDiffer } from "../model/version.ts";
import { describeChecks, formatPercent, namespacedName, versionLabel } from "../model/wording.ts";
import type { DecisionContext } from "./decision-context.ts";
import { describeHeldRevision, toTimestamp } from "./status.ts";

/** With stable, the last three promoted versions. */
const MAX_EARLIER_VERSIONS = 2;

interface ReleaseResult {
  version: Version;
  ending?: ReleaseEnding;
  checks: MetricResult[];
}

function outcomeOf({ release, observed }: DecisionContext, { version, ending, checks }: ReleaseResult): ReleaseOutcome {
  const result = ending?.result ?? "promoted";
  return {
    release: release.id,
    ...versionNameOf(version),
    result,
    reason: ending?.reason,
    endedAt: toTimestamp(observed.nowMs),
    checks,
  };
}

function postHooksOf(
  { release, policy }: DecisionContext,
  version: Version,
  promoted: boolean,
): WorkloadRecord["farewell"] {
  const began = release.oldHashes.length > 0 || release.stage >= 0 || release.touched || release.opened.length > 0;
  return policy.hooks.length > 0 && began ? { release: release.id, version: version.id, promoted } : undefined;
}

/** Stable and its predecessors once this version is promoted. Going back strikes the abandoned ones. */
function historyAfterPromoting(
  { stable, earlier }: WorkloadRecord,
  version: Version,
  nowMs: number,
): Pick<WorkloadRecord, "stable" | "earlier" | "heldOn"> {
  const index = earlier.findIndex((promoted) => !versionsDiffer(promoted, version));
  const promoted: PromotedVersion = { ...version, promotedMs: nowMs, heldAt: earlier[index]?.heldAt };
  return {
    stable: promoted,
    heldOn: undefined,
    earlier: index < 0 ? [stable, ...earlier].slice(0, MAX_EARLIER_VERSIONS) : earlier.slice(index + 1),
  };
}

function pendingRevertOf(
  turn: DecisionContext,
  failed: Version,
  good: Version,
  ending: ReleaseEnding,
  lines: string[],
): PendingRevert | undefined {
  const { onFailure } = turn.policy;
  const { peers, workload } = turn.record.declared;
  // A refusal may be the policy's fault, which a revert of the workload would not mend; but a group goes back whole.
  if (onFailure === "quarantine" || !failed.revision || (ending.refused && peers.length === 0)) return undefined;
  const kept = new Set([...good.config, ...good.companions].map(keyOf));
  return {
    release: turn.release.id,
    id: failed.id,
    revision: failed.revision,
    brought: failed.config.map(keyOf).filter((key) => !kept.has(key)),
    mode: onFailure === "pull-request" ? onFailure : "revert",
    subject: `${namespacedName(workload)}: revert ${versionLabel(failed, good)} to ${versionLabel(good, failed)}`,
    body: lines.join("\n"),
  };
}

function subjectOf(label: string, { result, refused, weight }: ReleaseEnding): string {
  if (refused) return `cannot release ${label}`;
  return result === "failed" ? `fail to promote ${label}` : `roll back ${label} at ${formatPercent(weight)}`;
}

function describeStable(
  { release, observed }: DecisionContext,
  label: string,
  { degraded, restoredMs, atMs }: ReleaseEnding,
): string {
  if (degraded) return `Stable is ${label}, but only ${degraded.ready} of its ${degraded.size} pods are ready.`;
  if (!release.exposed && !release.touched) return `Stable is ${label}.`;
  return `Stable is ${label}. Traffic was restored after ${formatDuration((restoredMs ?? observed.nowMs) - atMs)}.`;
}

function recordFailure(
  turn: DecisionContext,
  verdict: ReleaseResult & { ending: ReleaseEnding },
  good: Version,
  fields: Partial<WorkloadRecord> = {},
): void {
  const { version, ending, checks } = verdict;
  const { id } = turn.release;
  const evidence = describeChecks(checks, ending.reason);
  const held = describeHeldRevision({ ...turn.record, ...fields });
  const lines = [ending.reason, describeStable(turn, versionLabel(good, version), ending), ...held, ...evidence];
  turn.replace(undefined, {
    ...fields,
    rejected: failedVersionsWith(turn.record, version, ending),
    last: outcomeOf(turn, verdict),
    debt: pendingRevertOf(turn, version, good, ending, lines),
    farewell: postHooksOf(turn, version, false),
  });
  const summary = subjectOf(versionLabel(version, good), ending);
  turn.log({ event: ending.result, summary, lines, release: id, revision: version.revision, by: ending.by });
}

function probationOf({ release, policy, view, observed }: DecisionContext): Release | undefined {
  const known = release.shortcut === "going-back" || release.shortcut === "equal";
  if (!policy.probation || known || view.size === 0) return undefined;
  const checks = { ...release.checks, last: undefined, silentMs: {} };
  const { checkedSinceMs = observed.nowMs } = release;
  const afresh = { timers: {}, progress: 0, stageLiveMs: undefined, hold: undefined, excusedRestarts: 0 };
  return { ...release, ...afresh, phase: "probation", posture: AT_REST, needed: view.size, checks, checkedSinceMs };
}

function promote(turn: DecisionContext): void {
  const { id, version, checks, startedMs, forcedBy } = turn.release;
  const { label, policy, record, observed } = turn;
  const probation = probationOf(turn);
  turn.replace(probation, {
    ...historyAfterPromoting(record, version, observed.nowMs),
    rejected: record.rejected.filter((rejection) => rejection.id !== version.id),
    last: outcomeOf(turn, { version, checks: checks.results }),
    debt: undefined,
    farewell: postHooksOf(turn, version, true),
  });
  const lines = [
    `It replaces ${versionLabel(record.stable, version)}, after ${formatDuration(observed.nowMs - startedMs)}.`,
    forcedBy && `${forcedBy} promoted it before its stages had ended.`,
    probation && `Checks go on for ${policy.probation}.`,
    ...describeChecks(checks.results),
  ];
  turn.log({
    event: "promoted",
    summary: `promote ${label}`,
    lines,
    release: id,
    revision: version.revision,
    by: forcedBy,
  });
}

/** A release that ends through no fault of its version leaves no quarantine and owes no revert. */
function abandon(turn: DecisionContext, ending: ReleaseEnding): void {
  const { id, version, checks, salvage, undoing, logged } = turn.release;
  const summary = salvage
    ? "clear an unfinished release"
    : undoing
      ? `fail to go back to ${turn.label}`
      : `supersede ${turn.label}`;
  const known = salvage || undoing || logged;
  const last = salvage ? turn.record.last : outcomeOf(turn, { version, ending, checks: checks.results });
  turn.replace(undefined, known ? { last, farewell: postHooksOf(turn, version, false) } : {});
  if (!known) return;
  const event = undoing ? "failed" : "superseded";
  turn.log({ event, summary, lines: [ending.reason], release: id, revision: version.revision, by: ending.by });
}

export function finishRelease(turn: DecisionContext): void {
  const { version, ending, undoing, checks } = turn.release;
  if (ending && (undoing || ending.result === "superseded")) abandon(turn, ending);
  else if (ending) recordFailure(turn, { version, ending, checks: checks.results }, turn.record.stable);
  else if (!undoing) promote(turn);
  else {
    const failed = { version: turn.record.stable, ending: undoing, checks: undoing.checks };
    recordFailure(turn, failed, version, historyAfterPromoting(turn.record, version, turn.observed.nowMs));
  }
}
