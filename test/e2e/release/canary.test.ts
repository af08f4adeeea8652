import { readFileSync, renameSync } from "node:fs";
import { afterAll, beforeAll, describe, it } from "vitest";
import { autoscaler, scaledObject, service, workload } from "../../support/manifests.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { corpus } from "../harness/corpus.ts";
import { installCrds } from "../traffic/crds.ts";
import { asFiles, openShop } from "./shop.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 3, prometheus: true, autoscaler: true });
});
afterAll(() => real?.stop());

const stages = [20, 50].map((weight) => ({ weight, duration: "4s" }));
const web = (policy: object = {}) => ({
  files: asFiles([workload("web:v1", { replicas: 2 }), service("web")]),
  pods: 2,
  policy: { stages, ...policy },
});

describe.concurrent("podinfo, with its autoscaler", () => {
  const read = (file: string) => readFileSync(corpus(`repos/podinfo/${file}`), "utf8");
  const podinfo = (rate: number) => ({
    name: "podinfo",
    files: Object.fromEntries(["deployment.yaml", "service.yaml", "hpa.yaml"].map((file) => [file, read(file)])),
    pods: 2,
    policy: { stages },
    rate,
  });

  it("is promoted with no failed request, though its pods stop at once", async ({ expect, onTestFinished }) => {
    const shop = await openShop(real, onTestFinished, podinfo(200));
    shop.remote.push({ "deployment.yaml": read("deployment.yaml").replace("6.14.1", "6.14.2") });
    await shop.untilLogged("promoted");
    await shop.load.stop();
    expect(shop.log()).toEqual(["started", "stage", "stage", "promoted"]);
    expect(shop.load.failures).toEqual([]);
    expect(Object.keys(shop.load.byVersion())).toHaveLength(2);
    expect(Object.keys(shop.ready())).toEqual(["ghcr.io/stefanprodan/podinfo:6.14.2"]);
    expect(await shop.leftovers()).toBe("");
    const owners = (await shop.live("Deployment")).metadata.managedFields.filter(
      ({ fieldsV1 }) => fieldsV1["f:spec"]?.["f:replicas"],
    );
    expect(owners.map(({ manager }) => manager)).not.toContain("belay");
  });

  it("is rolled back at 30% errors, and the revert keeps an unrelated edit of the same file", async ({
    expect,
    onTestFinished,
  }) => {
    const shop = await openShop(real, onTestFinished, podinfo(60));
    const before = shop.pods().map(({ metadata }) => metadata.uid);
    const unrelated = `# Owned by the shop team.\n${read("deployment.yaml").replace("HistoryLimit: 5", "HistoryLimit: 7")}`;
    shop.remote.push({ "deployment.yaml": unrelated.replace("6.14.1", "6.14.2-errors30") });
    await shop.until(() => shop.reverts().length > 0 && shop.log().includes("rolled-back"));
    expect(shop.entries().at(-1)).toMatch(/request-success-rate was [\d.]+, below 95/);
    expect(`${shop.file("deployment.yaml")}\n`).toBe(unrelated);
    await expect.poll(() => shop.pods().map(({ metadata }) => metadata.uid)).toEqual(before);
    expect(
      shop.pods().flatMap(({ status }) => status.containerStatuses.map(({ restartCount }) => restartCount)),
    ).toEqual([0, 0]);
    expect(shop.load.dropped).toEqual([]);
  });
});

describe.concurrent("a workload under a ScaledObject", () => {
  // The CRD is KEDA's own. The test does what its operator would: it makes an autoscaler, and scales to and from zero.
  it("is released on one pod while scaled to zero, and scaled up in mid-release", async ({
    expect,
    onTestFinished,
  }) => {
    await installCrds(real, ["keda"]);
    const version = (image: string) => workload(image, { replicas: 2 });
    const shop = await openShop(real, onTestFinished, {
      files: asFiles([version("web:v1"), service("web"), scaledObject("web")]),
      pods: 2,
      policy: { stages: [{ weight: 50, duration: "6s" }], analysis: {}, drain: "1s" },
    });
    await shop.load.stop();
    const scale = (pods: number) => real.kubectl(["scale", "deploy/web", "-n", shop.namespace, `--replicas=${pods}`]);
    const size = async () => (await shop.live("Deployment")).spec.replicas;
    const made = autoscaler("web", 1, 6);
    await real.api.create({ ...made, metadata: { name: "keda-hpa-web", namespace: shop.namespace } });
    await scale(0);
    await shop.until(() => shop.pods().length === 0);

    shop.push(version("web:v2"));
    await shop.untilLogged("stage");
    expect(shop.ready()).toEqual({ "web:v2": 1 });
    await shop.untilLogged("promoted");
    expect([await size(), shop.ready()]).toEqual([0, {}]);

    shop.push(version("web:v3"));
    await shop.untilLogged("stage", 2);
    await scale(3);
    await shop.untilLogged("promoted", 2);
    expect([await size(), shop.ready(), await shop.leftovers()]).toEqual([3, { "web:v3": 3 }, ""]);
  });
});

describe.concurrent("a canary", () => {
  it.for([
    ["web:v2-crash", {}, /restarted \d times\. Pod web-canary-\S+ container web .*exit code/],
    [
      "web:v2-missing",
      { progressDeadline: "20s" },
      /Pod web-canary-\S+ container web is in (ImagePullBackOff|ErrImagePull)/,
    ],
  ] as const)(
    "of %s is rolled back with the pod's own reason",
    async ([image, policy, reason], { expect, onTestFinished }) => {
      const shop = await openShop(real, onTestFinished, web(policy));
      shop.push(workload(image, { replicas: 2 }));
      await shop.until(() => shop.reverts().length > 0 && shop.log().includes("rolled-back"));
      expect(shop.entries().at(-1)).toMatch(reason);
      expect(shop.load.failures).toEqual([]);
    },
  );

  it("is promoted once, with a complete log, when the controller is killed in each phase", async ({
    expect,
    onTestFinished,
  }) => {
    const shop = await openShop(real, onTestFinished, web());
    const selector = async () => (await shop.live("Service")).spec.selector;
    shop.push(workload("web:v2", { replicas: 2 }));
    const moments = [
      async () => (await shop.live("Deployment")).spec.paused,
      () => shop.log().includes("stage"),
      async () => (await selector())["belay/track"],
      async () => (await shop.live("Deployment")).spec.template.spec.containers[0].image === "web:v2",
      async () => (await selector())["pod-template-hash"] || shop.log().includes("promoted"),
    ];
    for (const moment of moments) {
      await shop.until(moment);
      await shop.restart();
    }
    await shop.untilLogged("promoted");
    expect(shop.log()).toEqual(["started", "stage", "stage", "promoted"]);
    expect([shop.ready(), await selector(), await shop.leftovers()]).toEqual([{ "web:v2": 2 }, { app: "web" }, ""]);
    expect(shop.load.failures).toEqual([]);
  });

  it("is rolled back with git cut off and the controller killed, and fully logged when git returns", async ({
    expect,
    onTestFinished,
  }) => {
    const shop = await openShop(real, onTestFinished, web({ stages: [{ weight: 50, duration: "5m" }] }));
    shop.push(workload("web:v2", { replicas: 2 }));
    await shop.untilLogged("stage");
    renameSync(shop.remote.url, `${shop.remote.url}.away`);
    real.kubelet.misbehave({ namespace: shop.namespace, image: "web:v2" }, { errorRate: 0.3 });
    await shop.until(async () => (await shop.live("Service")).spec.selector["pod-template-hash"]);
    await shop.restart();
    await shop.until(async () => !(await shop.live("Deployment")).spec.paused);
    await expect.poll(() => shop.ready()).toEqual({ "web:v1": 2 });
    renameSync(`${shop.remote.url}.away`, shop.remote.url);
    await shop.until(() => shop.reverts().length > 0 && shop.log().includes("rolled-back"));
    expect([shop.log(), shop.reverts().length]).toEqual([["started", "stage", "rolled-back"], 1]);
    expect(shop.load.dropped).toEqual([]);
  });
});
