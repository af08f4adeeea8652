// A release keeps a changed ConfigMap or Secret on its old content until promotion, and may itself wait for a Job that
// needs the new content. So a Job that is created meanwhile reads a copy. The Job owns the copy, and Kubernetes deletes
// the two together. A copy needs its owner first, so the Job is created suspended, and resumed once its copies exist.
import { deepEqual } from "../../base/digest.ts";
import { type KubeObject, keyOf, refOf } from "../../base/object.ts";
import { withConfigNames } from "../../base/pod-references.ts";
import { specOf, templateOf, withSpec } from "../../base/pod-template.ts";
import { Problem } from "../../base/problem.ts";
import { ClusterError } from "../../cluster/port.ts";
import type { DeclaredObject } from "../../source/port.ts";
import { PATCH_MANAGER } from "../adoption.ts";
import type { SyncDeps } from "../context.ts";
import {
  AWAITS_CONFIG_ANNOTATION,
  awaitsConfig,
  configReadBy,
  copyNameOf,
  nameReadBy,
  withAwaitsConfig,
} from "../job-config-names.ts";
import { portableMetadataOf } from "../portable-metadata.ts";
import { foldStringData, isSecret } from "../request-body.ts";
import { dryRunApply } from "./dry-run.ts";
import { isDecrypted } from "./errors.ts";

const isRejection = (error: unknown): error is ClusterError => error instanceof ClusterError && !error.transient;

function contentOf(config: KubeObject): Record<string, unknown> {
  const { type, data, binaryData } = foldStringData(config);
  return { type, data, binaryData };
}

function isHeldBack({ overlay }: SyncDeps, { object }: DeclaredObject): boolean {
  const desired = overlay.desiredObject(object);
  // Even if the cluster has the commit's content, a rollback could replace it before the Job's pod has read it.
  return !desired || overlay.mayChange?.(keyOf(object)) === true || !deepEqual(contentOf(desired), contentOf(object));
}

function declaredConfigOf({ declared }: SyncDeps, job: KubeObject): DeclaredObject[] {
  return configReadBy(job).flatMap(({ key }) => declared(key) ?? []);
}

/** With no `owner`, this is a dry run. */
async function writeCopy(
  { store }: SyncDeps,
  config: DeclaredObject,
  { name, owner }: { name: string; owner?: KubeObject },
  signal: AbortSignal,
): Promise<void> {
  const { object } = config;
  const promoted = await dryRunApply(store, object, signal).catch((error: unknown) => {
    if (isRejection(error)) return object;
    throw error;
  });
  const ownerReferences = owner && [
    { apiVersion: owner.apiVersion, kind: owner.kind, name: owner.metadata.name, uid: owner.metadata.uid ?? "" },
  ];
  // A tool that collects config by label would find it twice, so labels are copied only if admission control wants them.
  let rejection = "";
  for (const extra of [{}, portableMetadataOf(promoted)]) {
    const metadata = { ...extra, name, namespace: object.metadata.namespace, ownerReferences };
    const copy = { apiVersion: object.apiVersion, kind: object.kind, metadata, ...contentOf(promoted) };
    try {
      await store.cluster.apply(copy, { dryRun: !owner, signal });
      return;
    } catch (error) {
      if (!isRejection(error)) throw error;
      rejection = isDecrypted(config) && !isSecret(object) ? `${error.status} ${error.reason}` : error.message;
    }
  }
  const what = `${object.kind} ${object.metadata.name}`;
  throw new Problem(`it needs a copy of ${what}, which a release holds back, and that copy is rejected: ${rejection}`, {
    remedy: `Allow the copy, or give the Job a ${object.kind} of its own.`,
  });
}

export interface JobConfigOptions {
  /** Differs for each Job of this name that is created. */
  run?: string;
  /** Picks more config that the cluster does not have as the commit declares it. */
  isOutdated?(config: DeclaredObject): boolean;
}

/** Returns the object as it must be created now. Only a Job that reads held-back config is changed. */
export async function withJobConfig(
  deps: SyncDeps,
  job: KubeObject,
  signal: AbortSignal,
  options: JobConfigOptions = {},
): Promise<KubeObject> {
  const held = declaredConfigOf(deps, job).filter((config) => isHeldBack(deps, config) || options.isOutdated?.(config));
  if (held.length === 0) return job;
  const run = [keyOf(job), options.run ?? deps.inventory.entries.get(keyOf(job))?.uid ?? ""];
  // A pod does not wait for optional config, so the Job must not be created unless its copies can be.
  for (const config of held)
    await writeCopy(deps, config, { name: copyNameOf(config.object.metadata.name, run) }, signal);
  const template = withConfigNames(templateOf(job), (kind, name) =>
    held.some(({ object }) => object.kind === kind && object.metadata.name === name)
      ? copyNameOf(name, run)
      : undefined,
  );
  return withAwaitsConfig(withSpec(job, { template }), specOf(job).suspend !== true);
}

/** Creates the copies that the stored Job names, and lets it start. Returns the Job as it is then stored. */
export async function completeJob(
  deps: SyncDeps,
  declared: KubeObject,
  stored: KubeObject,
  signal: AbortSignal,
): Promise<KubeObject> {
  for (const config of declaredConfigOf(deps, declared)) {
    const ref = refOf(config.object);
    const name = nameReadBy(stored, ref.kind, ref.name) ?? ref.name;
    if (name === ref.name) continue;
    const live = await deps.store.cluster.get({ ...ref, name }, { signal });
    if (!live?.metadata.ownerReferences?.some(({ uid }) => uid === stored.metadata.uid))
      await writeCopy(deps, config, { name, owner: stored }, signal);
  }
  if (!awaitsConfig(stored)) return stored;
  const metadata = { uid: stored.metadata.uid, annotations: { [AWAITS_CONFIG_ANNOTATION]: null } };
  const patch = { metadata, spec: { suspend: specOf(declared).suspend === true } };
  const resumed = deps.store.cluster.patch(refOf(stored), patch, { fieldManager: PATCH_MANAGER, signal });
  return deps.live.observeReply(keyOf(stored), resumed);
}
