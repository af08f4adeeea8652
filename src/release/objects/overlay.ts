// What the user's own objects must look like, given the records that have a say in them.
import { type KubeObject, keyOf, VERSION_LABEL } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import { withLabels, withSpec } from "../../base/pod-template.ts";
import { Problem } from "../../base/problem.ts";
import { buildRouting } from "../../traffic/routing.ts";
import { findByKey, sameContent, withContent } from "../model/config.ts";
import { isBehindBranch } from "../model/quarantine.ts";
import type { Release, WorkloadRecord } from "../model/record.ts";
import { breaksPods, isService, selects, withEndpointsOf, withPin } from "../model/services.ts";
import type { Version } from "../model/version.ts";
import { withoutSurge, withRecreateStrategy } from "../workloads/deployment.ts";
import { driverOf } from "../workloads/registry.ts";
import { newPodTemplate, routeContext, WORKLOAD_LABEL, workloadTag } from "./canary-objects.ts";

/** On a workload in mid-release: `old`, `staged` or `new`. It tells a Belay that has lost its records what it finds. */
export const RELEASE_ANNOTATION = "belay/release";

/** The release, if it has a hand on the cluster. */
export function activeRelease({ release }: WorkloadRecord): Release | undefined {
  return release?.phase === "queued" || release?.phase === "probation" ? undefined : release;
}

/** The Services that are never pinned, each with another workload that it selects. */
export function sharedServicesOf({ declared, release }: WorkloadRecord): Record<string, string> {
  return { ...release?.shared, ...declared.shared };
}

function withVersion(workload: KubeObject, { id, template, selector }: Version): KubeObject {
  const labels = { [VERSION_LABEL]: id, [WORKLOAD_LABEL]: workloadTag(workload) };
  return withLabels(withSpec(workload, { template, selector }), labels);
}

function withUpdateStrategy(
  workload: KubeObject,
  { plan, posture, touched, oldHashes: [stableHash] }: Release,
): KubeObject {
  const driver = driverOf(workload);
  if (plan.strategy === "recreate") return withRecreateStrategy(workload, touched ? "change" : "claim");
  if (posture.cramped) return withoutSurge(workload, posture.cramped.size);
  if (posture.workload === "staged" && posture.batch)
    return driver.withBatch(workload, { ...posture.batch, count: posture.count, stableHash });
  if (driver.revisions && touched && posture.workload === "old" && stableHash)
    return driver.revisions.withTrafficOn(workload, stableHash);
  return touched && plan.stages.length > 0 ? driver.withFullRollout(workload) : workload;
}

function withStableVersion(workload: KubeObject, { stable, heldOn }: WorkloadRecord): KubeObject {
  const shaped = withVersion(workload, stable);
  return heldOn ? (driverOf(workload).revisions?.withTrafficOn(shaped, heldOn) ?? shaped) : shaped;
}

function overlayWorkload(declared: KubeObject, record: WorkloadRecord): KubeObject {
  const release = activeRelease(record);
  if (!release) return withStableVersion(declared, record);
  const { posture } = release;
  const base =
    posture.workload === "new"
      ? withVersion(release.workload, release.version)
      : withStableVersion(release.workload, record);
  if (!posture.extras) return base;
  const shaped = withSpec(withUpdateStrategy(base, release), {
    ...(posture.workload === "staged" && { template: newPodTemplate(record, release) }),
    ...(posture.replicas !== undefined && { replicas: posture.replicas }),
    ...(driverOf(base).supportsCanary && { paused: posture.paused }),
  });
  const annotations = { ...shaped.metadata.annotations, [RELEASE_ANNOTATION]: posture.workload };
  return { ...shaped, metadata: { ...shaped.metadata, annotations } };
}

/** Which content a record wants a ConfigMap or Secret to have. The highest rank wins. */
function wantedConfig(key: string, record: WorkloadRecord): { config: KubeObject; rank: number } | undefined {
  const release = activeRelease(record);
  const old = release || isBehindBranch(record) ? findByKey(record.stable.config, key) : undefined;
  const next = release && findByKey(release.version.config, key);
  if (next && release.posture.config === "new") return { config: next, rank: 2 };
  if (old) return { config: old, rank: release?.ending && release.touched ? 3 : 1 };
  return next && { config: next, rank: 0 };
}

function overlayConfig(declared: KubeObject, records: readonly WorkloadRecord[]): KubeObject {
  const claims = records.flatMap((record) => wantedConfig(keyOf(declared), record) ?? []);
  const top = Math.max(...claims.map(({ rank }) => rank));
  const held = claims.find(({ rank, config }) => rank === top && !sameContent(config, declared));
  if (!held) return declared;
  // An object that turned immutable on its old content could never be given the new.
  const { immutable: _immutable, ...mutable } = declared;
  return withContent(held.config.immutable ? declared : (mutable as KubeObject), held.config);
}

/** A change that the serving pods could not follow waits until other pods serve. */
function overlayService(declared: KubeObject, record: WorkloadRecord): KubeObject {
  const key = keyOf(declared);
  const release = activeRelease(record);
  if (!release && !isBehindBranch(record)) return declared;
  const own = release && findByKey(release.services, key);
  const service = own ?? declared;
  const switched = release && (release.posture.workload === "new" || release.posture.pin?.to === "canary");
  const serving = switched ? release.version : record.stable;
  const known = findByKey(serving.services, key);
  // A Service that selects neither version's pods was moved away on purpose, and is no part of the release.
  const follows = [record.declared, ...(release ? [release] : [])].some(({ version }) =>
    selects(service, version.template),
  );
  const held =
    known && follows && breaksPods(service, known, serving.template) ? withEndpointsOf(service, known) : service;
  return own && !sharedServicesOf(record)[service.metadata.name] ? withPin(held, release.posture.pin) : held;
}

/** Several releases may split one route, each for its own Service, so each edits what the last one left. */
function overlayRoute(declared: KubeObject, records: readonly WorkloadRecord[]): KubeObject {
  const key = keyOf(declared);
  const releases = records.flatMap((record) => activeRelease(record) ?? []);
  const base = releases.map(({ routes }) => findByKey(routes, key)).find(Boolean) ?? declared;
  return releases.reduce((route, release) => {
    const { split } = release.posture;
    const context = routeContext(release);
    if (!context || typeof split !== "object") return route;
    const routes = context.routes.map((other) => (keyOf(other) === key ? route : other));
    try {
      return findByKey(buildRouting({ ...context, routes }, split).edited, key) ?? route;
    } catch (error) {
      // The release meets the same Problem, and reports it. Meanwhile the route sends everything to stable.
      if (error instanceof Problem) return route;
      throw error;
    }
  }, base);
}

/** A record that is leaving has a say only until its release has ended. */
export function overridesObjects(record: WorkloadRecord): boolean {
  return !record.declared.leaving || activeRelease(record) !== undefined;
}

/** `concerned` are the records whose `concerns` include this object. */
export function applyOverlay(declared: KubeObject, concerned: readonly WorkloadRecord[]): KubeObject {
  const records = concerned.filter(overridesObjects);
  // Until the commit that removed a workload is in force, a sync may still ask about the version that was never released.
  const owner = concerned.find(
    (record) =>
      (overridesObjects(record) || record.declared.gone) && keyOf(record.declared.workload) === keyOf(declared),
  );
  if (owner) return overlayWorkload(declared, owner);
  if (isService(declared)) return records.reduce(overlayService, declared);
  return declared.kind === "ConfigMap" || declared.kind === "Secret"
    ? overlayConfig(declared, records)
    : overlayRoute(declared, records);
}

/** The keys of the objects that must not be pruned. */
export function keysToKeep(record: WorkloadRecord): string[] {
  if (!overridesObjects(record)) return [];
  const release = activeRelease(record);
  const { workload } = record.declared;
  const versions = release ? [record.stable, release.version] : [record.stable];
  const used = versions.flatMap(({ template }) =>
    referencesOf(template, workload.metadata.namespace).map(({ key }) => key),
  );
  return release ? [...used, ...[workload, ...release.services, ...release.routes].map(keyOf)] : used;
}

/** The keys of the objects that a record may shape or keep. */
export function affectedKeys(record: WorkloadRecord): string[] {
  return [...new Set([keyOf(record.declared.workload), ...record.stable.services.map(keyOf), ...keysToKeep(record)])];
}
