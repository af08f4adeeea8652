import { deepEqual } from "../../base/digest.ts";
import { formatFinding } from "../../base/problem.ts";
import type { ObjectNote, SyncStatus } from "../../journal/port.ts";
import type { SyncNote, SyncReport } from "../../sync/report.ts";

/** Statuses wait in a record while git is down, and a record's size is limited. */
const MAX_NOTES = 200;

export interface CommitRejection {
  revision: string;
  errors: string[];
}

export interface SyncStatusInput {
  /** Of the last good commit, if there is one. */
  report?: SyncReport;
  /** The head, when it is refused. */
  rejection?: CommitRejection;
  /** Their releases speak for these workloads' health. */
  releasing: ReadonlySet<string>;
  logged?: SyncStatus;
}

function notes(all: readonly SyncNote[]): ObjectNote[] {
  const sorted = all.toSorted((a, b) => (a.object < b.object ? -1 : 1));
  const listed = sorted.slice(0, MAX_NOTES).map(({ object, reason, remedy, at }) => ({
    object,
    reason: formatFinding({ message: reason, remedy, at: at ? { file: at } : undefined }),
  }));
  return all.length > MAX_NOTES ? [...listed, { object: "...", reason: `${all.length - MAX_NOTES} more` }] : listed;
}

export function syncStatus({ report, rejection, releasing, logged }: SyncStatusInput): SyncStatus | undefined {
  const revision = rejection?.revision ?? report?.revision;
  if (revision === undefined) return undefined;
  const atRest = ({ object }: SyncNote): boolean => !releasing.has(object);
  const { progressing = [], waiting = [], refused = [], failed = [], held = [] } = report ?? {};
  const standing = report?.suspended ? "suspended" : "synced";
  return {
    revision,
    state: rejection ? "refused" : standing,
    applied: report?.suspended ? logged?.applied : report?.revision,
    errors: rejection?.errors.slice(0, MAX_NOTES) ?? [],
    objects: (report?.suspended ? logged?.objects : report?.declared) ?? 0,
    failed: notes(refused),
    progressing: notes([...progressing.filter(atRest), ...waiting]),
    unhealthy: notes(failed.filter(atRest)),
    held: notes(held),
  };
}

const names = (list: readonly ObjectNote[]): string[] => list.map(({ object }) => object);

/** Reasons are left out: they hold counts and addresses that change while nothing else does. */
function outline({ revision, state, applied, failed, held }: SyncStatus): unknown {
  return { revision, state, applied, failed: names(failed), held: names(held) };
}

export function outcomeChanged(logged: SyncStatus | undefined, now: SyncStatus): boolean {
  return !logged || !deepEqual(outline(logged), outline(now));
}

/** Pods come and go at rest, so only settling, falling ill and recovering count. */
export function healthChanged(logged: SyncStatus, now: SyncStatus): boolean {
  const wasUnhealthy = names(logged.unhealthy);
  const unwell = names([...now.unhealthy, ...now.progressing]);
  return (
    (logged.progressing.length > 0 && now.progressing.length === 0) ||
    names(now.unhealthy).some((name) => !wasUnhealthy.includes(name)) ||
    wasUnhealthy.some((name) => !unwell.includes(name))
  );
}
