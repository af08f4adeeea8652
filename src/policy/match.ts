// Decides which RolloutPolicy manages a workload.
import { hasLabels, type KubeObject } from "../base/object.ts";
import { formatLocation, type SourceLocation } from "../base/problem.ts";
import { didYouMean } from "../base/suggest.ts";
import type { RolloutSpec } from "./schema/rollout.ts";

export const POLICY_ANNOTATION = "belay/policy";

export interface PolicyDocument {
  name: string;
  namespace?: string;
  at: SourceLocation;
  spec: RolloutSpec;
}

export type PolicyTarget = RolloutSpec["targets"][number];

export interface PolicyMatch {
  /** Absent when no policy selects the workload, or when there is an error. */
  policy?: PolicyDocument;
  error?: { message: string; remedy: string };
  /** Every target that selects the workload, whether or not it won. */
  targets: PolicyTarget[];
}

interface Candidate {
  policy: PolicyDocument;
  target: PolicyTarget;
}

function selects(target: PolicyTarget, { kind, metadata }: KubeObject): boolean {
  return (
    (target.kind ?? kind).toLowerCase() === kind.toLowerCase() &&
    (target.namespace ?? metadata.namespace) === metadata.namespace &&
    hasLabels(metadata.labels, target.labels ?? {})
  );
}

/**
 * Ranks a target: a name outranks labels, then a namespace, then a kind. A tie goes to the policy in the workload's
 * namespace.
 */
function specificity({ policy, target }: Candidate, workload: KubeObject): number {
  const hasLabelKeys = Object.keys(target.labels ?? {}).length > 0;
  const criteria = [
    target.name,
    hasLabelKeys,
    target.namespace,
    target.kind,
    policy.namespace === workload.metadata.namespace,
  ];
  return criteria.reduce<number>((rank, criterion) => rank * 2 + (criterion ? 1 : 0), 0);
}

function describePolicy({ name, at }: PolicyDocument): string {
  return `${name} (${formatLocation(at)})`;
}

function soleWinner(winners: PolicyDocument[], remedy: string): Omit<PolicyMatch, "targets"> {
  if (winners.length <= 1) return { policy: winners[0] };
  return { error: { message: `is selected equally by ${winners.map(describePolicy).join(" and ")}`, remedy } };
}

function byAnnotation(
  wanted: string,
  workload: KubeObject,
  policies: readonly PolicyDocument[],
): Omit<PolicyMatch, "targets"> {
  const named = policies.filter(({ name }) => name === wanted);
  const local = named.filter(({ namespace }) => namespace === workload.metadata.namespace);
  if (named.length > 0) return soleWinner(local.length > 0 ? local : named, "Rename one of them.");
  const names = [...new Set(policies.map(({ name }) => name))];
  const remedy = names.length > 0 ? didYouMean(wanted, names) : "Add that RolloutPolicy, or remove the annotation.";
  return { error: { message: `asks for the policy ${JSON.stringify(wanted)}, which does not exist`, remedy } };
}

/** Finds a workload's policy: the one its annotation names, else the one with the most specific target. */
export function policyMatcher(policies: readonly PolicyDocument[]): (workload: KubeObject) => PolicyMatch {
  const byName = new Map<string | undefined, Candidate[]>();
  for (const policy of policies) {
    for (const target of policy.spec.targets) {
      const candidates = byName.get(target.name) ?? [];
      candidates.push({ policy, target });
      byName.set(target.name, candidates);
    }
  }
  return (workload) => {
    const possible = [...(byName.get(workload.metadata.name) ?? []), ...(byName.get(undefined) ?? [])];
    const candidates = possible.filter(({ target }) => selects(target, workload));
    const targets = candidates.map(({ target }) => target);
    const wanted = workload.metadata.annotations?.[POLICY_ANNOTATION];
    if (wanted) return { ...byAnnotation(wanted, workload, policies), targets };
    const best = Math.max(...candidates.map((candidate) => specificity(candidate, workload)));
    const winners = candidates
      .filter((candidate) => specificity(candidate, workload) === best)
      .map(({ policy }) => policy);
    const remedy = `Make one target more specific, or annotate the workload with ${POLICY_ANNOTATION}.`;
    return { ...soleWinner([...new Set(winners)], remedy), targets };
  };
}
