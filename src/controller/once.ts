import { backoffMs, type Clock, sleep } from "../base/clock.ts";
import { plural, shortRevision } from "../base/text.ts";
import type { ObjectNote, SyncStatus } from "../journal/port.ts";
import type { ReleaseEntry, WorkloadStatus } from "../release/model/report.ts";
import type { SyncReport } from "../sync/report.ts";
import type { OnceOptions, RunSummary } from "./port.ts";
import type { LeaderSession } from "./session.ts";

/** A job that has failed this often in a row is given up. */
const MAX_FAILURES = 4;
/** Without a timeout, how long a wave or an object may take to become healthy once no release is running. */
const HEALTH_TIMEOUT_MS = 10 * 60_000;
const MAX_LISTED = 20;

function isWorking(term: LeaderSession): boolean {
  return term.tasks.some(({ isActive, failure }) => (failure ? failure.count < MAX_FAILURES : isActive));
}

/** Resolves when nothing more can happen without a person, or to false when time is up. */
export async function waitUntilSettled(
  term: LeaderSession,
  clock: Clock,
  options: OnceOptions,
  signal: AbortSignal,
): Promise<boolean> {
  const endMs = clock.now() + (options.timeoutMs ?? Number.POSITIVE_INFINITY);
  const unsettled = (): boolean =>
    term.syncing || (options.waitHealthy === true && (term.api.sync()?.progressing.length ?? 0) > 0);
  let activeMs = clock.now();
  for (let round = 0; clock.now() < endMs; round += 1) {
    if (term.releasing || term.api.sync() === undefined) activeMs = clock.now();
    const patient = options.timeoutMs !== undefined || clock.now() - activeMs < HEALTH_TIMEOUT_MS;
    if (!term.releasing && !isWorking(term) && !(patient && unsettled())) {
      term.recordChanges();
      if (!isWorking(term)) return true;
    }
    await sleep(clock, backoffMs(round / 16, 10, 200), signal);
  }
  return false;
}

function indentedList(lines: readonly string[]): string[] {
  const more = lines.length - MAX_LISTED;
  return [...lines.slice(0, MAX_LISTED), ...(more > 0 ? [`and ${more} more`] : [])].map((line) => `  ${line}`);
}

function section(title: string, lines: readonly string[]): string[] {
  return lines.length > 0 ? [`${title}:`, ...indentedList(lines)] : [];
}

const noteLines = (notes: readonly ObjectNote[] = []): string[] =>
  notes.map(({ object, reason }) => `${object}: ${reason}`);

export function rejectionLines(revision: string, errors: readonly string[]): string[] {
  return section(`Refused ${shortRevision(revision)}, and applied nothing of it`, errors);
}

function headline(status: SyncStatus, report: SyncReport | undefined): string[] {
  if (status.state === "refused") return rejectionLines(status.revision, status.errors);
  if (status.state === "suspended")
    return [`Did not apply ${shortRevision(status.revision)}: its Settings suspend syncing.`];
  const changes = (["created", "changed", "pruned"] as const).flatMap((what) =>
    report?.[what].length ? [`${report[what].length} ${what}`] : [],
  );
  const objects = plural(status.objects, "object");
  return [`Synced ${shortRevision(status.revision)}: ${objects}, ${changes.join(", ") || "nothing to apply"}.`];
}

function describeOutcome({ subject, event, body }: ReleaseEntry): string {
  const [reason] = body.split("\n");
  return event === "promoted" || !reason ? subject : `${subject}: ${reason}`;
}

const isUnfinished = ({ phase }: WorkloadStatus): boolean => phase !== "stable";

/** `entries` are those of this run. */
export function summarise(term: LeaderSession, entries: readonly ReleaseEntry[], options: OnceOptions): RunSummary {
  const status = term.status();
  const ended = (...events: string[]): string[] =>
    entries.filter(({ event }) => events.includes(event)).map(describeOutcome);
  const unfinished = term.api.statuses().filter(isUnfinished);
  const unwell = section(
    "Not healthy",
    noteLines([...(status?.unhealthy ?? []), ...(options.waitHealthy ? (status?.progressing ?? []) : [])]),
  );
  const faults = [
    ...section("Not applied", [...noteLines(status?.failed), ...noteLines(term.api.report()?.waiting)]),
    ...section("Held", noteLines(status?.held)),
    ...section("Failed", ended("rolled-back", "failed")),
    ...section(
      "Unfinished",
      unfinished.map(({ workload, phase, message }) => `${workload} is ${phase}: ${message}`),
    ),
    ...section("Gave up", term.api.troubles()),
    ...(options.waitHealthy ? unwell : []),
  ];
  return {
    ok: status?.state === "synced" && faults.length === 0,
    lines: [
      ...(status ? headline(status, term.api.report()) : []),
      ...section("Promoted", ended("promoted")),
      ...faults,
      ...(options.waitHealthy ? [] : unwell),
    ],
  };
}
