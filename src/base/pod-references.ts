// The ConfigMaps, Secrets, volume claims and service account that a pod template refers to.

import { refKey } from "./object.ts";
import { containersOf, listOf, type PodTemplate } from "./pod-template.ts";

type Fields = Record<string, unknown>;

/** One place where a template names another object: `holder[field]` is the name. */
interface Mention {
  kind: string;
  holder: Fields;
  field: string;
  /** Whether the object's content reaches the containers. */
  content: boolean;
}

const child = (parent: unknown, field: string): unknown => (parent as Fields | undefined)?.[field];
const children = (parent: unknown, field: string): Fields[] => listOf(child(parent, field) as Fields[] | undefined);

function mentions(template: PodTemplate): Mention[] {
  const found: Mention[] = [];
  const note = (kind: string, holder: unknown, field = "name", content = true): void => {
    if (typeof child(holder, field) === "string") found.push({ kind, holder: holder as Fields, field, content });
  };
  for (const container of containersOf(template)) {
    for (const { valueFrom } of children(container, "env")) {
      note("ConfigMap", child(valueFrom, "configMapKeyRef"));
      note("Secret", child(valueFrom, "secretKeyRef"));
    }
    for (const { configMapRef, secretRef } of children(container, "envFrom")) {
      note("ConfigMap", configMapRef);
      note("Secret", secretRef);
    }
  }
  for (const volume of children(template.spec, "volumes")) {
    note("ConfigMap", volume.configMap);
    note("Secret", volume.secret, "secretName");
    note("PersistentVolumeClaim", volume.persistentVolumeClaim, "claimName", false);
    for (const { configMap, secret } of children(volume.projected, "sources")) {
      note("ConfigMap", configMap);
      note("Secret", secret);
    }
  }
  for (const secret of children(template.spec, "imagePullSecrets")) note("Secret", secret, "name", false);
  note("ServiceAccount", template.spec, "serviceAccountName", false);
  return found;
}

export interface Reference {
  key: string;
  kind: string;
  name: string;
  content: boolean;
}

/** Each object that the pods refer to, once. */
export function referencesOf(template: PodTemplate, namespace: string | undefined): Reference[] {
  const references = new Map<string, Reference>();
  for (const { kind, holder, field, content } of mentions(template)) {
    const name = holder[field] as string;
    const key = refKey({ apiVersion: "v1", kind, namespace, name });
    if (!references.get(key)?.content) references.set(key, { key, kind, name, content });
  }
  return [...references.values()];
}

/** The template, reading the config that `rename` gives a name for under that name. */
export function withConfigNames(
  template: PodTemplate,
  rename: (kind: string, name: string) => string | undefined,
): PodTemplate {
  // A copy through JSON also parts what YAML aliases share, so no mention is renamed twice.
  const copy = JSON.parse(JSON.stringify(template)) as PodTemplate;
  for (const { kind, holder, field, content } of mentions(copy)) {
    if (content) holder[field] = rename(kind, holder[field] as string) ?? holder[field];
  }
  return copy;
}
