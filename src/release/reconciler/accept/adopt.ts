// A workload that has no record: what is stable, given what runs and what git remembers.
import { randomBytes } from "node:crypto";
import { deepEqual } from "../../../base/digest.ts";
import { type KubeObject, keyOf, refOf, VERSION_LABEL } from "../../../base/object.ts";
import { imagesOf, type PodTemplate, RESTART_ANNOTATION, templateOf, withSpec } from "../../../base/pod-template.ts";
import { workloadId } from "../../../base/workload-id.ts";
import { ClusterError } from "../../../cluster/port.ts";
import { newRecord } from "../../machine/apply-spec.ts";
import { type OrphanedRelease, startRecovery } from "../../machine/recovery.ts";
import { sameContent, withContent } from "../../model/config.ts";
import type { FailedVersion, PendingRevert, WorkloadRecord, WorkloadSpec } from "../../model/record.ts";
import type { WorkloadStatus } from "../../model/report.ts";
import { isService, withoutPin } from "../../model/services.ts";
import { type Version, versionOf, versionsDiffer } from "../../model/version.ts";
import { namespacedName, versionLabel } from "../../model/wording.ts";
import { withoutCopies, workloadTag } from "../../objects/canary-objects.ts";
import { RELEASE_ANNOTATION } from "../../objects/overlay.ts";
import { findOwnedObjects } from "../apply/owned-objects.ts";
import { dryRun } from "../calls/preflight.ts";
import type { ReconcilerContext } from "../context.ts";
import type { RevisionIndex } from "./revision-index.ts";
import { withoutDefaults } from "./strip-defaults.ts";

/** Annotations that other field managers put on a template, which would go stale if Belay took them over. */
const RESTART_ANNOTATIONS = [RESTART_ANNOTATION, "kubectl.kubernetes.io/restartedAt"];

export interface VersionHistory {
  index: RevisionIndex;
  previous?: string;
  /** A workload's version at another commit of the watched branch. */
  versionAt(key: string, revision: string | undefined): Promise<Version | undefined>;
  /** The content that other workloads' stable versions hold a ConfigMap or Secret to. */
  stableConfig(key: string): KubeObject | undefined;
}

const getAll = ({ cluster, signal }: ReconcilerContext, objects: KubeObject[]): Promise<(KubeObject | undefined)[]> =>
  Promise.all(objects.map((object) => cluster.get(refOf(object), { signal })));

/** Whether applying this version would leave the pods as they are. Only the API server knows its own defaults. */
async function isRunning(
  context: ReconcilerContext,
  { workload }: WorkloadSpec,
  live: KubeObject,
  version: Version,
): Promise<boolean> {
  if (live.metadata.labels?.[VERSION_LABEL] === version.id) return true;
  const config = await getAll(context, version.config);
  if (version.config.some((object, index) => !sameContent(object, config[index] ?? object))) return false;
  const applied = await dryRun(context, withSpec(workload, { template: version.template, selector: version.selector }));
  return !(applied instanceof ClusterError) && deepEqual(templateOf(applied), templateOf(live));
}

const isStaged = ({ metadata }: KubeObject): boolean => metadata.annotations?.[RELEASE_ANNOTATION] === "staged";

function specOnly({ apiVersion, kind, metadata: { name, namespace }, spec }: KubeObject): KubeObject {
  return { apiVersion, kind, metadata: { name, namespace }, spec };
}

/** What runs, where no commit is known to hold it. */
async function versionFromCluster(
  context: ReconcilerContext,
  declared: WorkloadSpec,
  live: KubeObject,
  past: VersionHistory,
): Promise<Version> {
  const { workload, services } = declared;
  const tried = await dryRun(context, workload);
  const stored = tried instanceof ClusterError ? undefined : templateOf(tried);
  const running = isStaged(live) ? withoutCopies(templateOf(live), declared.version.config) : templateOf(live);
  const { metadata, ...template } = withoutDefaults(running, templateOf(workload), stored) as PodTemplate;
  const annotations = Object.entries(metadata?.annotations ?? {}).filter(([key]) => !RESTART_ANNOTATIONS.includes(key));
  const own = {
    labels: metadata?.labels,
    ...(annotations.length > 0 && { annotations: Object.fromEntries(annotations) }),
  };
  const found = withSpec(live, { template: { ...template, metadata: own } });
  const { config } = versionOf(found, past.index.lookup, context.key);
  const [liveConfig, liveServices] = await Promise.all([getAll(context, config), getAll(context, services)]);
  const held = new Map(
    config.map((object, index) => [keyOf(object), withContent(object, liveConfig[index] ?? object)]),
  );
  const known = liveServices.flatMap((service) => (service ? [withoutPin(specOnly(service))] : []));
  return versionOf(found, (key) => held.get(key) ?? past.index.lookup(key), context.key, known);
}

async function findStable(
  context: ReconcilerContext,
  declared: WorkloadSpec,
  live: KubeObject | undefined,
  promoted: Version | undefined,
  past: VersionHistory,
): Promise<Version> {
  const { workload, version: wanted } = declared;
  if (!live) {
    // A first deployment that shares config with a release under way starts on the old content, and joins it.
    const held = versionOf(
      workload,
      (key) => past.stableConfig(key) ?? past.index.lookup(key),
      context.key,
      wanted.services,
    );
    return promoted ?? (versionsDiffer(held, wanted) ? { ...held, revision: past.previous } : wanted);
  }
  const staged = isStaged(live);
  if (promoted && (staged || (await isRunning(context, declared, live, promoted)))) return promoted;
  if (!staged && (await isRunning(context, declared, live, wanted))) return wanted;
  const previous = await past.versionAt(keyOf(workload), past.previous);
  return previous && (await isRunning(context, declared, live, previous))
    ? previous
    : versionFromCluster(context, declared, live, past);
}

/** The quarantine, as far as it still matters: the branch's own version, and any that only `retry` may release. */
async function quarantineFromStatus(
  { workload, version }: WorkloadSpec,
  status: WorkloadStatus,
  past: VersionHistory,
): Promise<FailedVersion[]> {
  const rejections: FailedVersion[] = [];
  for (const { revision, images, failures, reason } of status.rejected) {
    const id =
      failures > 1 || deepEqual(images, imagesOf(version.template))
        ? (await past.versionAt(keyOf(workload), revision))?.id
        : undefined;
    const held = id === version.id && status.phase === "quarantined" && status.revert?.result !== "reverted";
    if (id) rejections.push({ id, name: { revision, images }, reason, failures, atMs: 0, held });
  }
  return rejections;
}

/** A revert that the lost record still owed. */
function pendingRevertFromStatus(
  { declared, stable, rejected }: WorkloadRecord,
  { revert, last }: WorkloadStatus,
): PendingRevert | undefined {
  const { version, policy, workload } = declared;
  const failed = rejected.find(({ held }) => held);
  if (!failed?.name.revision || !last || !revert) return undefined;
  return {
    release: last.release,
    id: failed.id,
    revision: failed.name.revision,
    brought: version.config.map(keyOf).filter((key) => !stable.config.some((kept) => keyOf(kept) === key)),
    mode: policy.onFailure === "pull-request" ? "pull-request" : "revert",
    subject: `${namespacedName(workload)}: revert ${versionLabel(version, stable)} to ${versionLabel(stable, version)}`,
    body: failed.reason,
    outcome: revert.result === "pending" ? undefined : revert,
  };
}

async function findOrphanedRelease(
  context: ReconcilerContext,
  declared: WorkloadSpec,
  workload: KubeObject,
): Promise<OrphanedRelease> {
  const { cluster, instance, signal } = context;
  const search = { instance, namespace: workload.metadata.namespace, tag: workloadTag(workload), signal };
  const [own, services] = await Promise.all([
    findOwnedObjects(cluster, { ...search, routerKinds: [] }),
    getAll(context, declared.services),
  ]);
  return {
    workload,
    canary: own.find(({ kind }) => kind === workload.kind),
    services: services.filter((service) => service !== undefined),
    hasCanaryService: own.some(isService),
  };
}

export async function adoptWorkload(
  context: ReconcilerContext,
  declared: WorkloadSpec,
  past: VersionHistory,
): Promise<WorkloadRecord> {
  const { cluster, clock, history, signal } = context;
  const ref = refOf(declared.workload);
  const key = keyOf(declared.workload);
  const [live, status] = await Promise.all([
    cluster.get(ref, { signal }),
    history.status(workloadId(declared.workload), signal),
  ]);
  const promoted = await past.versionAt(key, status?.stable.revision);
  const found = await findStable(context, declared, live, promoted, past);
  const promotedMs = (found === promoted && Date.parse(status?.stable.promotedAt ?? "")) || clock.now();
  // The branch's own copy brings the Services and config as they are declared now.
  const stable = versionsDiffer(found, declared.version) ? found : { ...declared.version, revision: found.revision };
  const rejected = status ? await quarantineFromStatus(declared, status, past) : [];
  const fresh = newRecord(randomBytes(4).toString("hex"), declared, { ...stable, promotedMs }, rejected);
  const record = status ? { ...fresh, last: status.last, debt: pendingRevertFromStatus(fresh, status) } : fresh;
  if (!live?.metadata.annotations?.[RELEASE_ANNOTATION]) return record;
  return startRecovery(record, await findOrphanedRelease(context, declared, live), clock.now());
}
