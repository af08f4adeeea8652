// A version is blamed only for what it does. This file finds out when pods are missing or not ready for a reason that
// stable's pods would meet too: no room, an unreachable node, or admission control that is down.

import type { KubeObject } from "../../base/object.ts";
import { meansKindUnavailable } from "../../cluster/server-errors.ts";
import { hasCanary } from "../../policy/release-plan.ts";
import { isQuotaExceeded, isUnschedulableByChange, quotaAdmitsStable, type TemplatePair } from "../model/placement.ts";
import type { PodSummary } from "../model/pods.ts";
import { isInPhase } from "../model/release.ts";
import type { DecisionContext } from "./decision-context.ts";

export interface ClusterTrouble {
  cause: "no-room" | "lost-node" | "admission";
  reason: string;
}

const REDACTED_CREATION_FAILURE =
  "Pods cannot be created. The reason may quote a decrypted value, so read it with kubectl describe.";

/** Why a Deployment's controller cannot create pods at all, such as a quota. */
export function creationFailure(live: KubeObject | undefined): string | undefined {
  const { conditions = [] } = (live?.status ?? {}) as { conditions?: { type: string; message?: string }[] };
  return conditions.find(({ type }) => type === "ReplicaFailure")?.message;
}

export function describeCreationFailure({ record }: DecisionContext, message: string): string {
  return record.spec.hasDecryptedValues && !isQuotaExceeded(message) ? REDACTED_CREATION_FAILURE : message;
}

/** Whether the pods that the release waits for are the canary's, and not those of the user's workload. */
function awaitsCanary({ release }: DecisionContext): boolean {
  return hasCanary(release.plan) && !isInPhase(release, "updating", "probation");
}

function templatesOf({ release, record: { stable, earlier } }: DecisionContext): TemplatePair {
  const before = (isInPhase(release, "probation") && earlier[0]) || stable;
  return { next: release.version.template, stable: before.template };
}

function lostNode({ name, node }: PodSummary): ClusterTrouble {
  return { cause: "lost-node", reason: `pod ${name} is on the node ${node}, which is not ready` };
}

function troubleOfPod(context: DecisionContext, pod: PodSummary): ClusterTrouble | undefined {
  if (pod.nodeLost) return lostNode(pod);
  const { name, unschedulable, problem = "", room } = pod;
  const fitsSomewhere = awaitsCanary(context) && context.view.canary.some(({ node }) => node);
  if (!unschedulable || isUnschedulableByChange(problem, templatesOf(context), fitsSomewhere, room)) return undefined;
  return { cause: "no-room", reason: `the cluster has no room for pod ${name}: ${problem}` };
}

function troubleOfMissingPods(context: DecisionContext, missing: number): ClusterTrouble | undefined {
  const { observed, view, release } = context;
  const message = awaitsCanary(context)
    ? creationFailure(observed.canary)
    : (creationFailure(observed.workload) ?? observed.creationError);
  if (message && isQuotaExceeded(message)) {
    // Pods that are replaced in place need room for only one more at a time.
    const isOwnFault = quotaAdmitsStable(message, templatesOf(context), awaitsCanary(context) ? missing : 1);
    return isOwnFault ? undefined : { cause: "no-room", reason: `a quota leaves no room for another pod: ${message}` };
  }
  if (message)
    return meansKindUnavailable(500, message)
      ? { cause: "admission", reason: describeCreationFailure(context, message) }
      : undefined;
  // A controller that replaces pods in order gets no further than one that never ends.
  const stuck = observed.pods.find((pod) => pod.nodeLost && view.driver.owns(release.workload.metadata.name, pod));
  return stuck && !awaitsCanary(context) && !view.driver.lostNodes ? lostNode(stuck) : undefined;
}

/** Why fewer than `wanted` of these new pods are ready, if the cluster is the only reason. */
export function clusterTroubleOf(
  context: DecisionContext,
  pods: readonly PodSummary[],
  wanted: number,
): ClusterTrouble | undefined {
  const unready = pods.filter(({ ready }) => !ready).map((pod) => troubleOfPod(context, pod));
  if (unready.includes(undefined)) return undefined;
  const { rejectedByCluster, writeError } = context.observed;
  if (rejectedByCluster && writeError) return { cause: "admission", reason: writeError };
  return unready[0] ?? (pods.length < wanted ? troubleOfMissingPods(context, wanted - pods.length) : undefined);
}
