// Stops an uploaded Deployment from leaving or joining a NetworkPolicy by changing the labels of its pods.
import { describeRef, type KubeObject, refOf } from "../../base/object.ts";
import { type LabelSelector, matchesSelector, type PodTemplate } from "../../base/pod-template.ts";
import { fieldsOf, itemsOf, valueAt } from "../../base/value.ts";

/** The selectors of the pods that a policy applies to, and of those that it lets them talk to. */
function podSelectorsOf({ spec }: KubeObject): LabelSelector[] {
  const peers = (rules: string, side: string): unknown[] =>
    itemsOf(valueAt(spec, [rules])).flatMap((rule) => itemsOf(valueAt(rule, [side])));
  return [spec, ...peers("ingress", "from"), ...peers("egress", "to")].map((holder) =>
    fieldsOf(valueAt(holder, ["podSelector"])),
  );
}

/** `neighbours` are the repository's other objects in the namespace. */
export function validateNetworkPolicies(
  now: PodTemplate,
  before: PodTemplate,
  neighbours: readonly KubeObject[],
): string[] {
  const isChanged = (selector: LabelSelector): boolean =>
    matchesSelector(selector, now.metadata?.labels) !== matchesSelector(selector, before.metadata?.labels);
  return neighbours
    .filter(({ apiVersion, kind }) => apiVersion === "networking.k8s.io/v1" && kind === "NetworkPolicy")
    .filter((policy) => podSelectorsOf(policy).some(isChanged))
    .map((policy) => `its labels would change how ${describeRef(refOf(policy))} treats the pods`);
}
