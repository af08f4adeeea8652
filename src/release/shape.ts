// What the user's own objects must look like, given the records that have a say in them.
import { type KubeObject, keyOf, VERSION_LABEL } from "../base/object.ts";
import { referencesOf } from "../base/pod-references.ts";
import { Problem } from "../base/problem.ts";
import { buildRouting } from "../traffic/routing.ts";
import { candidateTemplate, routeContext, WORKLOAD_LABEL, workloadTag } from "./blueprint.ts";
import { findByKey, sameContent, withContent } from "./config.ts";
import { isBehind } from "./quarantine.ts";
import type { Release, WorkloadRecord } from "./record.ts";
import { breaks, isService, pinned, selects, withEndpointsOf } from "./services.ts";
import { withLabels, withSpec } from "./template.ts";
import type { Version } from "./version.ts";
import { recreating, withoutSurge } from "./workloads/deployment.ts";
import { driverOf } from "./workloads/registry.ts";

/** On a workload in mid-release: `old`, `staged` or `new`. It tells a Belay that has lost its records what it finds. */
export const RELEASE_MARK = "belay/release";

/** The release, if it has a hand on the cluster. */
export function acting({ release }: WorkloadRecord): Release | undefined {
  return release?.phase === "queued" || release?.phase === "probation" ? undefined : release;
}

/** The Services that are never pinned, each with another workload that it selects. */
export function sharedOf({ declared, release }: WorkloadRecord): Record<string, string> {
  return { ...release?.shared, ...declared.shared };
}

function running(workload: KubeObject, { id, template, selector }: Version): KubeObject {
  const labels = { [VERSION_LABEL]: id, [WORKLOAD_LABEL]: workloadTag(workload) };
  return withLabels(withSpec(workload, { template, selector }), labels);
}

function paced(workload: KubeObject, { plan, posture, touched, oldHashes: [stableHash] }: Release): KubeObject {
  const driver = driverOf(workload);
  if (plan.strategy === "recreate") return recreating(workload, touched ? "change" : "claim");
  if (posture.cramped) return withoutSurge(workload, posture.cramped.size);
  if (posture.workload === "staged" && posture.batch)
    return driver.staged(workload, { ...posture.batch, count: posture.count, stableHash });
  if (driver.revisions && touched && posture.workload === "old" && stableHash)
    return driver.revisions.reverting(workload, stableHash);
  return touched && plan.stages.length > 0 ? driver.rolling(workload) : workload;
}

function runningStable(workload: KubeObject, { stable, heldOn }: WorkloadRecord): KubeObject {
  const shaped = running(workload, stable);
  return heldOn ? (driverOf(workload).revisions?.reverting(shaped, heldOn) ?? shaped) : shaped;
}

function shapeWorkload(declared: KubeObject, record: WorkloadRecord): KubeObject {
  const release = acting(record);
  if (!release) return runningStable(declared, record);
  const { posture } = release;
  const base =
    posture.workload === "new" ? running(release.workload, release.version) : runningStable(release.workload, record);
  if (!posture.extras) return base;
  const shaped = withSpec(paced(base, release), {
    ...(posture.workload === "staged" && { template: candidateTemplate(record, release) }),
    ...(posture.replicas !== undefined && { replicas: posture.replicas }),
    ...(driverOf(base).clones && { paused: posture.paused }),
  });
  const annotations = { ...shaped.metadata.annotations, [RELEASE_MARK]: posture.workload };
  return { ...shaped, metadata: { ...shaped.metadata, annotations } };
}

/** Which content a record wants a ConfigMap or Secret to have. The highest rank wins. */
function claimOn(key: string, record: WorkloadRecord): { config: KubeObject; rank: number } | undefined {
  const release = acting(record);
  const old = release || isBehind(record) ? findByKey(record.stable.config, key) : undefined;
  const next = release && findByKey(release.version.config, key);
  if (next && release.posture.config === "new") return { config: next, rank: 2 };
  if (old) return { config: old, rank: release?.ending && release.touched ? 3 : 1 };
  return next && { config: next, rank: 0 };
}

function shapeConfig(declared: KubeObject, records: readonly WorkloadRecord[]): KubeObject {
  const claims = records.flatMap((record) => claimOn(keyOf(declared), record) ?? []);
  const top = Math.max(...claims.map(({ rank }) => rank));
  const held = claims.find(({ rank, config }) => rank === top && !sameContent(config, declared));
  if (!held) return declared;
  // An object that turned immutable on its old content could never be given the new.
  const { immutable: _immutable, ...mutable } = declared;
  return withContent(held.config.immutable ? declared : (mutable as KubeObject), held.config);
}

/** A change that the serving pods could not follow waits until other pods serve. */
function shapeService(declared: KubeObject, record: WorkloadRecord): KubeObject {
  const key = keyOf(declared);
  const release = acting(record);
  if (!release && !isBehind(record)) return declared;
  const own = release && findByKey(release.services, key);
  const service = own ?? declared;
  const switched = release && (release.posture.workload === "new" || release.posture.pin?.to === "canary");
  const serving = switched ? release.version : record.stable;
  const known = findByKey(serving.services, key);
  // A Service that selects neither version's pods was moved away on purpose, and is no part of the release.
  const follows = [record.declared, ...(release ? [release] : [])].some(({ version }) =>
    selects(service, version.template),
  );
  const held = known && follows && breaks(service, known, serving.template) ? withEndpointsOf(service, known) : service;
  return own && !sharedOf(record)[service.metadata.name] ? pinned(held, release.posture.pin) : held;
}

/** Several releases may split one route, each for its own Service, so each edits what the last one left. */
function shapeRoute(declared: KubeObject, records: readonly WorkloadRecord[]): KubeObject {
  const key = keyOf(declared);
  const releases = records.flatMap((record) => acting(record) ?? []);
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
export function hasSay(record: WorkloadRecord): boolean {
  return !record.declared.leaving || acting(record) !== undefined;
}

/** `concerned` are the records whose `concerns` include this object. */
export function shape(declared: KubeObject, concerned: readonly WorkloadRecord[]): KubeObject {
  const records = concerned.filter(hasSay);
  // Until the commit that removed a workload is in force, a sync may still ask about the version that was never released.
  const owner = concerned.find(
    (record) => (hasSay(record) || record.declared.gone) && keyOf(record.declared.workload) === keyOf(declared),
  );
  if (owner) return shapeWorkload(declared, owner);
  if (isService(declared)) return records.reduce(shapeService, declared);
  return declared.kind === "ConfigMap" || declared.kind === "Secret"
    ? shapeConfig(declared, records)
    : shapeRoute(declared, records);
}

/** The keys of the objects that must not be pruned. */
export function kept(record: WorkloadRecord): string[] {
  if (!hasSay(record)) return [];
  const release = acting(record);
  const { workload } = record.declared;
  const versions = release ? [record.stable, release.version] : [record.stable];
  const used = versions.flatMap(({ template }) =>
    referencesOf(template, workload.metadata.namespace).map(({ key }) => key),
  );
  return release ? [...used, ...[workload, ...release.services, ...release.routes].map(keyOf)] : used;
}

/** The keys of the objects that a record may shape or keep. */
export function concerns(record: WorkloadRecord): string[] {
  return [...new Set([keyOf(record.declared.workload), ...record.stable.services.map(keyOf), ...kept(record)])];
}
