import { expect, it } from "vitest";
import { healthOf } from "../../../src/sync/health/health.ts";

const object = (type, spec, status, metadata = {}) => {
  const [apiVersion, kind] = type.split(" ");
  return { apiVersion, kind, metadata: { name: "x", generation: 2, ...metadata }, spec, status };
};
const apps = (kind, spec, status) => object(`apps/v1 ${kind}`, spec, { observedGeneration: 2, ...status });
const is = (type, status, more = {}) => ({ conditions: [{ type, status, ...more }] });
const custom = (status, metadata = {}) => object("example.com/v1 Widget", {}, status, metadata);
const up = { replicas: 2, updatedReplicas: 2, readyReplicas: 2, availableReplicas: 2 };
const two = { replicas: 2 };
const partitioned = { ...two, updateStrategy: { rollingUpdate: { partition: 1 } } };
const crashing = { containerStatuses: [{ state: { waiting: { reason: "CrashLoopBackOff" } } }] };
const deadline = is("Progressing", "False", { reason: "ProgressDeadlineExceeded" });

it.each([
  ["a Deployment that is up", apps("Deployment", two, up), "healthy"],
  ["a Deployment at zero", apps("Deployment", { replicas: 0 }, {}), "healthy"],
  ["a Deployment with a stale status", apps("Deployment", two, { ...up, observedGeneration: 1 }), "progressing"],
  ["a Deployment with no status", object("apps/v1 Deployment", { replicas: 0 }, {}), "progressing"],
  ["a Deployment with an old pod left", apps("Deployment", two, { ...up, replicas: 3 }), "progressing"],
  ["a Deployment past its deadline", apps("Deployment", two, deadline), "failed"],
  ["a StatefulSet in mid-roll", apps("StatefulSet", two, { ...up, updatedReplicas: 1 }), "progressing"],
  ["a StatefulSet rolled to its partition", apps("StatefulSet", partitioned, { ...up, updatedReplicas: 1 }), "healthy"],
  ["a DaemonSet short of a node", apps("DaemonSet", {}, { desiredNumberScheduled: 1 }), "progressing"],
  ["a running Job", object("batch/v1 Job", {}, { active: 1 }), "progressing"],
  ["a crashing Pod", object("v1 Pod", {}, crashing), "failed"],
  ["an unbound claim", object("v1 PersistentVolumeClaim", {}, { phase: "Pending" }), "progressing"],
  ["an Ingress", object("networking.k8s.io/v1 Ingress", {}, {}), "healthy"],
  ["anything being deleted", object("v1 ConfigMap", {}, {}, { deletionTimestamp: "now" }), "progressing"],
  ["a silent custom resource", custom(undefined), "unknown"],
  ["a custom resource with an odd status", custom({ conditions: "fine" }), "unknown"],
  ["a ready custom resource", custom(is("Ready", "True")), "healthy"],
  ["one that was ready before its last change", custom(is("Ready", "True", { observedGeneration: 1 })), "progressing"],
  ["one that is not ready", custom(is("Ready", "False")), "progressing"],
  ["one that has stalled", custom(is("Stalled", "True")), "failed"],
  ["one that names its condition", custom({}, { annotations: { "belay/ready-when": "Synced" } }), "progressing"],
])("judges %s", (_, live, state) => {
  expect(healthOf(live).state).toBe(state);
});
