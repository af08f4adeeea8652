import { deepEqual, digest } from "../../base/digest.ts";
import { type KubeObject, keyOf } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import { imagesOf, type LabelSelector, type PodTemplate, specOf, templateOf } from "../../base/pod-template.ts";
import { contentOf, findByKey, isTracked, sameContent } from "./config.ts";
import type { VersionName } from "./report.ts";

/** Enough to run a version again with no help from git. It may hold Secret values. */
export interface Version {
  /** Stays in the cluster: git names a version by its commit. */
  id: string;
  revision?: string;
  template: PodTemplate;
  selector?: LabelSelector;
  /** The repository's ConfigMaps and Secrets whose content its pods read. */
  config: KubeObject[];
  /** The repository's other objects that its pods refer to. They are no part of the id. */
  companions: KubeObject[];
  /** The Services that select its pods. They are no part of the id. */
  services: KubeObject[];
}

/** Finds one of the repository's objects by its `keyOf`. */
export type ObjectLookup = (key: string) => KubeObject | undefined;

/** Any key will do for comparing two versions whose ids are never shown. */
export function versionOf(
  workload: KubeObject,
  lookup: ObjectLookup,
  key: Buffer,
  services: KubeObject[] = [],
): Version {
  const template = templateOf(workload);
  const config: KubeObject[] = [];
  const companions: KubeObject[] = [];
  for (const reference of referencesOf(template, workload.metadata.namespace)) {
    const object = lookup(reference.key);
    if (object && !reference.content) companions.push(object);
    else if (object && isTracked(object)) config.push(object);
  }
  const contents = Object.fromEntries(config.map((object) => [keyOf(object), contentOf(object)]));
  const id = digest([template, contents], config.some(({ kind }) => kind === "Secret") ? key : undefined);
  return { id, template, selector: specOf(workload).selector, config, companions, services };
}

/** The config of `to` that `from` reads under the same name with other content. */
export function changedConfig(from: Version, to: Version): KubeObject[] {
  return to.config.filter((object) => {
    const before = findByKey(from.config, keyOf(object));
    return before !== undefined && !sameContent(before, object);
  });
}

/** Whether pods would differ. Ids also differ when config merely enters or leaves the repository. */
export function versionsDiffer(from: Version, to: Version): boolean {
  return from.id !== to.id && (!deepEqual(from.template, to.template) || changedConfig(from, to).length > 0);
}

export function versionNameOf({ revision, template }: Version): VersionName {
  return { revision, images: imagesOf(template) };
}
