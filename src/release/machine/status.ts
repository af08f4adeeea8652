import { asSentence } from "../../base/text.ts";
import { workloadId } from "../../base/workload-id.ts";
import { isBehindBranch, quarantineOf } from "../model/quarantine.ts";
import type { PhaseName, Release, WorkloadRecord } from "../model/record.ts";
import type { ReleaseEntry, ReleaseEvent, ReleaseStatus, WorkloadStatus } from "../model/report.ts";
import { versionNameOf, versionsDiffer } from "../model/version.ts";
import { describeStage, namespacedName, versionLabel } from "../model/wording.ts";

type Summary = Pick<WorkloadStatus, "phase" | "message">;

export const toTimestamp = (ms: number): string => new Date(ms).toISOString();

const PROMOTION_MESSAGES: Partial<Record<PhaseName, string>> = {
  clearing: "Every stage has passed.",
  growing: "The canary is growing to full size.",
  switching: "The canary has all traffic, and stable is draining.",
  updating: "Stable is getting the new version.",
  returning: "Traffic is returning to stable, and the canary is draining.",
  removing: "What the release made for itself is being removed.",
};

function summarizeRelease(record: WorkloadRecord, release: Release): Summary {
  const { phase, ending, undoing, hold, waiting, plan, stage } = release;
  const label = versionLabel(release.version, record.stable);
  const cause = ending ?? undoing;
  const wait = waiting && asSentence(`Waiting: ${waiting.reason}`);
  if (cause) return { phase: "rolling-back", message: wait ? `${cause.reason} ${wait}` : cause.reason };
  if (hold) return { phase: hold.kind, message: hold.reason };
  if (wait) return { phase: "waiting", message: wait };
  if (phase === "queued") return { phase: "pending", message: `${label} is about to be released.` };
  if (phase === "probation") return { phase, message: `${label} is promoted, and still being checked.` };
  const promoting = PROMOTION_MESSAGES[phase];
  if (promoting) return { phase: "promoting", message: promoting };
  const current = plan.stages[stage];
  const place = current ? `stage ${stage + 1} of ${plan.stages.length}: ${describeStage(current)}` : "its start";
  const starting = release.pods.canary.ready < Math.max(1, release.needed);
  const before = starting ? " Its pods are starting." : " Its pods are ready, and wait for hooks or for their traffic.";
  const pods = current && release.stageLiveMs === undefined ? before : "";
  return { phase: "progressing", message: `${label} is at ${place}.${pods}` };
}

export function describeHeldRevision({ heldOn }: WorkloadRecord): string[] {
  return heldOn
    ? [`Traffic stays on revision ${heldOn}: the one made from the restored template did not come up.`]
    : [];
}

function summarize(record: WorkloadRecord): Summary {
  const { release, stable, declared, debt } = record;
  if (release) return summarizeRelease(record, release);
  const held = describeHeldRevision(record);
  if (!isBehindBranch(record))
    return { phase: "stable", message: [`${versionLabel(stable, stable)} is running.`, ...held].join(" ") };
  const wanted = versionLabel(declared.version, stable);
  const rejection = quarantineOf(record);
  if (!rejection) return { phase: "pending", message: `${wanted} is about to be released.` };
  const owed = debt?.id === rejection.id ? debt : undefined;
  const revert = !owed?.outcome
    ? owed && "Its revert is waiting to be pushed."
    : "reason" in owed.outcome && asSentence(`It is not reverted: ${owed.outcome.reason}`);
  const running = `The branch holds ${wanted}, but ${versionLabel(stable, declared.version)} is running.`;
  return { phase: "quarantined", message: [running, rejection.reason, revert, ...held].filter(Boolean).join(" ") };
}

function releaseStatus(release: Release): ReleaseStatus {
  const { id, plan, stage, stageLiveMs, checks, verification } = release;
  return {
    id,
    ...versionNameOf(release.version),
    strategy: plan.strategy,
    router: plan.traffic.router,
    startedAt: toTimestamp(release.startedMs),
    stages: plan.stages,
    stage: stage < 0 ? undefined : stage,
    stageStartedAt: stageLiveMs === undefined ? undefined : toTimestamp(stageLiveMs),
    weight: release.weight,
    pods: release.pods,
    waitingFor: release.waiting,
    failedChecks: checks.failed,
    checkedAt: checks.last && toTimestamp(checks.last.answeredMs),
    checks: checks.results,
    verifiedPods: verification.pods.length > 0 ? verification.pods : undefined,
  };
}

/** A release that is overtaken before the log has heard of it ends with no entry, so git must never see it running. */
function omitUnloggedRelease(record: WorkloadRecord): WorkloadRecord {
  const { release, declared } = record;
  const unsung = release && !release.logged && !release.salvage && !release.undoing;
  return unsung && versionsDiffer(release.version, declared.version) ? { ...record, release: undefined } : record;
}

export function workloadStatusOf(saved: WorkloadRecord): WorkloadStatus {
  const record = omitUnloggedRelease(saved);
  const { declared, stable, release, last, debt, rejected } = record;
  return {
    workload: workloadId(declared.workload),
    policy: declared.policy.name,
    ...summarize(record),
    stable: { ...versionNameOf(stable), promotedAt: toTimestamp(stable.promotedMs) },
    wanted: isBehindBranch(record) ? versionNameOf(declared.version) : undefined,
    release: release && releaseStatus(release),
    last,
    revert: debt && (debt.outcome ?? { result: "pending" }),
    rejected: rejected
      .filter(({ failures, held, refused }) => failures > 0 || (held && !refused))
      .map(({ name, failures, reason }) => ({ ...name, failures, reason })),
  };
}

export interface LogEvent extends Pick<ReleaseEntry, "revision" | "release" | "by" | "quiet"> {
  event: ReleaseEvent;
  /** The subject, after the workload's name. */
  summary: string;
  lines?: (string | false | undefined)[];
}

/** The record with one more entry in its outbox. Call it after the change that it tells of. */
export function withLogEntry(
  record: WorkloadRecord,
  nowMs: number,
  { summary, lines = [], ...rest }: LogEvent,
): WorkloadRecord {
  const entry: ReleaseEntry = {
    stream: record.stream,
    sequence: record.sequence + 1,
    at: toTimestamp(nowMs),
    subject: `${namespacedName(record.declared.workload)}: ${summary}`,
    body: lines.filter(Boolean).join("\n"),
    revision: record.release?.version.revision,
    release: record.release?.id,
    ...rest,
    status: workloadStatusOf(record),
  };
  const release =
    record.release && entry.release === record.release.id ? { ...record.release, logged: true } : record.release;
  return { ...record, release, sequence: entry.sequence, outbox: [...record.outbox, entry] };
}
