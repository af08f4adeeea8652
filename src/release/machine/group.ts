// Workloads that share a group, or changed config, pass and fail together.
import { keyOf } from "../../base/object.ts";
import { workloadId } from "../../base/workload-id.ts";
import { findByKey, sameContent } from "../model/config.ts";
import type { PeerState } from "../model/observed.ts";
import { isBehindBranch, isReleaseDue, quarantineOf } from "../model/quarantine.ts";
import type { FailedVersion, WorkloadRecord } from "../model/record.ts";
import { changedConfig } from "../model/version.ts";
import { MILESTONES } from "./gates.ts";

/** What ties a workload to others, while it has anything to release. */
function groupKeysOf(record: WorkloadRecord): string[] {
  const { declared, stable, release } = record;
  if (!release && !isBehindBranch(record)) return [];
  const versions = release ? [declared.version, release.version] : [declared.version];
  const config = versions.flatMap((version) => changedConfig(stable, version).map(keyOf));
  // After promotion nothing differs from stable any more, but the peers of a probation still fail with it.
  const earlier =
    release?.phase === "probation" && record.earlier[0] ? changedConfig(record.earlier[0], stable).map(keyOf) : [];
  return [...config, ...earlier, ...(declared.policy.group ? [`group ${declared.policy.group}`] : [])];
}

/** The peers of each workload that has any, by `keyOf`. Ties are transitive. */
export function findPeers(records: Iterable<WorkloadRecord>): Map<string, string[]> {
  const groups = new Map<string, Set<string>>();
  const workloads = new Set<string>();
  for (const record of records) {
    const key = keyOf(record.declared.workload);
    const ties = groupKeysOf(record);
    if (ties.length === 0) continue;
    workloads.add(key);
    const touched = new Set(ties.flatMap((tie) => groups.get(tie) ?? []));
    const group = new Set([key, ...ties, ...[...touched].flatMap((members) => [...members])]);
    for (const member of group) groups.set(member, group);
  }
  const peersOf = (key: string): string[] =>
    [...(groups.get(key) ?? [])].filter((other) => other !== key && workloads.has(other));
  return new Map([...workloads].map((key) => [key, peersOf(key).sort()]));
}

function failureOf(record: WorkloadRecord): Pick<FailedVersion, "reason" | "atMs" | "sympathy" | "undone"> | undefined {
  const { release } = record;
  if (!release) return isBehindBranch(record) ? quarantineOf(record) : undefined;
  if (release.undoing) return { ...release.undoing, undone: true };
  return release.ending?.result === "superseded" ? undefined : release.ending;
}

function milestoneOf(record: WorkloadRecord, peer: WorkloadRecord): number {
  const { release } = peer;
  if (!release || release.ending || release.phase === "probation")
    return isReleaseDue(peer) ? 0 : Number.POSITIVE_INFINITY;
  const disputed = record.release ? changedConfig(release.version, record.release.version) : [];
  if (disputed.length === 0) return release.milestone;
  // One of them is finishing a version from before the config changed. It goes first, and the one that would change
  // the config waits until the other's next release has tested it.
  const changes = disputed.some(
    (config) => !sameContent(findByKey(record.stable.config, keyOf(config)) ?? config, config),
  );
  return changes ? 0 : Number.POSITIVE_INFINITY;
}

/** Whether the peer's part in this release is over. What it does next neither holds the release nor fails it. */
function hasMovedOn({ release }: WorkloadRecord, peer: WorkloadRecord): boolean {
  if (!release || release.ending || release.milestone < MILESTONES.stableUpdated) return false;
  return release.phase === "probation" || peer.stable.promotedMs > (release.stageLiveMs ?? release.startedMs);
}

/** How `peer` looks to `record`. */
export function peerStateOf(record: WorkloadRecord, peer: WorkloadRecord): PeerState {
  const workload = workloadId(peer.declared.workload);
  const failure = failureOf(peer);
  if (hasMovedOn(record, peer) && !failure?.undone) return { workload, milestone: Number.POSITIVE_INFINITY };
  if (!failure) {
    return {
      workload,
      milestone: milestoneOf(record, peer),
      dueSinceMs: isReleaseDue(peer) ? peer.declared.sinceMs : undefined,
    };
  }
  if (failure.sympathy) return { workload, milestone: 0 };
  const together = failure.atMs >= record.declared.sinceMs;
  return { workload, milestone: 0, failure: together ? failure.reason : undefined, quarantined: !together };
}

/** Whether `peer` has yet to finish failing with `record`, and so to join its revert. */
export function isStillFailing(peer: WorkloadRecord, record: WorkloadRecord): boolean {
  if (peer.release && failureOf(peer)) return true;
  return (peer.release !== undefined || isReleaseDue(peer)) && peerStateOf(peer, record).failure !== undefined;
}

/**
 * For each workload at rest whose config another has taken back, and the branch has not, a sentence that says so.
 * Shared config has one content, so such a workload's next pod does not get what the branch says.
 */
export function describeHeldBackConfig(records: readonly WorkloadRecord[]): Map<WorkloadRecord, string> {
  const holders = new Map<string, string>();
  for (const { stable, declared } of records.filter((record) => !record.release && isBehindBranch(record))) {
    for (const config of changedConfig(declared.version, stable)) {
      const what = `${config.kind} ${config.metadata.name}`;
      const holder = workloadId(declared.workload);
      holders.set(keyOf(config), `Its ${what} is not as the branch has it, while ${holder} is held on an earlier one.`);
    }
  }
  const resting = holders.size > 0 ? records.filter((record) => !record.release && !isBehindBranch(record)) : [];
  return new Map(
    resting.flatMap((record) => {
      const notes = record.stable.config.flatMap((config) => holders.get(keyOf(config)) ?? []);
      return notes.length > 0 ? [[record, notes.join(" ")]] : [];
    }),
  );
}
