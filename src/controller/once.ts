// For `belay run --once`: decides when the run is over, and writes its summary.
import { backoffMs, type Clock, sleep } from "../base/clock.ts";
import { plural, shortRevision } from "../base/text.ts";
import type { ObjectNote, SyncStatus } from "../journal/port.ts";
import type { ReleaseEntry, WorkloadStatus } from "../release/model/report.ts";
import type { SyncReport } from "../sync/report.ts";
import type { OnceOptions, RunSummary } from "./port.ts";
import type { LeaderSession } from "./session.ts";

/** The run stops waiting for a task that has failed this many times in a row. */
const MAX_FAILURES = 4;
/** With no `--timeout`, how long a wave or an object may take to become healthy once no release is running. */
const HEALTH_TIMEOUT_MS = 10 * 60_000;
const MAX_LISTED = 20;

function isWorking(session: LeaderSession): boolean {
  return session.tasks.some(({ isActive, failure }) => (failure ? failure.count < MAX_FAILURES : isActive));
}

/** Resolves to true once nothing more can happen without a person, or to false if the timeout comes first. */
export async function waitUntilSettled(
  session: LeaderSession,
  clock: Clock,
  options: OnceOptions,
  signal: AbortSignal,
): Promise<boolean> {
  const endMs = clock.now() + (options.timeoutMs ?? Number.POSITIVE_INFINITY);
  const isUnsettled = (): boolean =>
    session.syncing || (options.waitHealthy === true && (session.api.sync()?.progressing.length ?? 0) > 0);
  let lastActiveMs = clock.now();
  for (let round = 0; clock.now() < endMs; round += 1) {
    if (session.releasing || session.api.sync() === undefined) lastActiveMs = clock.now();
    const keepWaiting = options.timeoutMs !== undefined || clock.now() - lastActiveMs < HEALTH_TIMEOUT_MS;
    if (!session.releasing && !isWorking(session) && !(keepWaiting && isUnsettled())) {
      // This may queue a log entry, whose push must also be waited for.
      session.recordChanges();
      if (!isWorking(session)) return true;
    }
    // Polls every 10 ms at first. The wait doubles every 16 rounds, up to 200 ms.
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
  return section(`Rejected commit ${shortRevision(revision)}, and applied nothing from it`, errors);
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

/** `entries` are the release log entries that this run made. */
export function summarise(session: LeaderSession, entries: readonly ReleaseEntry[], options: OnceOptions): RunSummary {
  const status = session.status();
  const outcomeLines = (...events: string[]): string[] =>
    entries.filter(({ event }) => events.includes(event)).map(describeOutcome);
  const unfinished = session.api.statuses().filter(isUnfinished);
  const unhealthy = section(
    "Not healthy",
    noteLines([...(status?.unhealthy ?? []), ...(options.waitHealthy ? (status?.progressing ?? []) : [])]),
  );
  const failures = [
    ...section("Not applied", [...noteLines(status?.failed), ...noteLines(session.api.report()?.waiting)]),
    ...section("Held", noteLines(status?.held)),
    ...section("Failed", outcomeLines("rolled-back", "failed")),
    ...section(
      "Unfinished",
      unfinished.map(({ workload, phase, message }) => `${workload} is ${phase}: ${message}`),
    ),
    ...section("Gave up", session.api.troubles()),
    ...(options.waitHealthy ? unhealthy : []),
  ];
  return {
    ok: status?.state === "synced" && failures.length === 0,
    lines: [
      ...(status ? headline(status, session.api.report()) : []),
      ...section("Promoted", outcomeLines("promoted")),
      ...failures,
      ...(options.waitHealthy ? [] : unhealthy),
    ],
  };
}
