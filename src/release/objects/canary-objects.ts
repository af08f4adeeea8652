// Builds the objects that exist only during a release: the canary, its Services, and the copies of changed config.

import { digest } from "../../base/digest.ts";
import {
  INSTANCE_LABEL,
  type KubeObject,
  keyOf,
  nameWithSuffix,
  ROLE_LABEL,
  TRACK_LABEL,
  VERSION_LABEL,
} from "../../base/object.ts";
import { withConfigNames } from "../../base/pod-references.ts";
import { type PodTemplate, specOf, templateOf, withLabels } from "../../base/pod-template.ts";
import { hasCanary, hasRouter, type ReleasePlan } from "../../policy/release-plan.ts";
import { portableMetadataOf } from "../../sync/portable-metadata.ts";
import type { RouteContext } from "../../traffic/port.ts";
import { findByKey, withContent } from "../model/config.ts";
import type { WorkloadRecord } from "../model/record.ts";
import type { Release } from "../model/release.ts";
import { canaryName, canaryServiceOf, mainService, selects } from "../model/services.ts";
import { changedConfig } from "../model/version.ts";
import { driverOf } from "../workloads/registry.ts";

/** On a managed workload and on its release's own objects, so that one selector finds them all. */
export const WORKLOAD_LABEL = "belay/workload";

export function workloadTag(workload: KubeObject): string {
  return digest(keyOf(workload));
}

/** The object with the labels that mark it as this release's own. */
export function withOwnerLabels(release: Release, instance: string, object: KubeObject): KubeObject {
  return withLabels(object, {
    [INSTANCE_LABEL]: instance,
    [ROLE_LABEL]: "release",
    [WORKLOAD_LABEL]: workloadTag(release.workload),
  });
}

function copyName({ id, workload }: Release, name: string): string {
  return nameWithSuffix(name, `canary-${digest([keyOf(workload), id]).slice(0, 8)}`);
}

/** Under recreate no stable pod is left to protect from new config, and copies would cost a second gap at promotion. */
export function needsConfigCopies({ spec }: WorkloadRecord, plan: ReleasePlan): boolean {
  return plan.strategy !== "recreate" || spec.peers.length > 0;
}

function configToCopy({ stable }: WorkloadRecord, release: Release): KubeObject[] {
  const hasOwnPods = release.plan.stages.length > 0 || hasCanary(release.plan);
  return release.usesConfigCopies && hasOwnPods ? changedConfig(stable, release.version) : [];
}

/**
 * A tool that collects config by label would find it twice, so copies carry the user's labels and annotations only if
 * admission control requires that.
 */
export function configCopies(record: WorkloadRecord, release: Release): KubeObject[] {
  const { preview } = release;
  return configToCopy(record, release).map((declared) => {
    const config = findByKey(preview?.config ?? [], keyOf(declared)) ?? declared;
    const { apiVersion, kind, type, metadata } = config;
    const copy = {
      apiVersion,
      kind,
      metadata: {
        name: copyName(release, metadata.name),
        namespace: metadata.namespace,
        ...(preview?.copiesNeedMetadata && portableMetadataOf(config)),
      },
    };
    return withContent(type ? { ...copy, type } : copy, config);
  });
}

/** The new version's template, changed to read the copies of its changed config. */
export function newPodTemplate(
  record: WorkloadRecord,
  release: Release,
  template: PodTemplate = release.version.template,
): PodTemplate {
  const changed = configToCopy(record, release);
  if (changed.length === 0) return template;
  return withConfigNames(template, (kind, name) =>
    changed.some((config) => config.kind === kind && config.metadata.name === name)
      ? copyName(release, name)
      : undefined,
  );
}

/** The reverse of `newPodTemplate`. `known` supplies the full names that were shortened to fit the suffix. */
export function withoutCopies(template: PodTemplate, known: readonly KubeObject[]): PodTemplate {
  return withConfigNames(template, (_, name) => {
    const [, stem, suffix] = /^(.+)-(canary-[\da-f]{8})$/.exec(name) ?? [];
    return (
      suffix && (known.find(({ metadata }) => nameWithSuffix(metadata.name, suffix) === name)?.metadata.name ?? stem)
    );
  });
}

/** The canary is like stable after promotion, so that its pods are the same and admission control treats both alike. */
export function canaryOf(record: WorkloadRecord, release: Release): KubeObject {
  const { workload, version, preview } = release;
  const { apiVersion, kind, metadata } = workload;
  const { selector } = version;
  const promoted = preview?.workload;
  const template = newPodTemplate(record, release, promoted && templateOf(promoted));
  const track = { [TRACK_LABEL]: "canary" };
  const labels = { ...promoted?.metadata.labels, ...metadata.labels, ...track, [VERSION_LABEL]: version.id };
  const { annotations } = portableMetadataOf(promoted ?? workload);
  const { paused: _paused, ...spec } = { ...(promoted && specOf(promoted)), ...specOf(workload) };
  return {
    apiVersion,
    kind,
    metadata: {
      name: canaryName(metadata.name),
      namespace: metadata.namespace,
      labels,
      ...(annotations && { annotations }),
    },
    spec: {
      ...spec,
      replicas: release.desired.newPods,
      minReadySeconds: spec.minReadySeconds ?? 0,
      selector: { ...selector, matchLabels: { ...selector?.matchLabels, ...track } },
      template: { ...template, metadata: { ...template.metadata, labels: { ...template.metadata?.labels, ...track } } },
    },
  };
}

export function canaryServices({ spec }: WorkloadRecord, release: Release): KubeObject[] {
  const { plan, services, version } = release;
  const { aliases = [], canaryService } = plan.traffic;
  // With no stages nothing is routed or tested, and a quota on Services must not stand in the way of going back.
  if (!hasCanary(plan) || plan.stages.length === 0) return [];
  const own = services.filter(
    (service) => selects(service, version.template) && !spec.sharedServices[service.metadata.name],
  );
  const main = canaryService && mainServiceOf(release);
  return own
    .filter(({ metadata }) => !aliases.includes(metadata.name))
    .map((service) => {
      const built = canaryServiceOf(service);
      const { name, namespace } = built.metadata;
      return service === main ? { ...built, metadata: { name, namespace, ...canaryService } } : built;
    });
}

/** The Service whose traffic the release splits and measures. */
export function mainServiceOf({ services, workload, plan }: Release): KubeObject | undefined {
  return mainService(services, workload, plan.traffic.service);
}

/** What the release's router needs to know. Undefined if the release has no router, or no Service to split. */
export function routeContext(release: Release): RouteContext | undefined {
  const { id, plan, workload, routes } = release;
  const service = driverOf(workload).revisions ? workload : mainServiceOf(release);
  if (!service || !hasRouter(plan)) return undefined;
  return {
    traffic: plan.traffic,
    workload,
    service,
    canaryService: canaryName(service.metadata.name),
    routes,
    release: id,
  };
}
