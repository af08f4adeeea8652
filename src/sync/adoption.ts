import { FIELD_MANAGER, type KubeObject, type ManagedFields } from "../base/object.ts";
import type { Fields } from "../base/value.ts";
import { type FieldPath, valueAt, without } from "./field-paths.ts";
import { belayFields, isBelayApply, mergeFieldSets } from "./managed-fields.ts";

/** They applied whole manifests, so what they set and git no longer declares is stale. */
const DEPLOY_TOOL_MANAGERS = new Set([
  "kubectl",
  "kubectl-client-side-apply",
  "kubectl-last-applied",
  "helm",
  "helm-controller",
  "kustomize-controller",
  "argocd-controller",
  "argocd-application-controller",
]);

/** For a patch that only clears the way for an apply. */
export const PATCH_MANAGER = "belay-patch";

/** What these set stays, with no owner: the keys of a Secret made by hand are not git's to remove. */
const MANUAL_MANAGERS = new Set(["kubectl-create", "kubectl-replace", "before-first-apply", PATCH_MANAGER]);

/** Only at adoption: later, a repair takes back whatever they change, and their entry tells who added the rest. */
const EDIT_MANAGERS = new Set(["edit", "patch", "set", "label", "annotate"].map((verb) => `kubectl-${verb}`));

export const OWNED_REPLICAS: FieldPath = ["f:spec", "f:replicas"];
export const OWNED_TEMPLATE: FieldPath = ["f:spec", "f:template"];

function isDeployTool({ manager, subresource }: ManagedFields): boolean {
  return !subresource && DEPLOY_TOOL_MANAGERS.has(manager);
}

function isFormerOwner(entry: ManagedFields): boolean {
  return isDeployTool(entry) || (!entry.subresource && MANUAL_MANAGERS.has(entry.manager));
}

/** While another tool shares a field, removing it from git would not remove it from the cluster. */
export function hasFormerOwners(live: KubeObject): boolean {
  return live.metadata.managedFields?.some(isFormerOwner) ?? false;
}

export function ownsReplicas(live: KubeObject): boolean {
  return valueAt(belayFields(live), ...OWNED_REPLICAS) !== undefined;
}

/**
 * The `managedFields` that make Belay the heir of the tools before it, so that its next apply removes what they left.
 * Fields under `spared` get no owner instead, which keeps their live values unless the apply sets them.
 */
export function adoptedManagedFields(live: KubeObject, spared: readonly FieldPath[]): ManagedFields[] {
  const entries = live.metadata.managedFields ?? [];
  const ours = entries.find(isBelayApply);
  // Paths recorded for another API version may mean other fields in this one.
  const inherited = entries
    .filter((entry) => isDeployTool(entry) && entry.apiVersion === live.apiVersion)
    .reduce<Fields>((set, entry) => mergeFieldSets(set, without(entry.fieldsV1 ?? {}, [["f:status"], ...spared])), {});
  const stays = (entry: ManagedFields): boolean =>
    !isBelayApply(entry) && !isFormerOwner(entry) && (ours !== undefined || !EDIT_MANAGERS.has(entry.manager));
  const heir: ManagedFields = {
    manager: FIELD_MANAGER,
    operation: "Apply",
    apiVersion: live.apiVersion,
    fieldsType: "FieldsV1",
    ...ours,
    // The label keeps the set from being empty: with no entries left, the server would stop tracking owners.
    fieldsV1: mergeFieldSets(mergeFieldSets(without(ours?.fieldsV1 ?? {}, spared), inherited), {
      "f:metadata": { "f:labels": { "f:belay/instance": {} } },
    }),
  };
  return [heir, ...entries.filter(stays)];
}
