import { digest } from "../../base/digest.ts";
import { type KubeObject, refOf } from "../../base/object.ts";
import type { ApiServer } from "../api/server.ts";
import { ownedBy, type Template } from "./pods.ts";

export const REVISION_HASH = "controller-revision-hash";

const CONTROLLER_REVISION = { apiVersion: "apps/v1", kind: "ControllerRevision" };

interface Revision extends KubeObject {
  data: { spec: { template: Template } };
  revision: number;
}

/** A ten-character hash in the alphabet that Kubernetes uses for its own template hashes. */
export function templateHash(template: Template): string {
  return [...digest(template).slice(0, 10)].map((digit) => "456789bcdf"[Number.parseInt(digit, 16) % 10]).join("");
}

/** Records the template as the owner's newest ControllerRevision, and returns the template's hash. */
export function recordRevision(api: ApiServer, owner: KubeObject, template: Template, hashLabel: string): string {
  const hash = templateHash(template);
  const name = `${owner.metadata.name}-${hash}`;
  const history = api.store.dependants<Revision>(owner, CONTROLLER_REVISION);
  const newest = Math.max(0, ...history.map(({ revision }) => revision));
  const known = history.find(({ metadata }) => metadata.name === name);
  if (known && known.revision < newest) api.store.put({ ...known, revision: newest + 1 });
  if (known) return hash;
  const labels = { ...template.metadata?.labels, [hashLabel]: hash };
  api.insert({
    ...CONTROLLER_REVISION,
    metadata: { name, namespace: owner.metadata.namespace, labels, ownerReferences: ownedBy(owner) },
    data: { spec: { template: { ...template, $patch: "replace" } } },
    revision: newest + 1,
  });
  return hash;
}

export function templateOfRevision(api: ApiServer, owner: KubeObject, name: string): Template | undefined {
  return api.store.get<Revision>({ ...refOf(owner), ...CONTROLLER_REVISION, name })?.data.spec.template;
}
