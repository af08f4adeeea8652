// Releases against the real scheduler, quotas, disruption budgets and DaemonSet controller, when those stand in the way.
import { afterAll, beforeAll, describe, it } from "vitest";
import { budget, service, workload } from "../../support/manifests.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { asFiles, openShop } from "./shop.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 3 });
});
afterAll(() => real?.stop());

const POLICY = { stages: [{ weight: 50, duration: "1s" }], analysis: {}, drain: "1s", progressDeadline: "20s" };

function onePerNode(image: string, replicas: number) {
  const web = workload(image, { replicas });
  const term = { labelSelector: { matchLabels: { app: "web" } }, topologyKey: "kubernetes.io/hostname" };
  web.spec.template.spec.affinity = { podAntiAffinity: { requiredDuringSchedulingIgnoredDuringExecution: [term] } };
  return web;
}

describe.concurrent("a release", () => {
  it("goes on with the pods that anti-affinity leaves room for", async ({ expect, onTestFinished }) => {
    const files = asFiles([onePerNode("web:v1-graceful", 2), service("web")]);
    const shop = await openShop(real, onTestFinished, { files, pods: 2, policy: POLICY, rate: 2 });
    shop.push(onePerNode("web:v2-graceful", 2));
    await shop.untilLogged("promoted");
    expect(shop.entries().join()).toContain("go on with 1 canary pod");
    expect([shop.ready(), shop.reverts()]).toEqual([{ "web:v2-graceful": 2 }, []]);
  });

  it("becomes a rolling update if a quota leaves room for no canary pod", async ({ expect, onTestFinished }) => {
    const quota = {
      apiVersion: "v1",
      kind: "ResourceQuota",
      metadata: { name: "pods" },
      spec: { hard: { pods: "2" } },
    };
    const files = asFiles([workload("web:v1-graceful", { replicas: 2 }), service("web"), quota]);
    const shop = await openShop(real, onTestFinished, { files, pods: 2, policy: POLICY, rate: 2 });
    shop.push(workload("web:v2-graceful", { replicas: 2 }));
    await shop.untilLogged("promoted");
    expect(shop.entries().join()).toMatch(/exceeded\squota.*strategy rolling/s);
    expect([shop.ready(), shop.reverts()]).toEqual([{ "web:v2-graceful": 2 }, []]);
  });

  // Each case has a node of 64 CPUs to itself, since no other workload asks for any.
  it.for([
    ["waits if stable's pod would not fit either", "node-1", "40", "waiting", /no\sroom.*Insufficient\scpu/s],
    ["fails if stable's pod would fit", "node-2", "30", "rolled-back", /Insufficient\scpu/],
  ] as const)("that raises its requests %s", async ([, node, cpu, event, reason], { expect, onTestFinished }) => {
    const asking = (image: string, cpu: string) => {
      const web = workload(image, { replicas: 1 });
      web.spec.template.spec.nodeSelector = { "kubernetes.io/hostname": node };
      web.spec.template.spec.containers[0].resources = { requests: { cpu } };
      return web;
    };
    const files = asFiles([asking("web:v1", cpu), service("web")]);
    const policy = { ...POLICY, strategy: "canary" };
    const shop = await openShop(real, onTestFinished, { files, pods: 1, policy, rate: 2 });
    shop.push(asking("web:v2", "41"));
    await shop.until(() => shop.log().includes("rolled-back") || /no\sroom/.test(shop.entries().join()));
    expect(shop.entries()[shop.log().lastIndexOf(event)]).toMatch(reason);
    expect(shop.log().includes("rolled-back")).toBe(event === "rolled-back");
  });

  it("of a StatefulSet learns from an Event that a quota is full, and waits", async ({ expect, onTestFinished }) => {
    const set = (image: string) => workload(image, { kind: "StatefulSet", replicas: 2 });
    const files = asFiles([set("web:v1"), service("web")]);
    const shop = await openShop(real, onTestFinished, { files, pods: 2, policy: POLICY, rate: 2 });
    const ref = { apiVersion: "v1", kind: "ResourceQuota", namespace: shop.namespace, name: "pods" };
    const { namespace, name, ...kind } = ref;
    await real.api.create({ ...kind, metadata: { namespace, name }, spec: { hard: { pods: "1" } } });
    await shop.until(async () => (await real.api.get(ref)).status?.used);
    shop.push(set("web:v2"));
    await shop.until(() => shop.log().includes("rolled-back") || /no\sroom/.test(shop.entries().join()));
    expect([shop.entries().at(-1), shop.reverts()]).toEqual([expect.stringMatching(/no\sroom.*exceeded\squota/s), []]);
  });

  it("keeps a disruption budget true while a preview waits", async ({ expect, onTestFinished }) => {
    const files = asFiles([workload("web:v1", { replicas: 2 }), service("web"), budget("web", { minAvailable: 2 })]);
    const policy = { ...POLICY, strategy: "blue-green", stages: [{ approval: true }], progressDeadline: "3m" };
    const shop = await openShop(real, onTestFinished, { files, pods: 2, policy, rate: 2 });
    shop.push(workload("web:v2", { replicas: 2 }));
    await shop.untilLogged("waiting");
    const { name, namespace } = shop.pods().find(({ spec }) => spec.containers[0].image === "web:v1").metadata;
    const body = { apiVersion: "policy/v1", kind: "Eviction", metadata: { name, namespace } };
    const eviction = real.transport.json({
      method: "POST",
      path: `/api/v1/namespaces/${namespace}/pods/${name}/eviction`,
      body,
    });
    await expect(eviction).rejects.toThrow(/disruption budget/);
    const status = async () =>
      (await real.api.get({ apiVersion: "policy/v1", kind: "PodDisruptionBudget", namespace, name: "web" })).status;
    await expect.poll(status).toMatchObject({ currentHealthy: 2, disruptionsAllowed: 0 });
  });

  it("passes over a DaemonSet's unreachable node", async ({ expect, onTestFinished }) => {
    // Only the DaemonSet tolerates the taint, so the other tests keep their three nodes.
    const node = { apiVersion: "v1", kind: "Node", name: "far" };
    const taints = [{ key: "far", effect: "NoSchedule" }];
    await real.api.create({ apiVersion: "v1", kind: "Node", metadata: { name: node.name }, spec: { taints } });
    const room = { cpu: "4", memory: "8Gi", pods: "10" };
    const report = (status: string) => {
      const patch = { status: { capacity: room, allocatable: room, conditions: [{ type: "Ready", status }] } };
      return real.kubectl([
        "patch",
        "node",
        node.name,
        "--subresource=status",
        "--type=merge",
        "-p",
        JSON.stringify(patch),
      ]);
    };
    await report("True");
    const agent = (image: string) => {
      const set = workload(image, { kind: "DaemonSet" });
      set.spec.template.spec.tolerations = [{ operator: "Exists" }];
      return set;
    };
    const files = asFiles([agent("web:v1"), service("web")]);
    const shop = await openShop(real, onTestFinished, { files, pods: 4, policy: POLICY, rate: 2 });
    // The stand-in kubelet has no way to go silent, so the node's pods merely never turn ready.
    const stranded = () => shop.pods().filter(({ spec }) => spec.nodeName === node.name);
    real.kubelet.misbehave({ namespace: shop.namespace, node: node.name }, { neverReady: true });
    await report("Unknown");
    shop.push(agent("web:v2"));
    await shop.untilLogged("promoted");
    expect([shop.ready(), stranded().length, shop.reverts()]).toEqual([{ "web:v2": 3 }, 1, []]);
  });

  it("of a version that misspells a field is refused with the server's reason", async ({ expect, onTestFinished }) => {
    const files = asFiles([workload("web:v1", { replicas: 1 }), service("web")]);
    const shop = await openShop(real, onTestFinished, { files, pods: 1, policy: POLICY, rate: 2 });
    const misspelled = workload("web:v2", { replicas: 1 });
    misspelled.spec.template.spec.containers[0].imagePullPolcy = "Always";
    shop.push(misspelled);
    await shop.untilLogged("failed");
    expect([shop.entries().at(-1), shop.ready()]).toEqual([expect.stringContaining("imagePullPolcy"), { "web:v1": 1 }]);
  });
});
