// The objects that exist only for a release, from its posture.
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
import { type PodTemplate, specOf, withLabels } from "../../base/pod-template.ts";
import { hasCanary, hasRouter } from "../../policy/release-plan.ts";
import type { RouteContext } from "../../traffic/port.ts";
import { withContent } from "../model/config.ts";
import type { Release, WorkloadRecord } from "../model/record.ts";
import { canaryName, canaryServiceOf, mainService, selects } from "../model/services.ts";
import { changedConfig } from "../model/version.ts";
import { driverOf } from "../workloads/registry.ts";

/** On a workload under a policy and on its release's own objects, so that one selector finds them all. */
export const WORKLOAD_LABEL = "belay/workload";

export function workloadTag(workload: KubeObject): string {
  return digest(keyOf(workload));
}

/** The object, marked as this release's own. */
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

function configToCopy({ stable }: WorkloadRecord, release: Release): KubeObject[] {
  return release.copies && release.plan.stages.length + Number(hasCanary(release.plan)) > 0
    ? changedConfig(stable, release.version)
    : [];
}

/** Copies carry none of the user's labels, or whatever collects config by label would find it twice. */
export function configCopies(record: WorkloadRecord, release: Release): KubeObject[] {
  return configToCopy(record, release).map((config) => {
    const { apiVersion, kind, type, metadata } = config;
    const copy = {
      apiVersion,
      kind,
      metadata: { name: copyName(release, metadata.name), namespace: metadata.namespace },
    };
    return withContent(type ? { ...copy, type } : copy, config);
  });
}

/** The new template, reading changed config from its copies. */
export function newPodTemplate(record: WorkloadRecord, release: Release): PodTemplate {
  const changed = configToCopy(record, release);
  if (changed.length === 0) return release.version.template;
  return withConfigNames(release.version.template, (kind, name) =>
    changed.some((config) => config.kind === kind && config.metadata.name === name)
      ? copyName(release, name)
      : undefined,
  );
}

/** A candidate's template, reading the user's own config again. `known` gives the names that were too long to keep. */
export function withoutCopies(template: PodTemplate, known: readonly KubeObject[]): PodTemplate {
  return withConfigNames(template, (_, name) => {
    const [, stem, suffix] = /^(.+)-(canary-[\da-f]{8})$/.exec(name) ?? [];
    return (
      suffix && (known.find(({ metadata }) => nameWithSuffix(metadata.name, suffix) === name)?.metadata.name ?? stem)
    );
  });
}

export function canaryOf(record: WorkloadRecord, release: Release): KubeObject {
  const { apiVersion, kind, metadata } = release.workload;
  const { selector } = release.version;
  const template = newPodTemplate(record, release);
  const track = { [TRACK_LABEL]: "canary" };
  const labels = { ...metadata.labels, ...track, [VERSION_LABEL]: release.version.id };
  return {
    apiVersion,
    kind,
    metadata: { name: canaryName(metadata.name), namespace: metadata.namespace, labels },
    spec: {
      replicas: release.posture.count,
      minReadySeconds: specOf(release.workload).minReadySeconds ?? 0,
      selector: { ...selector, matchLabels: { ...selector?.matchLabels, ...track } },
      template: { ...template, metadata: { ...template.metadata, labels: { ...template.metadata?.labels, ...track } } },
    },
  };
}

export function canaryServices({ declared }: WorkloadRecord, release: Release): KubeObject[] {
  const { plan, services, version } = release;
  const { aliases = [], canaryService } = plan.traffic;
  // With no stages nothing is routed or tested, and a quota on Services must not stand in the way of going back.
  if (!hasCanary(plan) || plan.stages.length === 0) return [];
  const own = services.filter(
    (service) => selects(service, version.template) && !declared.shared[service.metadata.name],
  );
  const main = canaryService && mainServiceOf(release);
  return own
    .filter(({ metadata }) => !aliases.includes(metadata.name))
    .map((service) => {
      const twin = canaryServiceOf(service);
      const { name, namespace } = twin.metadata;
      return service === main ? { ...twin, metadata: { name, namespace, ...canaryService } } : twin;
    });
}

/** The Service that the release is about. */
export function mainServiceOf({ services, workload, plan }: Release): KubeObject | undefined {
  return mainService(services, workload, plan.traffic.service);
}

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
