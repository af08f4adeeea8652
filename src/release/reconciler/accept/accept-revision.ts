// Works out how a new commit changes each workload's record. It only reads; save-updates.ts writes the result.
import { deepEqual } from "../../../base/digest.ts";
import { describeRef, type KubeObject, keyOf, refOf } from "../../../base/object.ts";
import { mapConcurrently } from "../../../base/parallel.ts";
import { withSpec } from "../../../base/pod-template.ts";
import { Problem } from "../../../base/problem.ts";
import { workloadId } from "../../../base/workload-id.ts";
import { ClusterError } from "../../../cluster/port.ts";
import type { Source } from "../../../source/port.ts";
import type { SyncNote } from "../../../sync/report.ts";
import { newRecord, type SpecChange } from "../../machine/apply-spec.ts";
import { findPeers } from "../../machine/group.ts";
import { findByKey } from "../../model/config.ts";
import { isReleaseDue } from "../../model/quarantine.ts";
import type { ManagedObjects, WorkloadRecord, WorkloadSpec } from "../../model/record.ts";
import type { Release } from "../../model/release.ts";
import type { Version } from "../../model/version.ts";
import { activeRelease } from "../../objects/overlay.ts";
import { dryRun } from "../calls/preflight.ts";
import type { ReconcilerContext } from "../context.ts";
import type { RevisionToAccept } from "../port.ts";
import { describeWriteError, isWebhookDown } from "../write-errors.ts";
import { adoptWorkload, type VersionHistory } from "./adopt.ts";
import { applyChange, unmatchedPolicyOf } from "./policy-loss.ts";
import { replacesRejectedStable } from "./rejected-stable.ts";
import { RevisionIndex } from "./revision-index.ts";
import { WorkloadErrors } from "./workload-errors.ts";

/** A new record, or a change to the one that exists. */
export type RecordUpdate = { key: string } & ({ record: WorkloadRecord } | { change: SpecChange });

/** Carried from one commit to the next, so that only the workloads that a commit touches are looked at. */
export interface AcceptCache {
  index?: RevisionIndex;
  errors?: WorkloadErrors;
}

export interface AcceptPlan {
  updates: RecordUpdate[];
  /** The error of each workload that gets no update because of a fault of its own, by `keyOf`. */
  failures: Map<string, unknown>;
  /** The edits that each running release leaves out, by the release's id. */
  rejectedEdits: Map<string, SyncNote[]>;
}

function versionHistoryOf(
  context: ReconcilerContext,
  commit: RevisionToAccept,
  records: ReadonlyMap<string, WorkloadRecord>,
  index: RevisionIndex,
): VersionHistory {
  const indexes = new Map<string, Promise<RevisionIndex | undefined>>([[commit.revision, Promise.resolve(index)]]);
  const read = async (revision: string): Promise<RevisionIndex | undefined> => {
    const source = await context.history.sourceAt(revision, context.signal);
    return source && new RevisionIndex(source, context.key);
  };
  let stableConfigs: Map<string, KubeObject> | undefined;
  return {
    index,
    previous: commit.previous,
    async versionAt(key, revision): Promise<Version | undefined> {
      if (!revision) return undefined;
      if (!indexes.has(revision)) indexes.set(revision, read(revision));
      return (await indexes.get(revision))?.version(key, revision);
    },
    stableConfig(key) {
      const managed = [...records].filter(([workload]) => commit.source.policies.has(workload));
      stableConfigs ??= new Map(
        managed.flatMap(([, { stable }]) => stable.config.map((config) => [keyOf(config), config])),
      );
      return index.lookup(key) && stableConfigs.get(key);
    },
  };
}

/** Adds to the spec the commit that brought its version, and the strategy that a commit's trailer asked for. */
async function withOriginCommit(
  spec: WorkloadSpec,
  commit: RevisionToAccept,
  history: VersionHistory,
  known: boolean,
): Promise<WorkloadSpec> {
  const { workload, version } = spec;
  if (version.revision) return spec;
  let { revision } = commit;
  for (const earlier of known ? (commit.between ?? []) : []) {
    if ((await history.versionAt(keyOf(workload), earlier))?.id !== version.id) break;
    revision = earlier;
  }
  const trailer = commit.requested(workloadId(workload));
  // A trailer that skips the stages applies to its own commit's version, not to a later one from the same poll.
  const stale =
    trailer?.strategy === "rollout" && (await history.versionAt(keyOf(workload), trailer.revision))?.id !== version.id;
  const requestedStrategy = (stale ? undefined : trailer?.strategy) ?? spec.requestedStrategy;
  return { ...spec, version: { ...version, revision }, requestedStrategy };
}

/** Leaves out edits that the API server rejects, which would block every write of the release, its rollback too. */
async function withoutRejectedEdits(
  context: ReconcilerContext,
  record: WorkloadRecord,
  release: Release,
  spec: WorkloadSpec,
): Promise<{ accepted: ManagedObjects; rejected: SyncNote[] }> {
  const rejected: SyncNote[] = [];
  const { template, selector } = record.stable;
  const withStablePods = (workload: KubeObject): KubeObject => withSpec(workload, { template, selector });
  const ifAccepted = async (
    object: KubeObject,
    before: KubeObject | undefined,
    as = (one: KubeObject): KubeObject => one,
  ): Promise<KubeObject[]> => {
    if (before && deepEqual(as(object), as(before))) return [object];
    const result = await dryRun(context, as(object)).catch((error: unknown) => {
      if (isWebhookDown(error)) return error;
      throw error;
    });
    if (!(result instanceof ClusterError)) return [object];
    const reason = `an edit waits for the release to end: ${describeWriteError(result, spec, object)}`;
    context.log.warn({ workload: workloadId(release.workload) }, reason);
    rejected.push({ object: describeRef(refOf(object)), reason });
    return before ? [before] : [];
  };
  const eachIfAccepted = async (objects: KubeObject[], before: KubeObject[]): Promise<KubeObject[]> =>
    (await Promise.all(objects.map((object) => ifAccepted(object, findByKey(before, keyOf(object)))))).flat();
  const [[workload = release.workload], services, routes] = await Promise.all([
    ifAccepted(spec.workload, release.workload, withStablePods),
    eachIfAccepted(spec.services, release.services),
    eachIfAccepted(spec.routes, release.routes),
  ]);
  return { accepted: { workload, services, routes }, rejected };
}

/** If one member of a group supersedes, all must: one that stayed on an old version would deadlock with the rest. */
function withPeers(
  spec: WorkloadSpec,
  peers: string[],
  recordOf: (key: string) => WorkloadRecord | undefined,
): WorkloadSpec {
  const supersedes = peers.some((peer) => recordOf(peer)?.spec.policy.onNewVersion === "supersede");
  return {
    ...spec,
    peers,
    policy: supersedes ? { ...spec.policy, onNewVersion: "supersede" } : spec.policy,
  };
}

/** A workload with nothing to do keeps the peers of its last release, since dropping them would be a write at rest. */
function peersToKeep(record: WorkloadRecord | undefined, found: string[]): string[] {
  if (!record || record.release || isReleaseDue(record)) return found;
  const { peers } = record.spec;
  return found.every((peer) => peers.includes(peer)) ? peers : found;
}

/** `records` and `skipped` are by the workload's `keyOf`. A skipped workload gets no record. */
export async function planRecordUpdates(
  context: ReconcilerContext,
  commit: RevisionToAccept,
  records: ReadonlyMap<string, WorkloadRecord>,
  cache: AcceptCache = {},
  skipped: ReadonlySet<string> = new Set(),
): Promise<AcceptPlan> {
  const { source, previous } = commit;
  const [failures, rejectedEdits] = [new Map<string, unknown>(), new Map<string, SyncNote[]>()];
  const isUnused = source.policies.size + records.size === 0;
  cache.index = isUnused ? undefined : new RevisionIndex(source, context.key, cache.index);
  const { index } = cache;
  if (!index) return { updates: [], failures, rejectedEdits };
  const history = versionHistoryOf(context, commit, records, index);
  const nowMs = context.clock.now();
  const planUpdate = async (key: string): Promise<RecordUpdate> => {
    const [record, matched, workload] = [records.get(key), source.policies.get(key), history.index.lookup(key)];
    const policy = matched ?? (record && unmatchedPolicyOf(record, source, index));
    if (record && !(policy && workload))
      return { key, change: { spec: { ...record.spec, unmanaged: true, removedFromGit: !workload }, nowMs } };
    if (!policy || !workload) throw new Error(`${key} has a policy, but is not in the commit`);
    // A workload that had no policy for a while may have been applied since, so its recorded stable may be wrong.
    const known = record?.spec.unmanaged && !record.release ? undefined : record;
    const spec = await withOriginCommit(
      { ...history.index.specFor(workload, policy, nowMs, known), ...(!matched && { policyUnmatched: true }) },
      commit,
      history,
      known !== undefined,
    );
    if (!known) return { key, record: await adoptWorkload(context, spec, history) };
    if (matched && (await replacesRejectedStable(context, known, spec)))
      return { key, record: newRecord(known.stream, spec, { ...spec.version, promotedMs: nowMs }) };
    const release = activeRelease(known);
    const edits = release && (await withoutRejectedEdits(context, known, release, spec));
    if (release && edits) rejectedEdits.set(release.id, edits.rejected);
    return { key, change: { spec, accepted: edits?.accepted, previous, nowMs } };
  };
  cache.errors ??= new WorkloadErrors();
  const { errors } = cache;
  const firstFailedUnit = [...(source.units?.values() ?? [])].find(({ failure }) => failure);
  const tryPlanUpdate = async (key: string): Promise<RecordUpdate[]> => {
    const known = records.get(key)?.spec.policy.name;
    // With its own policy missing, a less specific one may select the workload, and release it with fewer checks.
    const lacksPolicy =
      known !== undefined && (!source.policies.has(key) || source.policyDocuments?.has(known) === false);
    const failedUnit = lacksPolicy ? firstFailedUnit : undefined;
    // Its manifest or its policy may be in that unit. Without a manifest, the sync has nothing to apply either.
    if (failedUnit && !records.get(key)?.spec.unmanaged) {
      if (index.lookup(key))
        failures.set(key, new Problem(`its policy may be in ${failedUnit.id}, which cannot be read.`));
      return [];
    }
    try {
      const update = await planUpdate(key);
      errors.forget(key);
      return [update];
    } catch (error) {
      if (!errors.isOwnFault(key, error)) throw error;
      failures.set(key, error);
      return [];
    }
  };
  const keys = [
    ...records.keys(),
    ...[...source.policies.keys()].filter((key) => !records.has(key) && !skipped.has(key)),
  ];
  const touched = keys.filter((key) => !index.isUnchanged(key, records.get(key), source.policies.get(key)));
  const updates = (await mapConcurrently(touched, tryPlanUpdate)).flat();
  return { updates: withGroups(updates, records, source, index), failures, rejectedEdits };
}

/** Gives each update's spec its peers, and drops the updates that then change nothing. */
function withGroups(
  updates: readonly RecordUpdate[],
  records: ReadonlyMap<string, WorkloadRecord>,
  source: Source,
  index: RevisionIndex,
): RecordUpdate[] {
  const drafts = new Map(
    updates.flatMap((update): [string, WorkloadRecord][] => {
      const before = records.get(update.key);
      return "record" in update
        ? [[update.key, update.record]]
        : before
          ? [[update.key, applyChange(before, update.change)]]
          : [];
    }),
  );
  const peers = findPeers(drafts.values());
  return updates.flatMap((update): RecordUpdate[] => {
    const { key } = update;
    const own = peersToKeep(drafts.get(key), peers.get(key) ?? []);
    const inGroup = (spec: WorkloadSpec): WorkloadSpec =>
      withPeers(spec, own, (peer) => drafts.get(peer) ?? records.get(peer));
    if ("record" in update) {
      const spec = inGroup(update.record.spec);
      const idle = !peers.has(key) && update.record.stable.id === spec.version.id && !update.record.release;
      return [
        {
          key,
          record: {
            ...update.record,
            spec: idle ? { ...spec, routes: [], routeError: undefined, budgets: undefined } : spec,
          },
        },
      ];
    }
    const [record, policy] = [records.get(key), source.policies.get(key)];
    const unchanged = drafts.get(key) === record && deepEqual(update.change.spec.peers, own);
    if (unchanged && record && policy) index.markUnchanged(key, record, policy, update.change.spec);
    return unchanged ? [] : [{ key, change: { ...update.change, spec: inGroup(update.change.spec) } }];
  });
}
