import type { FailedVersion, ReleaseEnding, WorkloadRecord } from "./record.ts";
import { type Version, versionNameOf, versionsDiffer } from "./version.ts";

const MAX_FAILED_VERSIONS = 10;
/** After this many failures, committing a version again no longer releases it, so an image bot cannot loop. */
const MAX_FAILURES = 2;

/** Why the version that the branch holds may not be released. */
export function quarantineOf({ rejected, declared }: WorkloadRecord): FailedVersion | undefined {
  return rejected.find(({ id, held, failures }) => id === declared.version.id && (held || failures >= MAX_FAILURES));
}

/** Whether the branch holds another version than stable. */
export function isBehindBranch({ stable, declared }: WorkloadRecord): boolean {
  return !declared.leaving && versionsDiffer(stable, declared.version);
}

/** Whether the branch holds a version that should be released. */
export function isReleaseDue(record: WorkloadRecord): boolean {
  return isBehindBranch(record) && !quarantineOf(record);
}

export function failedVersionsWith(record: WorkloadRecord, version: Version, ending: ReleaseEnding): FailedVersion[] {
  const { reason, atMs, refused, sympathy } = ending;
  const before = record.rejected.find(({ id }) => id === version.id);
  const rejection: FailedVersion = {
    id: version.id,
    name: versionNameOf(version),
    reason,
    failures: (before?.failures ?? 0) + (refused || sympathy ? 0 : 1),
    atMs,
    held: record.declared.version.id === version.id,
    refused,
    sympathy,
    undone: version.id === record.stable.id,
  };
  return [rejection, ...record.rejected.filter((other) => other !== before)].slice(0, MAX_FAILED_VERSIONS);
}

/** The record with the branch's version given one more release. */
export function clearQuarantine(record: WorkloadRecord, nowMs: number): WorkloadRecord {
  const { declared } = record;
  const rejected = record.rejected.map((one) =>
    one.id === declared.version.id ? { ...one, held: false, failures: Math.min(one.failures, MAX_FAILURES - 1) } : one,
  );
  return { ...record, rejected, debt: undefined, declared: { ...declared, sinceMs: nowMs } };
}
