// A version that has failed is quarantined: it is not released again merely because the branch still holds it.

import type { ReleaseEnding } from "./phase.ts";
import type { FailedVersion, WorkloadRecord } from "./record.ts";
import { type Version, versionNameOf, versionsDiffer } from "./version.ts";

const MAX_FAILED_VERSIONS = 10;
/** After this many failures, committing a version again no longer releases it, so an image bot cannot loop. */
const MAX_FAILURES = 2;

/** The failure that keeps the branch's version from being released, if there is one. */
export function quarantineOf({ failedVersions, spec }: WorkloadRecord): FailedVersion | undefined {
  return failedVersions.find(
    ({ id, stillOnBranch, failures }) => id === spec.version.id && (stillOnBranch || failures >= MAX_FAILURES),
  );
}

/** Whether the branch holds a version other than stable. */
export function isBehindBranch({ stable, spec }: WorkloadRecord): boolean {
  return !spec.unmanaged && versionsDiffer(stable, spec.version);
}

/** Whether the branch holds a version that should be released. */
export function isReleaseDue(record: WorkloadRecord): boolean {
  return isBehindBranch(record) && !quarantineOf(record);
}

/** The record's failed versions, with this one first. Only a failure that is the version's own fault is counted. */
export function failedVersionsWith(record: WorkloadRecord, version: Version, ending: ReleaseEnding): FailedVersion[] {
  const { reason, atMs, neverRan, failedByPeer } = ending;
  const before = record.failedVersions.find(({ id }) => id === version.id);
  const failed: FailedVersion = {
    id: version.id,
    name: versionNameOf(version),
    reason,
    failures: (before?.failures ?? 0) + (neverRan || failedByPeer ? 0 : 1),
    atMs,
    stillOnBranch: record.spec.version.id === version.id,
    neverRan,
    failedByPeer,
    wasPromoted: version.id === record.stable.id,
  };
  return [failed, ...record.failedVersions.filter((other) => other !== before)].slice(0, MAX_FAILED_VERSIONS);
}

/** Gives the branch's version one more release, and drops its pending revert. */
export function clearQuarantine(record: WorkloadRecord, nowMs: number): WorkloadRecord {
  const { spec } = record;
  const failedVersions = record.failedVersions.map((failed) =>
    failed.id === spec.version.id
      ? { ...failed, stillOnBranch: false, failures: Math.min(failed.failures, MAX_FAILURES - 1) }
      : failed,
  );
  return { ...record, failedVersions, pendingRevert: undefined, spec: { ...spec, acceptedMs: nowMs } };
}
