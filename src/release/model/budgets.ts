// Reads and edits PodDisruptionBudgets.
import { groupOf, type KubeObject } from "../../base/object.ts";
import { listOf, matchesSelector, specOf, withSpec } from "../../base/pod-template.ts";
import { HASH_LABEL } from "./services.ts";

export const BUDGET_KIND = { apiVersion: "policy/v1", kind: "PodDisruptionBudget" };

export function isBudget({ apiVersion, kind }: KubeObject): boolean {
  return kind === BUDGET_KIND.kind && groupOf(apiVersion) === groupOf(BUDGET_KIND.apiVersion);
}

/** An empty selector covers every pod of the namespace, and an absent one covers none. */
export function coversPod(budget: KubeObject, labels: Record<string, string> = {}): boolean {
  const { selector } = specOf(budget);
  return selector ? matchesSelector(selector, labels) : false;
}

/** The budget, narrowed so that it leaves out the pods that have these template hashes. */
export function withoutPodsOf(budget: KubeObject, hashes: readonly string[]): KubeObject {
  const { selector } = specOf(budget);
  if (!selector || hashes.length === 0) return budget;
  const exclusion = { key: HASH_LABEL, operator: "NotIn", values: [...hashes] };
  return withSpec(budget, {
    selector: { ...selector, matchExpressions: [...listOf(selector.matchExpressions), exclusion] },
  });
}
