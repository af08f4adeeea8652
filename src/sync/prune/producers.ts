// Custom resources from which an operator makes Secrets, and the objects that need a Secret or other config.
import { type KubeObject, refKey } from "../../base/object.ts";
import { referencesOf } from "../../base/pod-references.ts";
import type { PodTemplate } from "../../base/pod-template.ts";
import { fieldsOf, itemsOf, valueAt } from "../../base/value.ts";

const fieldOfEach = (list: unknown, field: string): unknown[] => itemsOf(list).map((item) => valueAt(item, [field]));

/** For each kind, the names of the Secrets that its operator makes in the resource's namespace. */
const SECRET_NAMES = new Map<string, (resource: KubeObject) => unknown[]>([
  ["SealedSecret", ({ metadata }) => [metadata.name]],
  ["ExternalSecret", ({ metadata, spec }) => [valueAt(spec, ["target", "name"]) || metadata.name]],
  ["Certificate", ({ spec }) => [valueAt(spec, ["secretName"])]],
  ["SopsSecret", ({ spec }) => fieldOfEach(valueAt(spec, ["secretTemplates"]), "name")],
]);

function secretKeys(names: unknown[], namespace: string | undefined): string[] {
  return names.flatMap((name) =>
    typeof name === "string" ? refKey({ apiVersion: "v1", kind: "Secret", namespace, name }) : [],
  );
}

/** Returns the keys of the Secrets that an operator makes from this object, if its kind is a known one. */
export function productsOf(object: KubeObject): string[] {
  return secretKeys(SECRET_NAMES.get(object.kind)?.(object) ?? [], object.metadata.namespace);
}

/** Returns the keys of the objects without which a manifest's pods cannot start, or its TLS listeners cannot serve. */
export function needsOf({ kind, metadata: { namespace }, spec }: KubeObject): string[] {
  if (kind === "Ingress") return secretKeys(fieldOfEach(valueAt(spec, ["tls"]), "secretName"), namespace);
  if (kind === "Gateway") {
    const listeners = itemsOf(valueAt(spec, ["listeners"]));
    const refs = listeners.flatMap((listener) => itemsOf(valueAt(listener, ["tls", "certificateRefs"]))).map(fieldsOf);
    return refs.flatMap((ref) => secretKeys([ref.name], typeof ref.namespace === "string" ? ref.namespace : namespace));
  }
  const template = valueAt(spec, kind === "CronJob" ? ["jobTemplate", "spec", "template"] : ["template"]);
  const references = referencesOf(fieldsOf(template) as PodTemplate, namespace);
  return references.flatMap(({ key, optional }) => (optional ? [] : key));
}
