import { randomBytes } from "node:crypto";
import { afterAll, beforeAll, expect, it } from "vitest";
import { commandMessage } from "../../../src/journal/commands.ts";
import { configMap, service, workload } from "../../support/manifests.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { asFiles, openShop } from "./shop.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 2 });
});
afterAll(() => real?.stop());

it("a 600 KB random ConfigMap goes through five releases and a rollback", async ({ onTestFinished }) => {
  const versions = Array.from({ length: 6 }, () => randomBytes(450_000).toString("base64"));
  const web = workload("web:v1-graceful", { replicas: 1, configMaps: ["big"] });
  const shop = await openShop(real, onTestFinished, {
    files: asFiles([web, service("web"), configMap("big", { blob: versions[0] })]),
    pods: 1,
    policy: { stages: [{ weight: 50, duration: "1s" }], analysis: {}, drain: "1s" },
  });
  const liveVersion = async () => versions.indexOf((await shop.live("ConfigMap", "big")).data.blob);
  for (let release = 1; release <= 5; release++) {
    shop.push(configMap("big", { blob: versions[release] }));
    await shop.untilLogged("promoted", release);
    expect(await liveVersion()).toBe(release);
  }

  await shop.restart();
  const command = { verb: "rollback", workload: `${shop.namespace}/Deployment/web` } as const;
  shop.remote.push(
    {},
    { branch: `belay/${shop.namespace}`, message: commandMessage(command, { instance: shop.namespace }) },
  );
  await shop.until(() => shop.reverts().length > 0 && shop.log().includes("rolled-back"));
  expect([await liveVersion(), await shop.leftovers()]).toEqual([4, ""]);
  expect(shop.file("big.configmap.yaml").includes(versions[4])).toBe(true);
  const content = {
    apiVersion: "v1",
    kind: "Secret",
    namespace: `belay-${shop.namespace}`,
    labels: "belay/shelf=content",
  };
  expect((await real.api.list(content)).length).toBeLessThanOrEqual(4);
}, 600_000);
