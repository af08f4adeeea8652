// The ConfigMaps, Secrets, volume claims and service account that a pod template refers to.

import { refKey } from "./object.ts";
import { containersOf, listOf, type PodTemplate } from "./pod-template.ts";

type Fields = Record<string, unknown>;

/** One place where a template names another object: `holder[field]` is the name. */
interface ReferenceSite {
  kind: string;
  holder: Fields;
  field: string;
  /** Whether the object's content reaches the containers. */
  readByContainers: boolean;
}

const child = (parent: unknown, field: string): unknown => (parent as Fields | undefined)?.[field];
const children = (parent: unknown, field: string): Fields[] => listOf(child(parent, field) as Fields[] | undefined);

function referenceSitesOf(template: PodTemplate): ReferenceSite[] {
  const found: ReferenceSite[] = [];
  const add = (kind: string, holder: unknown, field = "name", readByContainers = true): void => {
    if (typeof child(holder, field) === "string")
      found.push({ kind, holder: holder as Fields, field, readByContainers });
  };
  for (const container of containersOf(template)) {
    for (const { valueFrom } of children(container, "env")) {
      add("ConfigMap", child(valueFrom, "configMapKeyRef"));
      add("Secret", child(valueFrom, "secretKeyRef"));
    }
    for (const { configMapRef, secretRef } of children(container, "envFrom")) {
      add("ConfigMap", configMapRef);
      add("Secret", secretRef);
    }
  }
  for (const volume of children(template.spec, "volumes")) {
    add("ConfigMap", volume.configMap);
    add("Secret", volume.secret, "secretName");
    add("PersistentVolumeClaim", volume.persistentVolumeClaim, "claimName", false);
    for (const { configMap, secret } of children(volume.projected, "sources")) {
      add("ConfigMap", configMap);
      add("Secret", secret);
    }
  }
  for (const secret of children(template.spec, "imagePullSecrets")) add("Secret", secret, "name", false);
  add("ServiceAccount", template.spec, "serviceAccountName", false);
  return found;
}

export interface Reference {
  key: string;
  kind: string;
  name: string;
  /**
   * Whether the object's content reaches the containers, as a mounted Secret's does and an image pull Secret's does
   * not.
   */
  readByContainers: boolean;
  /** Whether the pods can start without the object. */
  optional: boolean;
}

/** Each object that the pods refer to, once. */
export function referencesOf(template: PodTemplate, namespace: string | undefined): Reference[] {
  const references = new Map<string, Reference>();
  for (const { kind, holder, field, readByContainers } of referenceSitesOf(template)) {
    const name = holder[field] as string;
    const key = refKey({ apiVersion: "v1", kind, namespace, name });
    const before = references.get(key);
    const optional = holder.optional === true && before?.optional !== false;
    references.set(key, { key, kind, name, readByContainers: before?.readByContainers || readByContainers, optional });
  }
  return [...references.values()];
}

/** A copy of the template that reads each ConfigMap and Secret under the name that `rename` gives, if it gives one. */
export function withConfigNames(
  template: PodTemplate,
  rename: (kind: string, name: string) => string | undefined,
): PodTemplate {
  // Copying through JSON also separates values that YAML aliases share, so that no reference is renamed twice.
  const copy = JSON.parse(JSON.stringify(template)) as PodTemplate;
  for (const { kind, holder, field, readByContainers } of referenceSitesOf(copy)) {
    if (readByContainers) holder[field] = rename(kind, holder[field] as string) ?? holder[field];
  }
  return copy;
}
