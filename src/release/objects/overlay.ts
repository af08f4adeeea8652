// A release never writes the user's own objects directly. It describes how they must differ from git, such as stable's
// template, a pin or a traffic split, and the sync applies the result. This file computes that overlay.

import { type KubeObject, keyOf, VERSION_LABEL } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import { withLabels, withSpec } from "../../base/pod-template.ts";
import { Problem } from "../../base/problem.ts";
import { buildRouting } from "../../traffic/routing.ts";
import { isBudget, withoutPodsOf } from "../model/budgets.ts";
import { findByKey, sameContent, withContent } from "../model/config.ts";
import { isBehindBranch } from "../model/quarantine.ts";
import type { WorkloadRecord } from "../model/record.ts";
import { endingOf, isInPhase, type Release } from "../model/release.ts";
import { breaksPods, isService, selects, withEndpointsOf, withPin } from "../model/services.ts";
import type { Version } from "../model/version.ts";
import { withoutSurge, withRecreateStrategy } from "../workloads/deployment.ts";
import { driverOf } from "../workloads/registry.ts";
import { newPodTemplate, routeContext, WORKLOAD_LABEL, workloadTag } from "./canary-objects.ts";
import { isPinnable } from "./pinned-services.ts";

/** On a workload in mid-release: `old`, `staged` or `new`. A recovery learns from it how far the release had got. */
export const RELEASE_ANNOTATION = "belay/release";

/** The release, if it is in a phase in which it changes objects in the cluster. */
export function activeRelease({ release }: WorkloadRecord): Release | undefined {
  return isInPhase(release, "queued", "probation") ? undefined : release;
}

function withVersion(workload: KubeObject, { id, template, selector }: Version): KubeObject {
  const labels = { [VERSION_LABEL]: id, [WORKLOAD_LABEL]: workloadTag(workload) };
  return withLabels(withSpec(workload, { template, selector }), labels);
}

function withUpdateStrategy(declared: KubeObject, { plan, desired, stableUpdated, oldPods }: Release): KubeObject {
  const [stableRevision] = oldPods.hashes;
  const driver = driverOf(declared);
  if (plan.strategy === "recreate") return withRecreateStrategy(declared, stableUpdated ? "change" : "claim");
  const workload = desired.noSurgeCapacity ? withoutSurge(declared, desired.noSurgeCapacity.size) : declared;
  if (desired.workload === "staged" && desired.batch)
    return driver.withBatch(workload, { ...desired.batch, count: desired.newPods, stableRevision });
  if (driver.revisions && stableUpdated && desired.workload === "old" && stableRevision)
    return driver.revisions.withTrafficOn(workload, stableRevision);
  const rolling = stableUpdated && plan.stages.length > 0 ? driver.withFullRollout(workload) : workload;
  return (desired.lostNodes && driver.lostNodes?.withAllowance(rolling, desired.lostNodes)) ?? rolling;
}

function withStableVersion(workload: KubeObject, { stable, heldRevision }: WorkloadRecord): KubeObject {
  const stableWorkload = withVersion(workload, stable);
  if (!heldRevision) return stableWorkload;
  return driverOf(workload).revisions?.withTrafficOn(stableWorkload, heldRevision) ?? stableWorkload;
}

function overlayWorkload(declared: KubeObject, record: WorkloadRecord): KubeObject {
  const release = activeRelease(record);
  if (!release) return withStableVersion(declared, record);
  const { desired } = release;
  const base =
    desired.workload === "new"
      ? withVersion(release.workload, release.version)
      : withStableVersion(release.workload, record);
  if (!desired.canaryResources) return base;
  const overlaid = withSpec(withUpdateStrategy(base, release), {
    ...(desired.workload === "staged" && { template: newPodTemplate(record, release) }),
    ...(desired.stableReplicas !== undefined && { replicas: desired.stableReplicas }),
    ...(driverOf(base).supportsCanary && { paused: desired.paused }),
  });
  const annotations = { ...overlaid.metadata.annotations, [RELEASE_ANNOTATION]: desired.workload };
  return { ...overlaid, metadata: { ...overlaid.metadata, annotations } };
}

/**
 * The content that a record wants a ConfigMap or Secret to have. Where workloads share the object, the highest rank
 * wins: a stable that is being restored (3), a promotion (2), a stable that waits (1), and config that is new (0).
 */
function wantedConfig(key: string, record: WorkloadRecord): { config: KubeObject; rank: number } | undefined {
  const release = activeRelease(record);
  const old = release || isBehindBranch(record) ? findByKey(record.stable.config, key) : undefined;
  const next = release && findByKey(release.version.config, key);
  if (next && release.desired.config === "new") return { config: next, rank: 2 };
  if (old) return { config: old, rank: endingOf(release) && release?.stableUpdated ? 3 : 1 };
  return next && { config: next, rank: 0 };
}

/** Whether the record's release gives a ConfigMap or Secret other content than a rollback of that release would. */
export function changesConfig({ release, stable, earlier: [previous] }: WorkloadRecord, key: string): boolean {
  const restored = isInPhase(release, "probation") ? previous : stable;
  const [old, next] = [restored, release?.version].map((version) => findByKey(version?.config ?? [], key));
  return old !== undefined && next !== undefined && !sameContent(old, next);
}

function overlayConfig(declared: KubeObject, records: readonly WorkloadRecord[]): KubeObject {
  const wanted = records.flatMap((record) => wantedConfig(keyOf(declared), record) ?? []);
  const topRank = Math.max(...wanted.map(({ rank }) => rank));
  const winner = wanted.find(({ rank, config }) => rank === topRank && !sameContent(config, declared));
  if (!winner) return declared;
  // An object that turned immutable on its old content could never be given the new content.
  const { immutable: _immutable, ...mutable } = declared;
  return withContent(winner.config.immutable ? declared : (mutable as KubeObject), winner.config);
}

/** Adds the pin. A change of ports or selector that the serving pods cannot answer waits until new pods serve. */
function overlayService(declared: KubeObject, record: WorkloadRecord): KubeObject {
  const key = keyOf(declared);
  const release = activeRelease(record);
  if (!release && !isBehindBranch(record)) return declared;
  const inRelease = release && findByKey(release.services, key);
  const service = inRelease ?? declared;
  const newVersionServes = release && (release.desired.workload === "new" || release.desired.pin?.to === "canary");
  const serving = newVersionServes ? release.version : record.stable;
  const working = findByKey(serving.services, key);
  // A Service that selects neither version's pods was moved away on purpose, and is no part of the release.
  const selectsWorkload = [record.spec, ...(release ? [release] : [])].some(({ version }) =>
    selects(service, version.template),
  );
  const mustWait = working && selectsWorkload && breaksPods(service, working, serving.template);
  const safe = mustWait ? withEndpointsOf(service, working) : service;
  return inRelease && isPinnable(record, release, service) ? withPin(safe, release.desired.pin) : safe;
}

/** Several releases may split one route, each for its own Service, so each edits the result of the one before. */
function overlayRoute(declared: KubeObject, records: readonly WorkloadRecord[]): KubeObject {
  const key = keyOf(declared);
  const releases = records.flatMap((record) => activeRelease(record) ?? []);
  const base = releases.map(({ routes }) => findByKey(routes, key)).find(Boolean) ?? declared;
  return releases.reduce((route, release) => {
    const { split } = release.desired;
    const context = routeContext(release);
    if (!context || typeof split !== "object") return route;
    const routes = context.routes.map((other) => (keyOf(other) === key ? route : other));
    try {
      return findByKey(buildRouting({ ...context, routes }, split).edited, key) ?? route;
    } catch (error) {
      // The reconciler meets the same Problem and reports it. Meanwhile the route sends everything to stable.
      if (error instanceof Problem) return route;
      throw error;
    }
  }, base);
}

/** A budget that counted idle pods would let a node drain evict every pod that serves. */
function overlayBudget(declared: KubeObject, records: readonly WorkloadRecord[]): KubeObject {
  return withoutPodsOf(
    declared,
    records.flatMap((record) => activeRelease(record)?.desired.idleHashes ?? []),
  );
}

/** The record of a workload that is no longer managed overrides objects only until its release has ended. */
export function overridesObjects(record: WorkloadRecord): boolean {
  return !record.spec.unmanaged || activeRelease(record) !== undefined;
}

/** The object as it must be applied. `affecting` are the records whose `affectedKeys` include the object. */
export function applyOverlay(declared: KubeObject, affecting: readonly WorkloadRecord[]): KubeObject {
  const records = affecting.filter(overridesObjects);
  // Until the commit that removed a workload is accepted, a sync may still ask about a version that was never released.
  const owner = affecting.find(
    (record) =>
      (overridesObjects(record) || record.spec.removedFromGit) && keyOf(record.spec.workload) === keyOf(declared),
  );
  if (owner) return overlayWorkload(declared, owner);
  if (isService(declared)) return records.reduce(overlayService, declared);
  if (isBudget(declared)) return overlayBudget(declared, records);
  return declared.kind === "ConfigMap" || declared.kind === "Secret"
    ? overlayConfig(declared, records)
    : overlayRoute(declared, records);
}

/**
 * In probation, what a rollback would need and could not restore from the record, such as a Secret that an operator
 * makes.
 */
function keysForRollback({ spec, release, earlier: [previous] }: WorkloadRecord): string[] {
  if (!previous || !isInPhase(release, "probation")) return [];
  const stored = [...previous.config, ...previous.referencedObjects].map(keyOf);
  const used = referencesOf(previous.template, spec.workload.metadata.namespace).map(({ key }) => key);
  return used.filter((key) => !stored.includes(key));
}

/** The keys of the objects that must not be pruned, because stable or the release still uses them. */
export function keysToKeep(record: WorkloadRecord): string[] {
  if (!overridesObjects(record)) return [];
  const release = activeRelease(record);
  const { workload } = record.spec;
  const versions = release ? [record.stable, release.version] : [record.stable];
  const used = versions.flatMap(({ template }) =>
    referencesOf(template, workload.metadata.namespace).map(({ key }) => key),
  );
  return release
    ? [...used, ...[workload, ...release.services, ...release.routes, ...(record.spec.budgets ?? [])].map(keyOf)]
    : [...used, ...keysForRollback(record)];
}

/** The keys of the objects that the record may override, or keep from being pruned. */
export function affectedKeys(record: WorkloadRecord): string[] {
  return [...new Set([keyOf(record.spec.workload), ...record.stable.services.map(keyOf), ...keysToKeep(record)])];
}
