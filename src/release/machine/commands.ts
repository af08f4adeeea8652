// What a person's commands do to a record.

import { shortRevision } from "../../base/text.ts";
import { clearQuarantine, isBehindBranch, quarantineOf } from "../model/quarantine.ts";
import type { Release, WorkloadRecord } from "../model/record.ts";
import type { CommandOutcome, ReleaseCommand } from "../model/report.ts";
import { formatPercent, versionLabel } from "../model/wording.ts";
import { REVERSIBLE_PHASES, startRollback, startUndo } from "./failure.ts";
import { type LogEvent, withLogEntry } from "./status.ts";

const MAX_HANDLED_COMMANDS = 32;

/** The new record and what to say, with the entry to log if the effect has none of its own; or why nothing happens. */
type HandlerResult = { record: WorkloadRecord; message: string; tell?: LogEvent } | string;
type CommandHandler = (record: WorkloadRecord, command: ReleaseCommand, nowMs: number) => HandlerResult;

/** A verb for a release that is still going forward. */
function onRelease(
  act: (
    release: Release,
    label: string,
    command: ReleaseCommand,
    nowMs: number,
  ) => string | [Partial<Release>, LogEvent],
): CommandHandler {
  return (record, command, nowMs) => {
    const { release, stable } = record;
    if (!release || release.phase === "probation") return "no release is running";
    if (release.ending || release.undoing) return "the release is already being rolled back";
    if (!REVERSIBLE_PHASES.includes(release.phase)) return "the release is already being promoted";
    const acted = act(release, versionLabel(release.version, stable), command, nowMs);
    if (typeof acted === "string") return acted;
    const [fields, tell] = acted;
    return {
      record: { ...record, release: { ...release, ...fields } },
      message: tell.lines?.join(" ") ?? tell.summary,
      tell,
    };
  };
}

const approve = onRelease(({ plan, stage, opened }, label, command) => {
  if (command.stage !== undefined && command.stage !== stage) return `it was meant for stage ${command.stage + 1}`;
  if (!plan.stages[stage]?.approval) return "the release is not at a stage that needs approval";
  if (opened.includes(`approval/${stage}`)) return "this stage is already approved";
  const lines = [`${command.by} approved stage ${stage + 1} of ${plan.stages.length}.`];
  return [
    { opened: [...opened, `approval/${stage}`], waiting: undefined },
    { event: "approved", summary: `approve ${label}`, lines },
  ];
});

const pause = onRelease(({ hold, weight }, label, { by }) => {
  if (hold) return `the release is already ${hold.kind}`;
  const reason = `${by} paused it. Checks go on.`;
  return [
    { hold: { kind: "paused", reason } },
    { event: "paused", summary: `pause ${label} at ${formatPercent(weight)}`, lines: [reason] },
  ];
});

/** What lets a held release go on. A suspended one starts its count of failures again, or it would stop at once. */
function withoutHold({ hold, checks, verification, checkedSinceMs }: Release, nowMs: number): Partial<Release> {
  if (hold?.kind !== "suspended") return { hold: undefined };
  return {
    hold: undefined,
    timers: {},
    checks: { count: checks.count + 1, failed: 0, results: [], silentMs: {} },
    checkedSinceMs: checkedSinceMs === undefined ? undefined : nowMs,
    verification: {
      batches: verification.batches,
      pods: verification.pods.filter(({ result }) => result === "passed"),
    },
  };
}

const resume = onRelease((release, label, { by }, nowMs) => {
  if (!release.hold) return "the release is not paused or suspended";
  return [withoutHold(release, nowMs), { event: "resumed", summary: `resume ${label}`, lines: [`${by} resumed it.`] }];
});

const promote = onRelease((release, label, { by }, nowMs) => {
  if (release.forcedBy && !release.hold) return `${release.forcedBy} has already promoted it`;
  const lines = [`${by} told it to skip its remaining stages and gates.`];
  return [
    { ...withoutHold(release, nowMs), forcedBy: by },
    { event: "approved", summary: `approve ${label} for promotion`, lines },
  ];
});

const abort: CommandHandler = (record, { by }, nowMs) => {
  const { release, stable, earlier } = record;
  if (!release) return "no release is running";
  if (release.ending || release.undoing) return "the release is already being rolled back";
  if (release.phase === "returning" || release.phase === "removing") {
    return "the release is all but promoted; use rollback once it is";
  }
  const good = release.phase === "probation" ? (earlier[0] ?? stable) : stable;
  const message = `Rolling back to ${versionLabel(good, release.version)}.`;
  return { record: startRollback(record, { reason: `${by} aborted it.`, by }, nowMs), message };
};

const retry: CommandHandler = (record, { by }, nowMs) => {
  const { declared, stable, release } = record;
  if (release) return "a release is running";
  if (!isBehindBranch(record) || !quarantineOf(record)) return "the branch holds no quarantined version";
  const label = versionLabel(declared.version, stable);
  const message = `${by} lifted the quarantine of ${label}.`;
  return {
    record: clearQuarantine(record, nowMs),
    message,
    tell: { event: "resumed", summary: `retry ${label}`, lines: [message], revision: declared.version.revision },
  };
};

const rollback: CommandHandler = (record, command, nowMs) => {
  const { to, by } = command;
  const { release, stable, earlier } = record;
  if (release && release.phase !== "probation") {
    const toStable = !to || stable.revision?.startsWith(to);
    return toStable ? abort(record, command, nowMs) : "a release is running; abort it first";
  }
  const target = earlier.find(({ revision, heldAt }) => !to || revision?.startsWith(to) || heldAt?.startsWith(to));
  if (!target) {
    const known = earlier.flatMap(({ revision }) => (revision ? [shortRevision(revision)] : [])).join(", ");
    return to && known
      ? `${to} did not bring one of the earlier promoted versions (${known})`
      : "no earlier promoted version is kept";
  }
  const message = `Rolling back to ${versionLabel(target, stable)}.`;
  return { record: startUndo(record, target, { reason: `${by} rolled it back.`, by }, nowMs), message };
};

const HANDLERS: Record<ReleaseCommand["verb"], CommandHandler> = {
  approve,
  pause,
  resume,
  promote,
  abort,
  retry,
  rollback,
};

export function applyCommand(
  before: WorkloadRecord,
  command: ReleaseCommand,
  nowMs: number,
): { record: WorkloadRecord; outcome: CommandOutcome } {
  if (before.commands.includes(command.id)) {
    return { record: before, outcome: { done: false, message: "This command has already been handled." } };
  }
  const { verb, by, release: meantFor } = command;
  const record = { ...before, commands: [command.id, ...before.commands].slice(0, MAX_HANDLED_COMMANDS) };
  const stale = meantFor !== undefined && meantFor !== (record.release?.id ?? record.last?.release);
  const result = stale ? `it was meant for release ${meantFor}, which is over` : HANDLERS[verb](record, command, nowMs);
  if (typeof result === "string") {
    const message = `${verb} by ${by} did nothing: ${result}.`;
    const tell: LogEvent = { event: "ignored", summary: `ignore ${verb}`, lines: [message], by, quiet: true };
    return { record: withLogEntry(record, nowMs, tell), outcome: { done: false, message } };
  }
  const next = result.tell ? withLogEntry(result.record, nowMs, { ...result.tell, by }) : result.record;
  return { record: next, outcome: { done: true, message: result.message } };
}
