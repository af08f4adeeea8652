// Trouble that stable would have too holds or reshapes a release, and reverts nothing.
import { describe, expect, it } from "vitest";
import { ClusterError } from "../../../src/cluster/port.ts";
import { isUnschedulableByChange, quotaAdmitsStable } from "../../../src/release/model/placement.ts";
import { isReady, isTerminating } from "../../../src/sandbox/controllers/pods.ts";
import { budget, httpRoute, service, workload } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

const BRISK = { analysis: {}, progressDeadline: "20s", drain: "1s" };
const STAGES = [17, 50, 83].map((weight) => ({ weight, duration: "5s" }));
const APPROVAL = [{ weight: 50, approval: true }];

const running = (shop, image: string) =>
  shop.sandbox.pods().filter((pod) => pod.spec.containers[0].image === image && isReady(pod) && !isTerminating(pod));
const untilEnded = (shop) =>
  shop.until(
    () => shop.status().last?.result !== "superseded" && shop.status().last && !shop.status().release,
    900_000,
  );

function onePerNode(constraint: "anti-affinity" | "host port", options = {}) {
  const web = workload("web:v1-graceful", { replicas: 3, ...options });
  const { spec } = web.spec.template;
  const term = { labelSelector: { matchLabels: { app: "web" } }, topologyKey: "kubernetes.io/hostname" };
  if (constraint === "host port") spec.containers[0].ports[0].hostPort = 8080;
  else spec.affinity = { podAntiAffinity: { requiredDuringSchedulingIgnoredDuringExecution: [term] } };
  return web;
}

describe("with no room for a second set of pods", () => {
  it.each(["auto", "blue-green"])("%s goes on with the pods that fit", async (strategy) => {
    const stages = strategy === "auto" ? STAGES : undefined;
    const objects = [onePerNode("anti-affinity")];
    const shop = await scenario({ stages, policy: { ...BRISK, strategy }, objects, sandbox: { nodes: 5 } });
    await shop.push("web:v2-graceful");
    await untilEnded(shop);
    expect([shop.pods(), shop.status().last.result, shop.dropped()]).toEqual([{ "web:v2-graceful": 3 }, "promoted", 0]);
    expect(shop.entries().map(({ subject }) => subject)).toContain("shop/web: go on with 2 canary pods");
  });

  it("a blue-green version that cannot be switched to is still checked before it is promoted", async () => {
    const policy = { progressDeadline: "20s", strategy: "blue-green" };
    const shop = await scenario({ policy, objects: [onePerNode("anti-affinity")], sandbox: { nodes: 5 } });
    await shop.push("web:v2-graceful-errors50");
    await untilEnded(shop);
    expect([shop.pods(), shop.status().last.result]).toEqual([{ "web:v1-graceful": 3 }, "rolled-back"]);
  });

  it("a route gives fewer pods a smaller weight", async () => {
    const policy = { ...BRISK, traffic: { router: "gateway-api" } };
    const stages = [{ weight: 100, approval: true }];
    const shop = await scenario({ stages, policy, objects: [httpRoute("web")], sandbox: { capacity: 5 } });
    await shop.push("web:v2");
    await shop.untilStage(0);
    expect(shop.traffic()).toEqual({ "web:v1": 75, "web:v2": 25 });
  });

  it.each(["anti-affinity", "host port", "quota"] as const)(
    "auto releases by rolling if none fits: %s",
    async (cause) => {
      const web = cause === "quota" ? workload("web:v1-graceful", { replicas: 3 }) : onePerNode(cause);
      const shop = await scenario({ stages: STAGES, policy: BRISK, objects: [web] });
      if (cause === "quota") shop.sandbox.setPodQuota("shop", 3);
      await shop.push("web:v2-graceful");
      await untilEnded(shop);
      expect([shop.pods(), shop.reverts(), shop.dropped()]).toEqual([{ "web:v2-graceful": 3 }, [], 0]);
      expect(shop.entries().findLast(({ event }) => event === "started").message).toContain("strategy rolling");
      await shop.command("rollback");
      await shop.until(() => shop.reverts().length === 1, 300_000);
      expect(shop.pods()).toEqual({ "web:v1-graceful": 3 });
    },
  );

  it("an explicit strategy waits, says why, and goes on when there is room", async () => {
    const shop = await scenario({ stages: STAGES, policy: { ...BRISK, strategy: "canary" }, sandbox: { capacity: 4 } });
    await shop.push("web:v2");
    await shop.advance("5m");
    expect(shop.status()).toMatchObject({ phase: "waiting", message: expect.stringMatching(/no room.*Make room/) });
    expect([shop.log(), shop.reverts()]).toEqual([["started", "waiting"], []]);
    shop.sandbox.setCapacity(20);
    await untilEnded(shop);
    expect(shop.pods()).toEqual({ "web:v2": 4 });
  });

  it("a version that itself asks for too much fails", async () => {
    const shop = await scenario({ stages: STAGES, policy: BRISK });
    await shop.edit("Deployment", "web", ({ spec }) => {
      spec.template.spec.containers[0].resources = { requests: { cpu: "100" } };
    });
    await shop.until(() => shop.reverts().length === 1, 120_000);
    expect(shop.status().last.reason).toContain("Insufficient cpu");
  });
});

const forbidNodes = (shop) => {
  shop.cluster.intercept = ({ ref }) => {
    if (ref.kind === "Node") throw new ClusterError(403, "Forbidden", "nodes is forbidden");
  };
};

describe("a version that raises its requests and finds no node", () => {
  /** Three pods of one CPU each, on three nodes. */
  async function raise({ nodeCpus, cpu, web = workload("web:v1-graceful", { replicas: 3 }), strategy = "canary" }) {
    web.spec.template.spec.containers[0].resources = { requests: { cpu: "1" } };
    const shop = await scenario({
      stages: STAGES,
      policy: { ...BRISK, strategy },
      objects: [web],
      sandbox: { nodeCpus },
    });
    await shop.edit("Deployment", "web", ({ spec }) => {
      Object.assign(spec.template.spec.containers[0], { image: "web:v2-graceful", resources: { requests: { cpu } } });
    });
    return shop;
  }

  it.each([
    ["the nodes are full", { nodeCpus: 1.5, cpu: "1200m" }],
    ["anti-affinity rules out the room that is left", { nodeCpus: 2, cpu: "1200m", web: onePerNode("anti-affinity") }],
  ])("waits if stable's pod would find none either: %s", async (_, options) => {
    const shop = await raise(options);
    await shop.advance("5m");
    expect(shop.status()).toMatchObject({
      phase: "waiting",
      message: expect.stringMatching(/no room.*Insufficient cpu/),
    });
    expect([shop.pods(), shop.reverts()]).toEqual([{ "web:v1-graceful": 3 }, []]);
  });

  it("is released by rolling under auto", async () => {
    const shop = await raise({ nodeCpus: 1.5, cpu: "1200m", strategy: "auto" });
    await untilEnded(shop);
    expect([shop.pods(), shop.reverts(), shop.dropped()]).toEqual([{ "web:v2-graceful": 3 }, [], 0]);
  });

  it.each([
    ["stable's pod would find one", { nodeCpus: 2, cpu: "1200m" }],
    ["no node could hold it even when empty", { nodeCpus: 1.5, cpu: "2" }],
  ])("fails if %s", async (_, options) => {
    const shop = await raise(options);
    await shop.until(() => shop.reverts().length === 1, 60_000);
    expect(shop.status().last.reason).toContain("Insufficient cpu");
  });

  it("fails if the nodes cannot be read", async () => {
    const shop = await raise({ nodeCpus: 1.5, cpu: "1200m" });
    forbidNodes(shop);
    await shop.until(() => shop.reverts().length === 1, 60_000);
    expect(shop.status().last.reason).toContain("Insufficient cpu");
  });
});

describe("who is at fault", () => {
  const asking = (cpu: string, more = {}) => ({
    spec: { containers: [{ name: "web", resources: { requests: { cpu } } }], ...more },
  });

  it.each([
    ["3 Insufficient cpu.", asking("0.1"), false],
    ["3 Insufficient cpu.", asking("2"), true],
    ["3 node(s) didn't match pod anti-affinity rules. preemption: 3 Insufficient cpu.", asking("2"), false],
    ["3 node(s) didn't match Pod's node affinity/selector.", asking("100m", { nodeSelector: { gpu: "yes" } }), true],
    [
      'persistentvolumeclaim "x" not found.',
      asking("100m", { volumes: [{ persistentVolumeClaim: { claimName: "x" } }] }),
      true,
    ],
  ])("for the scheduler's %s", (message, next, isOwnFault) => {
    expect(isUnschedulableByChange(message, { next, stable: asking("100m") }, false)).toBe(isOwnFault);
  });

  it.each([
    ["300m", true],
    ["950m", false],
  ])("for a quota of 1 with %s used", (used, isOwnFault) => {
    const message = `exceeded quota: q, requested: requests.cpu=800m, used: requests.cpu=${used}, limited: requests.cpu=1`;
    expect(quotaAdmitsStable(message, { next: asking("800m"), stable: asking("100m") }, 1)).toBe(isOwnFault);
  });
});

it.each(["Service", "Deployment", "Pod"])(
  "a webhook for %s that is down past the deadline holds the release",
  async (kind) => {
    const shop = await scenario({ stages: [{ weight: 20, approval: true }], policy: BRISK });
    await shop.push("web:v2");
    await shop.untilStage(0);
    const end = shop.sandbox.failWebhook((ref) => ref.kind === kind && ref.namespace === "shop");
    await shop.command("approve");
    await shop.advance("2m");
    expect(shop.entries().at(-1).message.replace(/\s/g, " ")).toContain("failed calling webhook");
    end();
    await untilEnded(shop);
    expect([shop.pods(), shop.reverts(), shop.dropped()]).toEqual([{ "web:v2": 4 }, [], 0]);
  },
);

it("a disruption budget counts only the side that serves", async () => {
  const policy = { ...BRISK, strategy: "blue-green" };
  const objects = [budget("web", { minAvailable: 1 })];
  const shop = await scenario({ stages: [{ approval: true }], policy, web: { replicas: 2 }, objects });
  const drain = (image: string) => running(shop, image).map((pod) => shop.sandbox.drainPod(pod));
  await shop.push("web:v2");
  await shop.untilStage(0);
  expect(drain("web:v1")).toEqual([true, false]);
  await shop.command("approve");
  await shop.until(() => shop.traffic()["web:v2"] === 100);
  expect(drain("web:v2")).toEqual([true, false]);
  await shop.settle();
  expect([shop.log().at(-1), shop.live("PodDisruptionBudget", "web").spec]).toEqual(["promoted", objects[0].spec]);
});

it("scaling to zero stops the canary too, and is no way around its approval", async () => {
  const shop = await scenario({ stages: APPROVAL, policy: BRISK });
  const scaleTo = (replicas: number) => shop.edit("Deployment", "web", ({ spec }) => Object.assign(spec, { replicas }));
  await shop.push("web:v2");
  await shop.settle();
  await scaleTo(0);
  await shop.advance("1s");
  expect(shop.traffic()).toEqual({ dropped: 100 });
  await shop.settle();
  expect([shop.sandbox.pods(), shop.reverts(), shop.status().phase]).toEqual([[], [], "waiting"]);
  await scaleTo(4);
  await shop.settle();
  expect([shop.traffic(), shop.status().release.waitingFor.gate]).toEqual([{ "web:v1": 50, "web:v2": 50 }, "approval"]);
});

describe("a member of a group", () => {
  const inGroup = (replicas: number) =>
    scenario({
      stages: APPROVAL,
      policy: { ...BRISK, group: "shop" },
      web: { replicas },
      objects: [workload("api:v1"), service("api")],
    });
  const pushBoth = (shop, replicas: number) =>
    shop.commit({ put: [workload("web:v2", { replicas }), workload("api:v2")] });
  const liveImage = (shop) => shop.live("Deployment", "web").spec.template.spec.containers[0].image;

  it.each(["scaled up", "promoted"])("that is scaled to zero in mid-release waits until it is %s", async (end) => {
    const shop = await inGroup(4);
    await pushBoth(shop, 4);
    await shop.settle();
    await shop.commit({ put: [workload("web:v2", { replicas: 0 })] });
    await shop.settle();
    await shop.command("approve", "api");
    await shop.advance("2m");
    expect([liveImage(shop), shop.status().message]).toEqual(["web:v1", expect.stringContaining("has no pods")]);
    expect(shop.status("api").release.waitingFor).toMatchObject({ gate: "group" });
    if (end === "scaled up") {
      await shop.commit({ put: [workload("web:v2")] });
      await shop.settle();
    }
    await shop.command(end === "promoted" ? "promote" : "approve");
    await shop.settle();
    expect([liveImage(shop), shop.pods("api")]).toEqual(["web:v2", { "api:v2": 4 }]);
  });

  it("that had no pods to begin with gets its version only with the group", async () => {
    const shop = await inGroup(0);
    await pushBoth(shop, 0);
    await shop.advance("2m");
    expect(liveImage(shop)).toBe("web:v1");
    await shop.command("approve", "api");
    await shop.settle();
    expect([liveImage(shop), shop.pods(), shop.pods("api")]).toEqual(["web:v2", {}, { "api:v2": 4 }]);
  });
});

describe("pods that are taken away", () => {
  it.each(["Deployment", "StatefulSet"] as const)(
    "count like restarts if a %s's passed their own limit",
    async (kind) => {
      const shop = await scenario({ stages: APPROVAL, policy: BRISK, web: { kind } });
      await shop.push("web:v2");
      await shop.untilStage(0);
      for (const _ of [1, 2]) {
        shop.sandbox.evictPod(running(shop, "web:v2")[0], "own-limit");
        await shop.advance("5s");
      }
      await shop.until(() => shop.reverts().length === 1, 60_000);
      expect(shop.status().last.reason).toMatch(/evicted or restarted 2 times.*ephemeral local storage/);
    },
  );

  it("do not count after a drain or under node pressure", async () => {
    const shop = await scenario({ stages: [{ weight: 20, approval: true }], policy: BRISK });
    await shop.push("web:v2");
    for (let round = 0; round < 6; round++) {
      await shop.untilStage(0);
      const [pod] = running(shop, "web:v2");
      if (round % 2) shop.sandbox.drainPod(pod);
      else shop.sandbox.evictPod(pod, "node-pressure");
      await shop.advance("3s");
    }
    expect(shop.status().release).toMatchObject({ failedChecks: 0, waitingFor: { gate: "approval" } });
  });
});

describe("an unreachable node", () => {
  it.each([
    ["web:v2", "promoted", "web:v2"],
    ["web:v2-crash", "rolled-back", "web:v1"],
  ])("is passed over by a DaemonSet's release of %s", async (image, result, runs) => {
    const policy = { ...BRISK, readyThreshold: 75 };
    const shop = await scenario({
      stages: STAGES.slice(0, 2),
      policy,
      web: { kind: "DaemonSet" },
      sandbox: { nodes: 5 },
    });
    shop.sandbox.failNode("node-2");
    await shop.push(image);
    await untilEnded(shop);
    await shop.advance("5s");
    expect([shop.status().last.result, shop.pods()]).toEqual([result, { [runs]: 4 }]);
  });

  it("is not suspected of a version that never turns ready, if nodes cannot be read", async () => {
    const shop = await scenario({ stages: APPROVAL, policy: BRISK });
    forbidNodes(shop);
    await shop.push("web:v2", { neverReady: true });
    await shop.until(() => shop.reverts().length === 1, 60_000);
    expect(shop.status().last.reason).toContain("readiness probe");
  });

  it.each([
    ["Deployment", "can"],
    ["StatefulSet", "can"],
    ["Deployment", "cannot"],
    ["StatefulSet", "cannot"],
  ] as const)("that has a %s's new pod holds the release, which says why, if nodes %s be read", async (kind, can) => {
    const shop = await scenario({ stages: [{ replicas: 1, approval: true }], policy: BRISK, web: { kind } });
    if (can === "cannot") forbidNodes(shop);
    await shop.push("web:v2");
    await shop.untilStage(0);
    const revive = shop.sandbox.failNode(running(shop, "web:v2")[0].spec.nodeName);
    await shop.advance("2m");
    expect(shop.status().message).toMatch(/on the node node-\d, which is not ready/);
    revive();
    await shop.command("approve");
    await untilEnded(shop);
    expect([shop.pods(), shop.reverts()]).toEqual([{ "web:v2": 4 }, []]);
  });
});
