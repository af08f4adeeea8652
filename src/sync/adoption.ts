// Adoption takes over an object that another tool created, by rewriting the object's `metadata.managedFields`.
import { FIELD_MANAGER, type KubeObject, type ManagedFields } from "../base/object.ts";
import type { Fields } from "../base/value.ts";
import { type FieldPath, valueAt, without } from "./field-paths.ts";
import { markEffectsOf } from "./foreign-marks.ts";
import { belayFields, isBelayApply, mergeFieldSets } from "./managed-fields.ts";

/** These tools apply whole manifests, so a field that they set and git does not declare is stale. */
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

/** The field manager of a patch that only prepares an object for an apply. */
export const PATCH_MANAGER = "belay-patch";

/** Fields set by these managers are kept with no owner: git must not remove the keys of a hand-made Secret. */
const MANUAL_MANAGERS = new Set(["kubectl-create", "kubectl-replace", "before-first-apply", PATCH_MANAGER]);

/**
 * The entries of these managers are dropped only when an object is first adopted. After that, drift repair takes back
 * any of Belay's fields that they change, and their entries show who added the other fields.
 */
const EDIT_MANAGERS = new Set(["edit", "patch", "set", "label", "annotate"].map((verb) => `kubectl-${verb}`));

export const OWNED_REPLICAS: FieldPath = ["f:spec", "f:replicas"];
export const OWNED_TEMPLATE: FieldPath = ["f:spec", "f:template"];

function isDeployTool({ manager, subresource }: ManagedFields): boolean {
  return !subresource && DEPLOY_TOOL_MANAGERS.has(manager);
}

function isFormerOwner(entry: ManagedFields): boolean {
  return isDeployTool(entry) || (!entry.subresource && MANUAL_MANAGERS.has(entry.manager));
}

/** While another tool co-owns a field, removing the field from git would not remove it from the cluster. */
export function hasFormerOwners(live: KubeObject): boolean {
  return live.metadata.managedFields?.some(isFormerOwner) ?? false;
}

export function ownsReplicas(live: KubeObject): boolean {
  return valueAt(belayFields(live), ...OWNED_REPLICAS) !== undefined;
}

/**
 * Returns `managedFields` in which Belay owns the fields of earlier deploy tools, so that its next apply removes those
 * that git does not declare. Fields under `unowned` get no owner, so they keep their values unless the apply sets them.
 * If the manifest is marked to be merged, all of those tools' fields get no owner.
 */
export function adoptedManagedFields(
  live: KubeObject,
  unowned: readonly FieldPath[],
  manifest: KubeObject,
): ManagedFields[] {
  const entries = live.metadata.managedFields ?? [];
  const { merge } = markEffectsOf(manifest);
  const belayBefore = entries.find(isBelayApply);
  // A path that was recorded for another API version may name a different field in this version.
  const inherited = entries
    .filter((entry) => !merge && isDeployTool(entry) && entry.apiVersion === live.apiVersion)
    .reduce<Fields>((set, entry) => mergeFieldSets(set, without(entry.fieldsV1 ?? {}, [["f:status"], ...unowned])), {});
  const isKept = (entry: ManagedFields): boolean =>
    !isBelayApply(entry) && !isFormerOwner(entry) && (belayBefore !== undefined || !EDIT_MANAGERS.has(entry.manager));
  const belayEntry: ManagedFields = {
    manager: FIELD_MANAGER,
    operation: "Apply",
    apiVersion: live.apiVersion,
    fieldsType: "FieldsV1",
    ...belayBefore,
    // The label keeps the set from being empty. With no entries left, the API server would stop tracking owners.
    fieldsV1: mergeFieldSets(mergeFieldSets(without(belayBefore?.fieldsV1 ?? {}, unowned), inherited), {
      "f:metadata": { "f:labels": { "f:belay/instance": {} } },
    }),
  };
  return [belayEntry, ...entries.filter(isKept)];
}
