import { refOf } from "../../base/object.ts";
import { equal } from "../api/json.ts";
import type { ApiServer } from "../api/server.ts";
import {
  allOf,
  DESIRED_REPLICAS_ANNOTATION,
  type Deployment,
  MAX_REPLICAS_ANNOTATION,
  type ReplicaCounts,
  type ReplicaSets,
  rescale,
  rollingLimits,
  rollingUpdateStep,
  wasScaled,
} from "./deployment-sizes.ts";
import { deadlineMs, deploymentStatus } from "./deployment-status.ts";
import { NEVER, type Reconciler } from "./loop.ts";
import { ownedBy } from "./pods.ts";
import { type ReplicaSet, replicaSets } from "./replica-set.ts";
import { templateHash } from "./revisions.ts";

const HASH = "pod-template-hash";
const REVISION = "deployment.kubernetes.io/revision";

/**
 * The Deployment controller. Each write to the Deployment or its ReplicaSets triggers another reconcile, so one
 * reconcile takes only one step.
 */
export const deployments: Reconciler<Deployment> = {
  kind: { apiVersion: "apps/v1", kind: "Deployment" },
  reconcile(deployment, api, nowMs) {
    const sets = setsOf(api, deployment);
    if (sets.current && syncCurrentSet(api, deployment, sets.current, sets.old)) return NEVER;
    for (const [set, replicas] of step(api, deployment, sets)) resize(api, deployment, set, replicas);
    const idle = sets.old.filter((set) => set.spec.replicas === 0 && api.store.dependants(set).length === 0);
    const excess = Math.max(0, sets.old.length - deployment.spec.revisionHistoryLimit);
    for (const set of idle.slice(0, excess)) api.delete(refOf(set));
    const status = deploymentStatus(deployment, sets, nowMs);
    api.setStatus(refOf(deployment), status);
    return deadlineMs(deployment, status);
  },
};

function setsOf(api: ApiServer, deployment: Deployment): ReplicaSets {
  const all = api.store.dependants<ReplicaSet>(deployment, replicaSets.kind);
  const { metadata, spec } = deployment.spec.template;
  const current = all.find(({ spec: { template } }) => {
    const labels = { ...metadata?.labels, [HASH]: template.metadata?.labels?.[HASH] };
    return equal(template, { metadata: { ...metadata, labels }, spec });
  });
  return { current, old: all.filter((set) => set !== current) };
}

function step(api: ApiServer, deployment: Deployment, sets: ReplicaSets): ReplicaCounts {
  const { paused, replicas, strategy } = deployment.spec;
  if (paused || wasScaled(deployment, sets)) return rescale(deployment, sets);
  const recreate = strategy.type === "Recreate";
  if (recreate && sets.old.some((set) => set.spec.replicas > 0 || api.store.dependants(set).length > 0)) {
    return new Map(sets.old.map((set) => [set, 0]));
  }
  const current = sets.current ?? createSet(api, deployment, sets);
  return recreate ? new Map([[current, replicas]]) : rollingUpdateStep(deployment, current, sets.old);
}

function createSet(api: ApiServer, deployment: Deployment, sets: ReplicaSets): ReplicaSet {
  const { selector, template, minReadySeconds } = deployment.spec;
  const hash = templateHash(template);
  const labels = { ...template.metadata?.labels, [HASH]: hash };
  return api.insert({
    ...replicaSets.kind,
    metadata: {
      name: `${deployment.metadata.name}-${hash}`,
      namespace: deployment.metadata.namespace,
      labels,
      annotations: { ...sizeAnnotations(deployment), [REVISION]: String(newestRevision(allOf(sets)) + 1) },
      ownerReferences: ownedBy(deployment),
    },
    spec: {
      replicas: 0,
      ...(minReadySeconds && { minReadySeconds }),
      selector: { ...selector, matchLabels: { ...selector.matchLabels, [HASH]: hash } },
      template: { ...template, metadata: { ...template.metadata, labels } },
    },
    status: { replicas: 0 },
  });
}

/**
 * Copies the Deployment's annotations and `minReadySeconds` to the current ReplicaSet alone, and updates the revision
 * annotation on both. Returns whether it wrote anything.
 */
function syncCurrentSet(api: ApiServer, deployment: Deployment, current: ReplicaSet, old: ReplicaSet[]): boolean {
  const revision = String(Math.max(newestRevision([current]), newestRevision(old) + 1));
  const annotations = { ...deployment.metadata.annotations, [REVISION]: revision };
  if (write(api, current, { ...current.spec, minReadySeconds: deployment.spec.minReadySeconds }, annotations))
    return true;
  if (deployment.metadata.annotations?.[REVISION] === revision) return false;
  const patch = { metadata: { annotations: { [REVISION]: revision } } };
  api.patch(refOf(deployment), patch, { fieldManager: "kube-controller-manager", subresource: "status" });
  return true;
}

function resize(api: ApiServer, deployment: Deployment, set: ReplicaSet, replicas: number): void {
  write(api, set, { ...set.spec, replicas }, sizeAnnotations(deployment));
}

function write(api: ApiServer, set: ReplicaSet, spec: ReplicaSet["spec"], added: Record<string, string>): boolean {
  const annotations = { ...set.metadata.annotations, ...added };
  const specChanged = !equal(spec, set.spec);
  if (!specChanged && equal(annotations, set.metadata.annotations)) return false;
  const generation = (set.metadata.generation ?? 0) + Number(specChanged);
  api.store.put({ ...set, spec, metadata: { ...set.metadata, annotations, generation } });
  return true;
}

function sizeAnnotations(deployment: Deployment): Record<string, string> {
  const { replicas } = deployment.spec;
  return {
    [DESIRED_REPLICAS_ANNOTATION]: String(replicas),
    [MAX_REPLICAS_ANNOTATION]: String(replicas + rollingLimits(deployment).surge),
  };
}

function newestRevision(sets: ReplicaSet[]): number {
  return Math.max(0, ...sets.map((set) => Number(set.metadata.annotations?.[REVISION] ?? 0)));
}
