// Bugs that the fault simulation has found, each as the shortest story that shows it.
import { describe, expect, it } from "vitest";
import { sleep } from "../../../src/base/clock.ts";
import { refOf } from "../../../src/base/object.ts";
import { ClusterError } from "../../../src/cluster/port.ts";
import { fileOf, filesOf } from "../../support/branch.ts";
import { belayDocument, configMap, httpRoute, service, workload } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

const POLICY = belayDocument("RolloutPolicy", "shop", {});
const WITH_API = [workload("api:v1"), service("api")];

function dropWatches(shop): void {
  shop.process.host.heldEvents = [];
}

describe("behind a watch that has silently died", () => {
  it("a canary that turned ready unnoticed does not fail at the progress deadline", async () => {
    const shop = await scenario({ stages: [50], policy: { progressDeadline: "30s" } });
    await shop.push("web:v2-start2000");
    await shop.advance("1s");
    dropWatches(shop);
    await shop.advance("35s");
    shop.process.host.releaseEvents();
    await shop.settle();
    expect([shop.log().at(-1), shop.reverts()]).toEqual(["promoted", []]);
  });

  it("a DaemonSet's version is not blamed for an old pod that Belay has not deleted yet", async () => {
    const web = { kind: "DaemonSet", image: "web:v1-graceful" };
    const shop = await scenario({ stages: [50], web, policy: { progressDeadline: "30s" } });
    dropWatches(shop);
    await shop.push("web:v2-graceful");
    await shop.advance("45s");
    shop.process.host.releaseEvents();
    await shop.settle();
    expect([shop.log().at(-1), shop.reverts()]).toEqual(["promoted", []]);
  });

  it("a canary that turned ready unnoticed drains before it is deleted", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.push("web:v2-start2000");
    await shop.advance("1s");
    dropWatches(shop);
    await shop.advance("5s");
    expect(shop.traffic()).toHaveProperty("web:v2-start2000");
    await shop.command("abort");
    await shop.advance("15s");
    shop.process.host.releaseEvents();
    await shop.settle();
    expect([shop.log().at(-1), shop.dropped()]).toEqual(["rolled-back", 0]);
  });

  it("a stable that has scaled to zero and back is pinned to its own pods", async () => {
    const shop = await scenario({ stages: [{ weight: 50, duration: "5m" }], web: { replicas: null } });
    const scale = (replicas: number) =>
      shop.cluster.api.patch(refOf(shop.live("Deployment", "web")), { spec: { replicas } });
    await shop.push("web:v2");
    await shop.untilStage(0);
    scale(0);
    await shop.advance("5s");
    dropWatches(shop);
    scale(2);
    await shop.advance("5s");
    await shop.command("abort");
    await shop.advance("5s");
    expect(shop.traffic()).toEqual({ "web:v1": 100 });
  });

  it("a pinned stable that scales up from zero stays paused, so a restart cannot empty its Service", async () => {
    const policy = { traffic: { router: "gateway-api" } };
    const web = { replicas: null, image: "web:v1-graceful" };
    const shop = await scenario({ stages: [{ weight: 50, duration: "5m" }], policy, web, objects: [httpRoute("web")] });
    const patch = (spec: object) =>
      shop.cluster.api.patch(refOf(shop.live("Deployment", "web")), { spec }, { fieldManager: "k" });
    await shop.push("web:v2");
    await shop.untilStage(0);
    patch({ replicas: 0 });
    await shop.advance("5s");
    patch({ template: { metadata: { annotations: { restartedAt: "now" } } } });
    patch({ replicas: 2 });
    await shop.advance(1);
    dropWatches(shop);
    await shop.advance("20s");
    expect(shop.traffic()).toEqual({ "web:v1-graceful": 50, "web:v2": 50 });
  });

  it("a StatefulSet's pod that only looks broken is not deleted", async () => {
    const shop = await scenario({ stages: [100], web: { kind: "StatefulSet", replicas: 2, image: "web:v1-graceful" } });
    await shop.push("web:v2-graceful-start2000");
    await shop.until(() => shop.live("Pod", "web-0")?.spec.containers[0].image.includes("v2"));
    await shop.advance("1s");
    dropWatches(shop);
    await shop.advance("5s");
    await shop.command("abort");
    await shop.advance("15s");
    shop.process.host.releaseEvents();
    await shop.settle();
    expect([shop.pods(), shop.dropped()]).toEqual([{ "web:v1-graceful": 2 }, 0]);
  });
});

it("a release that is superseded before it has touched anything still ends in the log", async () => {
  const shop = await scenario({
    stages: [50],
    policy: { hooks: [{ name: "gate", type: "confirm-rollout", url: "http://gate/" }] },
  });
  shop.hooks.answers.gate = () => new Promise(() => {});
  await shop.push("web:v2");
  await shop.command("pause");
  await shop.push("web:v1");
  await shop.settle();
  expect(shop.log()).toEqual(["paused", "superseded"]);
});

it("a release that is withdrawn before it began never shows as rolling back", async () => {
  const hooks = [{ name: "gate", type: "confirm-rollout", url: "http://gate/" }];
  const shop = await scenario({ stages: [50], policy: { hooks } });
  const phases = new Set();
  shop.process.controller.subscribe({ status: (_, status) => phases.add(status?.phase) });
  shop.hooks.answers.gate = () => new Promise(() => {});
  await shop.push("web:v2");
  await shop.push("web:v1");
  await shop.settle();
  expect([shop.log(), [...phases]]).toEqual([[], ["pending", "stable"]]);
});

it("objects that a former leader creates late are deleted before they get a request", async () => {
  const shop = await scenario({ stages: [50] });
  await shop.push("web:v2");
  await shop.untilStage(0);
  const late = [shop.live("Service", "web-canary"), shop.live("Deployment", "web-canary")];
  await shop.settle();
  for (const { metadata, ...object } of late) {
    const { name, namespace, labels } = metadata;
    shop.cluster.api.apply({ ...object, metadata: { name, namespace, labels } });
  }
  await shop.settle();
  expect([shop.leftovers(), shop.dropped()]).toEqual([[], 0]);
});

describe("a version that was found running", () => {
  async function foundRunning() {
    const shop = await scenario({
      stages: [50],
      web: { configMaps: ["web"] },
      objects: [configMap("web", { A: "1" })],
    });
    const policy = shop.declared("RolloutPolicy", "shop");
    await shop.commit({ remove: [POLICY] });
    await shop.settle();
    shop.killController();
    await shop.commit({ put: [policy] });
    return shop;
  }

  it("comes back in a revert without the API server's defaults", async () => {
    const shop = await foundRunning();
    const before = shop.remote.files()[fileOf("Deployment", "web")];
    await shop.push("web:v2", { errorRate: 0.5 });
    await shop.loseRecords();
    await shop.settle();
    expect([shop.reverts().length, shop.remote.files()[fileOf("Deployment", "web")]]).toEqual([1, before]);
  });

  it("restarts for a change of config alone", async () => {
    const shop = await foundRunning();
    await shop.commit({ put: [configMap("web", { A: "2" })] });
    await shop.loseRecords();
    await shop.settle();
    expect(shop.sandbox.pods().map((pod) => shop.sandbox.settingsOf(pod).A)).toEqual(["2", "2", "2", "2"]);
  });
});

it("a member that failed with a version already replaced is released with the replacement", async () => {
  const shop = await scenario({ stages: [50], policy: { group: "all", onFailure: "suspend" }, objects: WITH_API });
  await shop.push("api:v2", { errorRate: 0.5 });
  await shop.untilPhase("suspended", "api");
  await shop.commit({ put: [workload("api:v3"), workload("web:v3")] });
  await shop.command("abort", "api");
  await shop.settle();
  expect([shop.pods("api"), shop.pods("web")]).toEqual([{ "api:v3": 4 }, { "web:v3": 4 }]);
});

it("a restart after a routed group's release writes nothing", async () => {
  const policy = { group: "all", traffic: { router: "gateway-api" } };
  const shop = await scenario({ stages: [50], policy, objects: [...WITH_API, httpRoute("web"), httpRoute("api")] });
  await shop.commit({ put: [workload("api:v2"), workload("web:v2")] });
  await shop.settle();
  const before = shop.cluster.writes.length;
  await shop.restartController();
  await shop.settle();
  expect([shop.log().at(-1), shop.cluster.writes.slice(before)]).toEqual(["promoted", []]);
});

it("a request to skip the stages does not carry over to a later version in the same poll", async () => {
  const shop = await scenario({ stages: [50], policy: { skipAnalysis: "on-request" } });
  shop.remote.push(filesOf([workload("web:v2")]), { message: "Hurry\n\nBelay-Strategy: rollout" });
  await shop.push("web:v3", { errorRate: 0.5 });
  await shop.settle();
  expect([shop.log(), shop.pods()]).toEqual([["started", "stage", "rolled-back"], { "web:v1": 4 }]);
});

describe("with shared config under queue", () => {
  const member = (image: string) => workload(image, { configMaps: ["shared"] });
  const shared = (MARK: string) => configMap("shared", { MARK });
  const sharing = () =>
    scenario({
      stages: [50],
      policy: { onNewVersion: "queue" },
      objects: [member("web:v1"), member("api:v1"), service("api"), shared("old")],
    });

  it("config that the branch takes back is never promoted", async () => {
    const shop = await sharing();
    const held = new Set();
    shop.cluster.store.listen(shared(""), ({ metadata, data }) => metadata.name === "shared" && held.add(data.MARK));
    await shop.commit({ put: [member("api:v2"), shared("new")] });
    await shop.untilStage(0, "api");
    await shop.commit({ put: [shared("old")] });
    await shop.settle();
    expect([held.has("new"), shop.pods("api")]).toEqual([false, { "api:v2": 4 }]);
  });

  it("a member that failed with a replaced version does not revert config that the replacement needs", async () => {
    const targets = [{ name: "api" }];
    const own = { targets, stages: [{ weight: 50, duration: "30s" }], onNewVersion: "queue", onFailure: "quarantine" };
    const shop = await sharing();
    await shop.commit({ put: [belayDocument("RolloutPolicy", "api", own), member("api:v2-unready"), shared("new")] });
    await shop.untilStage(0);
    await shop.push("api:v3");
    await shop.settle();
    expect([shop.reverts(), shop.pods("api"), shop.live("ConfigMap", "shared").data]).toEqual([
      [],
      { "api:v3": 4 },
      { MARK: "new" },
    ]);
  });

  it("a member that waits to be promoted is superseded with the others when the config changes again", async () => {
    const own = { targets: [{ name: "api" }], stages: [{ weight: 50, duration: "30s" }], promotion: "in-place" };
    const shop = await sharing();
    await shop.commit({ put: [belayDocument("RolloutPolicy", "api", own), shared("new")] });
    await shop.until(() => shop.status().message.includes("stable is draining"));
    await shop.commit({ put: [shared("newer")] });
    await shop.settle();
    expect([shop.log("api").at(-1), shop.log().at(-1), shop.live("ConfigMap", "shared").data]).toEqual([
      "promoted",
      "promoted",
      { MARK: "newer" },
    ]);
  });

  it("no revert removes config that the newer version of a member with no pending revert needs", async () => {
    const own = { targets: [{ name: "api" }], stages: [{ weight: 50, duration: "5m" }], onFailure: "quarantine" };
    const shop = await sharing();
    await shop.commit({
      put: [belayDocument("RolloutPolicy", "api", { ...own, onNewVersion: "queue" }), shared("new")],
    });
    await shop.untilStage(0);
    await shop.command("abort");
    await shop.advance("1s");
    await shop.push("api:v3");
    await shop.settle();
    expect([shop.reverts(), shop.declared("ConfigMap", "shared").data]).toEqual([[], { MARK: "new" }]);
    expect(shop.status().revert.result).toBe("overtaken");
  });
});

it("a quarantined version is not applied while the commit that ends its policy is still being accepted", async () => {
  const own = (name: string, more = {}) =>
    belayDocument("RolloutPolicy", name, { targets: [{ name }], stages: [{ weight: 50, duration: "20s" }], ...more });
  const objects = [...WITH_API, workload("cart:v1"), own("web", { onFailure: "quarantine" }), own("api"), own("cart")];
  const shop = await scenario({ policy: null, objects });
  await shop.push("web:v2-crash");
  await shop.settle();
  await shop.push("cart:v2");
  await shop.untilStage(0, "cart");
  const images = new Set();
  shop.cluster.store.listen(workload("web:v1"), ({ metadata, spec }) => {
    if (metadata.name === "web") images.add(spec.template.spec.containers[0].image);
  });
  shop.cluster.intercept = ({ object }) => {
    if (object?.metadata.annotations?.["belay/record"]?.endsWith("/api")) throw new Error("connection reset");
  };
  await shop.commit({ put: [workload("web:v1"), workload("api:v2")], remove: [own("web")] });
  // The end of another release triggers a sync of the commit that was accepted before.
  await shop.untilPhase("stable", "cart");
  await shop.advance("5s");
  shop.cluster.intercept = undefined;
  await shop.settle();
  expect([[...images], shop.pods("api")]).toEqual([["web:v1"], { "api:v2": 4 }]);
});

it("a stable that is restarted between a release's first save and its first write is pinned to its new pods", async () => {
  const options = { stages: [50], policy: { traffic: { router: "gateway-api" } }, objects: [httpRoute("web")] };
  const shop = await scenario({ ...options, web: { image: "web:v1-graceful" } });
  shop.wire = (call, perform, host) => {
    if (call.method !== "apply" || call.args[1]?.dryRun) return perform();
    host.kill();
    return host.running();
  };
  await shop.push("web:v2-graceful");
  await shop.until(() => shop.process.host.state === "dead");
  const template = { metadata: { annotations: { "kubectl.kubernetes.io/restartedAt": "now" } } };
  shop.cluster.api.patch(refOf(shop.live("Deployment", "web")), { spec: { template } }, { fieldManager: "kubectl" });
  await shop.advance("30s");
  shop.wire = (_, perform, host) => sleep(host.clock, 20).then(perform);
  await shop.restartController();
  await shop.settle();
  expect([shop.log().at(-1), shop.dropped()]).toEqual(["promoted", 0]);
});

it("a leader that resumes after a freeze does not emit the next leader's log entries again", async () => {
  const lease = { durationMs: 15_000, renewMs: 5000, retryMs: 2000 };
  const shop = await scenario({ stages: [20, 50], settings: { lease } });
  const { host, controller } = shop.process;
  await shop.push("web:v2");
  await shop.untilStage(0);
  const told: string[] = [];
  controller.subscribe({ entry: ({ subject }) => told.push(subject) });
  // The leader freezes with a save in flight, and cannot learn at once that it has lost the Lease.
  shop.wire = async (call, perform, from) => {
    if (from === host && call.method === "update" && call.args[0].kind === "Secret" && shop.processes.length === 1) {
      host.freeze();
      shop.startController();
      await host.running();
    }
    if (from === host && shop.processes.length > 1 && call.args[0]?.kind === "Lease") await sleep(host.clock, 500);
    return perform();
  };
  shop.remote.down = true;
  await shop.untilStage(1);
  const answered = controller.leading().command({ id: "1", verb: "approve", workload: "shop/Deployment/web", by: "x" });
  host.thaw();
  await shop.clock.run(answered.catch(() => {}));
  await shop.advance("1s");
  expect(told).toEqual([]);
});

it("a StatefulSet's fix is not blamed for the errors of the pods whose names it takes", async () => {
  const web = { kind: "StatefulSet", replicas: 3, image: "web:v1-errors60-graceful" };
  const analysis = { interval: "5s", metrics: [{ name: "request-success-rate", min: 99 }] };
  const shop = await scenario({ stages: [30, 100], web, policy: { analysis } });
  await shop.advance("2m");
  await shop.push("web:v2-graceful");
  await shop.settle();
  expect([shop.log().at(-1), shop.reverts()]).toEqual(["promoted", []]);
  await shop.push("web:v3-errors30-graceful");
  await shop.settle();
  expect([shop.pods(), shop.reverts().length]).toEqual([{ "web:v2-graceful": 3 }, 1]);
});

it("a promotion whose last pin is rejected waits, and does not delete a canary that still gets requests", async () => {
  const shop = await scenario({ stages: [50] });
  await shop.push("web:v2");
  await shop.until(() => shop.live("Deployment", "web").spec.template.spec.containers[0].image === "web:v2");
  shop.cluster.intercept = ({ verb, object }) => {
    if (verb === "apply" && object.kind === "Service" && object.spec.selector["pod-template-hash"])
      throw new ClusterError(403, "Forbidden", "denied by a policy");
  };
  await shop.advance("5m");
  expect(shop.status().message).toContain("denied by a policy");
  shop.cluster.intercept = undefined;
  await shop.settle();
  expect([shop.log().at(-1), shop.leftovers(), shop.dropped()]).toEqual(["promoted", [], 0]);
});

it("a canary that a former leader's late request creates again is deleted again", async () => {
  const shop = await scenario({ stages: [50] });
  await shop.push("web:v2-graceful");
  await shop.untilStage(0);
  const { metadata, spec } = shop.live("Deployment", "web-canary");
  const { name, namespace, labels } = metadata;
  dropWatches(shop);
  await shop.command("abort");
  await shop.until(() => !shop.live("Deployment", "web-canary"));
  await shop.advance("1s");
  const late = { apiVersion: "apps/v1", kind: "Deployment", metadata: { name, namespace, labels }, spec };
  shop.cluster.api.create(late, { fieldManager: "belay" });
  await shop.advance("2s");
  shop.process.host.releaseEvents();
  await shop.advance("2m");
  expect([shop.status().release, shop.leftovers()]).toEqual([undefined, []]);
});
