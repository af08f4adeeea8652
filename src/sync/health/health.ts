import { groupOf, type KubeObject } from "../../base/object.ts";
import { shortenMessage } from "../../base/text.ts";
import { isFields } from "../../base/value.ts";
import { annotation, READY_ANNOTATION } from "../annotations.ts";
import { valueAt } from "../field-paths.ts";
import { awaitsConfig } from "../job-config-names.ts";
import type { Health } from "../report.ts";

interface Condition {
  type?: string;
  status?: string;
  reason?: string;
  message?: string;
  observedGeneration?: number;
}

const MAX_REASON_CHARACTERS = 300;
const HEALTHY: Health = { state: "healthy" };
const UNKNOWN: Health = { state: "unknown" };
const GENERATION_NOT_OBSERVED = progressing("its controller has not seen the latest change");
/** A custom resource's health is decided by the first of these conditions that it has. */
const READY_CONDITIONS = ["Ready", "Available", "Programmed", "Accepted"];

function progressing(reason: string): Health {
  return { state: "progressing", reason: shortenMessage(reason, MAX_REASON_CHARACTERS) };
}

function failed(reason: string): Health {
  return { state: "failed", reason: shortenMessage(reason, MAX_REASON_CHARACTERS) };
}

function statusCount(live: KubeObject, field: string): number {
  return Number(valueAt(live, "status", field) ?? 0);
}

function desiredReplicas(live: KubeObject): number {
  return Number(valueAt(live, "spec", "replicas") ?? 1);
}

function findCondition(live: KubeObject, type: string, status?: "True" | "False"): Condition | undefined {
  const conditions = valueAt(live, "status", "conditions");
  const all: Condition[] = Array.isArray(conditions) ? conditions.filter(isFields) : [];
  return all.find((found) => found.type === type && (status === undefined || found.status === status));
}

function describeCondition({ type, status, reason, message }: Condition): string {
  return String(message || reason || `${type} is ${status}`);
}

/** Returns `progressing` if any status field in `counts` is below `total`. `counts` maps each field to its wording. */
function missingPods(live: KubeObject, total: number, counts: Record<string, string>): Health | undefined {
  const lacking = Object.entries(counts).find(([field]) => statusCount(live, field) < total);
  return lacking && progressing(`${statusCount(live, lacking[0])} of ${total} pods are ${lacking[1]}`);
}

function surplusPods(live: KubeObject): Health | undefined {
  const extra = statusCount(live, "replicas") - desiredReplicas(live);
  return extra > 0 ? progressing(`${extra} old ${extra === 1 ? "pod is" : "pods are"} still running`) : undefined;
}

function deploymentHealth(live: KubeObject): Health {
  const progress = findCondition(live, "Progressing");
  if (progress?.reason === "ProgressDeadlineExceeded") return failed(describeCondition(progress));
  const blocked = findCondition(live, "ReplicaFailure", "True");
  if (blocked) return progressing(describeCondition(blocked));
  const counts = { updatedReplicas: "updated", readyReplicas: "ready", availableReplicas: "available" };
  return missingPods(live, desiredReplicas(live), counts) ?? surplusPods(live) ?? HEALTHY;
}

function statefulSetHealth(live: KubeObject): Health {
  const unready = missingPods(live, desiredReplicas(live), { readyReplicas: "ready" }) ?? surplusPods(live);
  if (unready || valueAt(live, "spec", "updateStrategy", "type") === "OnDelete") return unready ?? HEALTHY;
  const partition = Number(valueAt(live, "spec", "updateStrategy", "rollingUpdate", "partition") ?? 0);
  return missingPods(live, desiredReplicas(live) - partition, { updatedReplicas: "updated" }) ?? HEALTHY;
}

function daemonSetHealth(live: KubeObject): Health {
  const total = statusCount(live, "desiredNumberScheduled");
  const updatesOnDelete = valueAt(live, "spec", "updateStrategy", "type") === "OnDelete";
  const stale = updatesOnDelete ? undefined : missingPods(live, total, { updatedNumberScheduled: "updated" });
  return stale ?? missingPods(live, total, { numberReady: "ready", numberAvailable: "available" }) ?? HEALTHY;
}

function replicaSetHealth(live: KubeObject): Health {
  const counts = { readyReplicas: "ready", availableReplicas: "available" };
  return missingPods(live, desiredReplicas(live), counts) ?? surplusPods(live) ?? HEALTHY;
}

function podHealth(live: KubeObject): Health {
  const phase = valueAt(live, "status", "phase") ?? "Pending";
  if (phase === "Succeeded" || findCondition(live, "Ready", "True")) return HEALTHY;
  if (phase === "Failed") return failed("the pod has failed");
  const containers = (valueAt(live, "status", "containerStatuses") ?? []) as unknown[];
  const reasons = containers.map((container) => valueAt(container, "state", "waiting", "reason"));
  if (reasons.includes("CrashLoopBackOff")) return failed("a container keeps crashing");
  const unscheduled = findCondition(live, "PodScheduled", "False");
  return progressing(
    unscheduled ? describeCondition(unscheduled) : `it is not ready (${reasons.find(Boolean) ?? phase})`,
  );
}

/** Unlike in kstatus, a running Job is not healthy yet, so that a later wave can wait for a migration to finish. */
function jobHealth(live: KubeObject): Health {
  const failure = findCondition(live, "Failed", "True");
  if (failure) return failed(describeCondition(failure));
  if (awaitsConfig(live)) return progressing("it waits for its copies of ConfigMaps and Secrets");
  const done = findCondition(live, "Complete", "True") || valueAt(live, "spec", "suspend") === true;
  return done ? HEALTHY : progressing("it has not completed");
}

function claimHealth(live: KubeObject): Health {
  const phase = valueAt(live, "status", "phase");
  if (phase === "Lost") return failed("its volume is lost");
  return phase === "Bound" ? HEALTHY : progressing("it is not bound");
}

function crdHealth(live: KubeObject): Health {
  const nameConflict = findCondition(live, "NamesAccepted", "False");
  if (nameConflict) return failed(describeCondition(nameConflict));
  return findCondition(live, "Established", "True") ? HEALTHY : progressing("it is not established");
}

function healthFromConditions(live: KubeObject, types: string[]): Health | undefined {
  const stalled = findCondition(live, "Stalled", "True");
  if (stalled) return failed(describeCondition(stalled));
  const reconciling = findCondition(live, "Reconciling", "True");
  if (reconciling) return progressing(describeCondition(reconciling));
  const ready = types.map((type) => findCondition(live, type)).find(Boolean);
  if (!ready) return undefined;
  if ((ready.observedGeneration ?? Infinity) < (live.metadata.generation ?? 0)) return GENERATION_NOT_OBSERVED;
  return ready.status === "True" ? HEALTHY : progressing(describeCondition(ready));
}

const HEALTH_BY_KIND: Record<string, (live: KubeObject) => Health> = {
  "apps/Deployment": deploymentHealth,
  "apps/StatefulSet": statefulSetHealth,
  "apps/DaemonSet": daemonSetHealth,
  "apps/ReplicaSet": replicaSetHealth,
  "/ReplicationController": replicaSetHealth,
  "/Pod": podHealth,
  "/PersistentVolumeClaim": claimHealth,
  "batch/Job": jobHealth,
  "apiextensions.k8s.io/CustomResourceDefinition": crdHealth,
};

/** The built-in API groups. Their kinds that are not listed above are healthy as soon as they exist. */
const BUILT_IN =
  /^(\w*|(rbac\.authorization|networking|storage|scheduling|node|admissionregistration|coordination|discovery|certificates|resource|flowcontrol\.apiserver)\.k8s\.io)$/;

/** Follows the rules of kstatus, except that a custom resource with no known condition is `unknown`, not healthy. */
export function healthOf(live: KubeObject): Health {
  if (live.metadata.deletionTimestamp) return progressing("it is being deleted");
  const group = groupOf(live.apiVersion);
  const observed = valueAt(live, "status", "observedGeneration") ?? (group === "apps" ? 0 : undefined);
  if (typeof observed === "number" && observed < (live.metadata.generation ?? 0)) return GENERATION_NOT_OBSERVED;
  const readyCondition = annotation(live, READY_ANNOTATION);
  if (readyCondition)
    return healthFromConditions(live, [readyCondition]) ?? progressing(`it has no condition ${readyCondition} yet`);
  const healthOfKind = HEALTH_BY_KIND[`${group}/${live.kind}`];
  if (healthOfKind) return healthOfKind(live);
  return BUILT_IN.test(group) ? HEALTHY : (healthFromConditions(live, READY_CONDITIONS) ?? UNKNOWN);
}
