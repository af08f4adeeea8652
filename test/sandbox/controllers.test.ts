import { describe, expect, test } from "vitest";
import { refOf } from "../../src/base/object.ts";
import { autoscaler, configMap, workload } from "../support/manifests.ts";
import { startSandbox } from "./start-sandbox.ts";

const rollingUpdate = (maxSurge, maxUnavailable) => ({ strategy: { rollingUpdate: { maxSurge, maxUnavailable } } });

describe("a Deployment", () => {
  test("rolls to a new template and numbers its revisions, renumbering an old one when it is reused", async () => {
    const { apply, census, api, ref, status } = startSandbox();
    for (const image of ["web:v1", "web:v2", "web:v1"]) await apply(workload(image));
    expect(census()).toEqual({ "web:v1": 4 });
    const deployment = api.get(ref("Deployment", "web"));
    expect(deployment.metadata).toMatchObject({
      generation: 3,
      annotations: { "deployment.kubernetes.io/revision": "3" },
    });
    expect(api.store.dependants(deployment)).toHaveLength(2);
    expect(status("Deployment", "web")).toMatchObject({
      observedGeneration: 3,
      updatedReplicas: 4,
      availableReplicas: 4,
    });
  });

  test("stalls within its surge and unavailability, and reports the deadline", async () => {
    const { apply, census, clock, status } = startSandbox();
    await apply(workload("web:v1", { replicas: 10 }));
    await apply(workload("web:v2-unready", { replicas: 10 }));
    expect(census()).toEqual({ "web:v1": 8, "web:v2-unready unready": 5 });
    await clock.advance(600_000);
    expect(status("Deployment", "web").conditions[1]).toMatchObject({ reason: "ProgressDeadlineExceeded" });
  });

  test("spreads a change of size over a stalled rollout, as in Kubernetes's own example", async () => {
    const { apply, census } = startSandbox();
    const spec = rollingUpdate(3, 2);
    await apply(workload("web:v1", { replicas: 10, spec }));
    await apply(workload("web:v2-missing", { replicas: 10, spec }));
    await apply(workload("web:v2-missing", { replicas: 15, spec }));
    expect(census()).toEqual({ "web:v1": 11, "web:v2-missing unready": 7 });
  });

  test("scales while paused, and rolls only when resumed", async () => {
    const { apply, census } = startSandbox();
    await apply(workload("web:v1"));
    await apply(workload("web:v2", { replicas: 6, spec: { paused: true } }));
    expect(census()).toEqual({ "web:v1": 6 });
    await apply(workload("web:v2", { replicas: 6 }));
    expect(census()).toEqual({ "web:v2": 6 });
  });

  test("can be steered in batches, as only the new ReplicaSet takes a long minReadySeconds", async () => {
    const { apply, census } = startSandbox();
    const held = { minReadySeconds: 1e6, progressDeadlineSeconds: 2e6 };
    await apply(workload("web:v1"));
    await apply(workload("web:v2", { spec: { ...held, ...rollingUpdate(1, 0) } }));
    expect(census()).toEqual({ "web:v1": 4, "web:v2": 1 });
    await apply(workload("web:v2", { spec: { ...held, ...rollingUpdate(1, 2) } }));
    expect(census()).toEqual({ "web:v1": 2, "web:v2": 3 });
    await apply(workload("web:v2"));
    expect(census()).toEqual({ "web:v2": 4 });
  });

  test("never runs two versions at once when it recreates", async () => {
    const { apply, api, census, clock } = startSandbox();
    const spec = { strategy: { type: "Recreate" } };
    await apply(workload("web:v1-graceful", { spec }));
    api.apply(workload("web:v2", { spec }));
    const both = () => new Set(Object.keys(census()).map((key) => key.split(" ")[0])).size > 1;
    expect(await clock.until(both, 60_000)).toBe(false);
    expect(census()).toEqual({ "web:v2": 4 });
  });

  test("is deleted with its ReplicaSets and pods, and leaves no timer when the sandbox stops", async () => {
    const { apply, api, clock, life } = startSandbox();
    await apply(workload("web:v1"), workload("api:v1-crash"));
    api.delete(refOf(workload("web:v1")));
    await clock.advance(5000);
    expect(api.store.all("shop").filter(({ metadata }) => metadata.name.startsWith("web"))).toEqual([]);
    life.abort();
    expect(clock.pending).toBe(0);
  });
});

describe("a StatefulSet", () => {
  const at = (image, partition) =>
    workload(image, {
      kind: "StatefulSet",
      spec: { updateStrategy: { type: "RollingUpdate", rollingUpdate: { partition } } },
    });

  test("updates down to its partition, and rebuilds a lower pod from the old revision", async () => {
    const { apply, api, census, sandbox, status } = startSandbox();
    await apply(at("db:v1", 0));
    await apply(at("db:v2", 3));
    api.delete(refOf(sandbox.pods().find((pod) => pod.metadata.name === "db-0")));
    await apply();
    expect(census()).toEqual({ "db:v1": 3, "db:v2": 1 });
    const { currentRevision, updateRevision } = status("StatefulSet", "db");
    expect(currentRevision).not.toBe(updateRevision);
    await apply(at("db:v2", 0));
    expect(status("StatefulSet", "db")).toMatchObject({ currentRevision: updateRevision, updatedReplicas: 4 });
  });

  test("stays stuck on a broken pod after the template is put back, until the pod is deleted", async () => {
    const { apply, api, census } = startSandbox();
    for (const image of ["db:v1", "db:v2-unready", "db:v1"]) await apply(at(image, 0));
    expect(census()).toEqual({ "db:v1": 3, "db:v2-unready unready": 1 });
    api.delete({ apiVersion: "v1", kind: "Pod", namespace: "shop", name: "db-3" });
    await apply();
    expect(census()).toEqual({ "db:v1": 4 });
  });
});

describe("a DaemonSet", () => {
  test("stops rolling at the first node that does not come up", async () => {
    const { apply, census } = startSandbox({ nodes: 4 });
    await apply(workload("agent:v1", { kind: "DaemonSet" }));
    await apply(workload("agent:v2-unready", { kind: "DaemonSet" }));
    expect(census()).toEqual({ "agent:v1": 3, "agent:v2-unready unready": 1 });
    await apply(workload("agent:v3", { kind: "DaemonSet" }));
    expect(census()).toEqual({ "agent:v3": 4 });
  });

  test("replaces only deleted pods under OnDelete", async () => {
    const { apply, api, census, sandbox } = startSandbox();
    await apply(workload("agent:v1", { kind: "DaemonSet" }));
    await apply(workload("agent:v2", { kind: "DaemonSet", spec: { updateStrategy: { type: "OnDelete" } } }));
    api.delete(refOf(sandbox.pods()[0]));
    await apply();
    expect(census()).toEqual({ "agent:v1": 2, "agent:v2": 1 });
  });
});

test.each([
  ["check:v1", "Complete"],
  ["check:v1-crash", "Failed"],
])("a Job that runs %s ends as %s", async (image, type) => {
  const { apply, api } = startSandbox();
  const template = { spec: { restartPolicy: "Never", containers: [{ name: "check", image }] } };
  const job = {
    apiVersion: "batch/v1",
    kind: "Job",
    metadata: { name: "check", namespace: "shop" },
    spec: { template },
  };
  await apply(job);
  expect(api.get(refOf(job)).status.conditions).toMatchObject([{ type, status: "True" }]);
});

test("an autoscaler follows demand within its bounds and takes ownership of replicas", async () => {
  const { apply, api, census, ref, sandbox } = startSandbox();
  sandbox.demand.set("shop/web", 20);
  await apply(workload("web:v1"), autoscaler("web", 2, 7));
  await apply(workload("web:v1", { replicas: null }));
  expect(census()).toEqual({ "web:v1": 7 });
  expect(api.get(ref("Deployment", "web")).metadata.managedFields).toContainEqual(
    expect.objectContaining({ subresource: "scale", fieldsV1: { "f:spec": { "f:replicas": {} } } }),
  );
});

describe("a pod", () => {
  test.each([
    ["web:v1-crash", {}, "CrashLoopBackOff"],
    ["web:v1-missing", {}, "ImagePullBackOff"],
    ["web:v1", { configMaps: ["absent"] }, "CreateContainerConfigError"],
  ])("of %s with %j waits with %s", async (image, options, reason) => {
    const { apply, sandbox } = startSandbox();
    await apply(workload(image, options));
    expect(sandbox.pods()[0].status.containerStatuses).toMatchObject([
      { ready: false, state: { waiting: { reason } } },
    ]);
  });

  test("is Unschedulable until there is room", async () => {
    const { apply, census, sandbox } = startSandbox({ capacity: 5 });
    await apply(workload("web:v1"));
    await apply(workload("api:v1", { replicas: 2 }));
    expect(sandbox.pods().at(-1).status.conditions).toMatchObject([{ reason: "Unschedulable" }]);
    await apply(workload("web:v1", { replicas: 3 }));
    expect(census()).toEqual({ "web:v1": 3, "api:v1": 2 });
  });

  test("reads its config when it starts, and again when it restarts", async () => {
    const { apply, sandbox } = startSandbox();
    await apply(configMap("web", { COLOUR: "red" }), workload("web:v1", { replicas: 2, configMaps: ["web"] }));
    await apply(configMap("web", { COLOUR: "blue" }));
    sandbox.crash(sandbox.pods()[1]);
    await apply();
    expect(sandbox.pods().map((pod) => sandbox.settingsOf(pod).COLOUR)).toEqual(["red", "blue"]);
    expect(sandbox.pods()[1].status.containerStatuses).toMatchObject([{ ready: true, restartCount: 1 }]);
  });
});
