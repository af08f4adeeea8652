// From a commit to each workload's next record.
import { deepEqual } from "../../../base/digest.ts";
import { type KubeObject, keyOf } from "../../../base/object.ts";
import { mapConcurrently } from "../../../base/parallel.ts";
import { withSpec } from "../../../base/pod-template.ts";
import { workloadId } from "../../../base/workload-id.ts";
import { ClusterError } from "../../../cluster/port.ts";
import { applySpec, type SpecChange } from "../../machine/apply-spec.ts";
import { findPeers } from "../../machine/group.ts";
import { findByKey } from "../../model/config.ts";
import { isReleaseDue } from "../../model/quarantine.ts";
import type { ManagedObjects, Release, WorkloadRecord, WorkloadSpec } from "../../model/record.ts";
import type { Version } from "../../model/version.ts";
import { activeRelease } from "../../objects/overlay.ts";
import { dryRun } from "../calls/preflight.ts";
import type { ReconcilerContext } from "../context.ts";
import type { RevisionToAccept } from "../port.ts";
import { describeWriteError } from "../write-errors.ts";
import { adoptWorkload, type VersionHistory } from "./adopt.ts";
import { RevisionIndex } from "./revision-index.ts";

/** A new record, or a change to the one that exists. */
export type RecordUpdate = { key: string } & ({ record: WorkloadRecord } | { change: SpecChange });

/** What one admission leaves for the next, so that it need look only at the workloads that a commit touches. */
export interface AcceptCache {
  index?: RevisionIndex;
}

function versionHistoryOf(
  context: ReconcilerContext,
  admission: RevisionToAccept,
  records: ReadonlyMap<string, WorkloadRecord>,
  index: RevisionIndex,
): VersionHistory {
  const catalogues = new Map<string, Promise<RevisionIndex | undefined>>([
    [admission.revision, Promise.resolve(index)],
  ]);
  const read = async (revision: string): Promise<RevisionIndex | undefined> => {
    const source = await context.history.sourceAt(revision, context.signal);
    return source && new RevisionIndex(source, context.key);
  };
  let held: Map<string, KubeObject> | undefined;
  return {
    index,
    previous: admission.previous,
    async versionAt(key, revision): Promise<Version | undefined> {
      if (!revision) return undefined;
      if (!catalogues.has(revision)) catalogues.set(revision, read(revision));
      return (await catalogues.get(revision))?.version(key, revision);
    },
    stableConfig(key) {
      const staying = [...records].filter(([workload]) => admission.source.policies.has(workload));
      held ??= new Map(staying.flatMap(([, { stable }]) => stable.config.map((config) => [keyOf(config), config])));
      return index.lookup(key) && held.get(key);
    },
  };
}

/** The declaration, with the commit that brought its version, and what the commits asked for it. */
async function withOriginCommit(
  declared: WorkloadSpec,
  admission: RevisionToAccept,
  past: VersionHistory,
  known: boolean,
): Promise<WorkloadSpec> {
  const { workload, version } = declared;
  if (version.revision) return declared;
  let { revision } = admission;
  for (const earlier of known ? (admission.between ?? []) : []) {
    if ((await past.versionAt(keyOf(workload), earlier))?.id !== version.id) break;
    revision = earlier;
  }
  const asked = admission.requested(workloadId(workload));
  // Leave to skip the stages is for the version that its commit holds, not for a later one that came in the same poll.
  const stale =
    asked?.strategy === "rollout" && (await past.versionAt(keyOf(workload), asked.revision))?.id !== version.id;
  const requested = (stale ? undefined : asked?.strategy) ?? declared.requested;
  return { ...declared, version: { ...version, revision }, requested };
}

/** An edit that the API server refuses would block every write of the release, its rollback too, so it is left out. */
async function withoutRejectedEdits(
  context: ReconcilerContext,
  record: WorkloadRecord,
  release: Release,
  declared: WorkloadSpec,
): Promise<ManagedObjects> {
  const { template, selector } = record.stable;
  const frame = (workload: KubeObject): KubeObject => withSpec(workload, { template, selector });
  const vet = async (
    object: KubeObject,
    before: KubeObject | undefined,
    as = (one: KubeObject): KubeObject => one,
  ): Promise<KubeObject[]> => {
    if (before && deepEqual(as(object), as(before))) return [object];
    const refusal = await dryRun(context, as(object));
    if (!(refusal instanceof ClusterError)) return [object];
    context.log.warn(
      { workload: workloadId(release.workload) },
      `an edit waits for the release to end: ${describeWriteError(refusal, declared, object)}`,
    );
    return before ? [before] : [];
  };
  const vetAll = async (objects: KubeObject[], before: KubeObject[]): Promise<KubeObject[]> =>
    (await Promise.all(objects.map((object) => vet(object, findByKey(before, keyOf(object)))))).flat();
  const [[workload = release.workload], services, routes] = await Promise.all([
    vet(declared.workload, release.workload, frame),
    vetAll(declared.services, release.services),
    vetAll(declared.routes, release.routes),
  ]);
  return { workload, services, routes };
}

/** A member that kept to an old version while its peers moved on could wait for them for ever, and they for it. */
function withPeers(
  declared: WorkloadSpec,
  peers: string[],
  recordOf: (key: string) => WorkloadRecord | undefined,
): WorkloadSpec {
  const supersedes = peers.some((peer) => recordOf(peer)?.declared.policy.onNewVersion === "supersede");
  return {
    ...declared,
    peers,
    policy: supersedes ? { ...declared.policy, onNewVersion: "supersede" } : declared.policy,
  };
}

/** A workload with nothing to do keeps the peers of its last release, since dropping them would be a write at rest. */
function peersToKeep(record: WorkloadRecord | undefined, found: string[]): string[] {
  if (!record || record.release || isReleaseDue(record)) return found;
  const { peers } = record.declared;
  return found.every((peer) => peers.includes(peer)) ? peers : found;
}

/** Reads, and writes nothing. `records` is by `keyOf`. */
export async function planRecordUpdates(
  context: ReconcilerContext,
  admission: RevisionToAccept,
  records: ReadonlyMap<string, WorkloadRecord>,
  last: AcceptCache = {},
): Promise<RecordUpdate[]> {
  const { source, previous } = admission;
  const isUnused = source.policies.size + records.size === 0;
  last.index = isUnused ? undefined : new RevisionIndex(source, context.key, last.index);
  const { index } = last;
  if (!index) return [];
  const past = versionHistoryOf(context, admission, records, index);
  const nowMs = context.clock.now();
  const one = async (key: string): Promise<RecordUpdate> => {
    const [record, policy, workload] = [records.get(key), source.policies.get(key), past.index.lookup(key)];
    if (record && !(policy && workload))
      return { key, change: { spec: { ...record.declared, leaving: true, gone: !workload }, nowMs } };
    if (!policy || !workload) throw new Error(`${key} has a policy, but is not in the commit`);
    // A workload that was without a policy for a while may have been applied since, so its old stable is no guide.
    const known = record?.declared.leaving && !record.release ? undefined : record;
    const spec = await withOriginCommit(
      past.index.specFor(workload, policy, nowMs, known),
      admission,
      past,
      known !== undefined,
    );
    if (!known) return { key, record: await adoptWorkload(context, spec, past) };
    const release = activeRelease(known);
    const accepted = release && (await withoutRejectedEdits(context, known, release, spec));
    return { key, change: { spec, accepted, previous, nowMs } };
  };
  const keys = [...records.keys(), ...[...source.policies.keys()].filter((key) => !records.has(key))];
  const touched = keys.filter((key) => !index.isUnchanged(key, records.get(key), source.policies.get(key)));
  const admitted = await mapConcurrently(touched, one);

  const drafts = new Map(
    admitted.flatMap((item): [string, WorkloadRecord][] => {
      const before = records.get(item.key);
      return "record" in item ? [[item.key, item.record]] : before ? [[item.key, applySpec(before, item.change)]] : [];
    }),
  );
  const peers = findPeers(drafts.values());
  return admitted.flatMap((item): RecordUpdate[] => {
    const { key } = item;
    const own = peersToKeep(drafts.get(key), peers.get(key) ?? []);
    const join = (declared: WorkloadSpec): WorkloadSpec =>
      withPeers(declared, own, (peer) => drafts.get(peer) ?? records.get(peer));
    if ("record" in item) {
      const declared = join(item.record.declared);
      const idle = !peers.has(key) && item.record.stable.id === declared.version.id && !item.record.release;
      return [
        {
          key,
          record: { ...item.record, declared: idle ? { ...declared, routes: [], unroutable: undefined } : declared },
        },
      ];
    }
    const [record, policy] = [records.get(key), source.policies.get(key)];
    const unchanged = drafts.get(key) === record && deepEqual(item.change.spec.peers, own);
    if (unchanged && record && policy) index.markUnchanged(key, record, policy, item.change.spec);
    return unchanged ? [] : [{ key, change: { ...item.change, spec: join(item.change.spec) } }];
  });
}
