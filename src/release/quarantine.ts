import type { Ending, Rejection, WorkloadRecord } from "./record.ts";
import { differs, nameOf, type Version } from "./version.ts";

const REMEMBERED = 10;
/** After this many failures, committing a version again no longer releases it, so an image bot cannot loop. */
const MOST_FAILURES = 2;

/** Why the version that the branch holds may not be released. */
export function quarantineOf({ rejected, declared }: WorkloadRecord): Rejection | undefined {
  return rejected.find(({ id, held, failures }) => id === declared.version.id && (held || failures >= MOST_FAILURES));
}

/** Whether the branch holds another version than stable. */
export function isBehind({ stable, declared }: WorkloadRecord): boolean {
  return !declared.leaving && differs(stable, declared.version);
}

/** Whether the branch holds a version that should be released. */
export function isDue(record: WorkloadRecord): boolean {
  return isBehind(record) && !quarantineOf(record);
}

export function rejecting(record: WorkloadRecord, version: Version, ending: Ending): Rejection[] {
  const { reason, atMs, refused, sympathy } = ending;
  const before = record.rejected.find(({ id }) => id === version.id);
  const rejection: Rejection = {
    id: version.id,
    name: nameOf(version),
    reason,
    failures: (before?.failures ?? 0) + (refused || sympathy ? 0 : 1),
    atMs,
    held: record.declared.version.id === version.id,
    refused,
    sympathy,
    undone: version.id === record.stable.id,
  };
  return [rejection, ...record.rejected.filter((other) => other !== before)].slice(0, REMEMBERED);
}

/** The record with the branch's version given one more release. */
export function pardoned(record: WorkloadRecord, nowMs: number): WorkloadRecord {
  const { declared } = record;
  const rejected = record.rejected.map((one) =>
    one.id === declared.version.id ? { ...one, held: false, failures: Math.min(one.failures, MOST_FAILURES - 1) } : one,
  );
  return { ...record, rejected, debt: undefined, declared: { ...declared, sinceMs: nowMs } };
}
