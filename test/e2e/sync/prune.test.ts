import { pino } from "pino";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { systemClock } from "../../../src/base/clock.ts";
import { refOf } from "../../../src/base/object.ts";
import { connectCluster } from "../../../src/cluster/connect.ts";
import { definition } from "../../contract/objects.ts";
import { configMap } from "../../support/manifests.ts";
import { startEngine } from "../../sync/rig.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ users: ["tenant"] });
});
afterAll(() => real.stop());

async function start(namespace: string, user = "belay", namespaces?: string[]) {
  const kubeconfig = real.kubeconfigFor(user);
  const cluster = await connectCluster({ kubeconfig, env: {}, log: pino({ enabled: false }), clock: systemClock });
  const started = await startEngine(cluster, systemClock, { instance: namespace, namespace, namespaces });
  onTestFinished(started.stop);
  return started;
}

it.each(["a running", "a restarted"])(
  "%s Belay prunes an object whose API version is no longer served",
  async (how) => {
    const namespace = await real.namespace("prune");
    const group = `${namespace}.example.com`;
    const crd = definition("Widget", { group, versions: ["v1", "v1beta1"] });
    const widget = (version) => ({
      apiVersion: `${group}/${version}`,
      kind: "Widget",
      metadata: { name: "w", namespace },
    });
    let belay = await start(namespace);
    expect(await belay.sync([crd, widget("v1beta1")])).toMatchObject({ applied: 2 });
    const narrowed = structuredClone(crd);
    narrowed.spec.versions[1].served = false;
    await belay.sync([narrowed, widget("v1beta1")]);
    await expect.poll(() => real.kubectl(["get", "--raw", `/apis/${group}`])).not.toContain("v1beta1");
    if (how === "a restarted") {
      belay.stop();
      belay = await start(namespace);
    }
    expect(await real.api.get(refOf(widget("v1")))).toBeDefined();
    await belay.sync([narrowed]);
    await expect.poll(() => belay.engine.report().pruned).toEqual([`${namespace}/Widget/w`]);
    expect(await real.api.get(refOf(widget("v1")))).toBeUndefined();
  },
);

it("reports a deletion that RBAC denies, and prunes the rest with no right to list volume claims", async () => {
  const namespace = await real.namespace("prune");
  const kubectl = (...args: string[]) => real.kubectl(["-n", namespace, ...args]);
  const grant = async (name: string, ...rule: string[]) => {
    await kubectl("create", "role", name, ...rule);
    await kubectl("create", "rolebinding", name, `--role=${name}`, "--user=tenant");
  };
  await grant("sync", "--verb=get,list,watch,create,update,patch", "--resource=configmaps,secrets,pods,jobs");
  await grant("delete", "--verb=delete", "--resource=configmaps", "--resource-name=free");
  await expect
    .poll(() => kubectl("auth", "can-i", "delete", "configmap/free", "--as=tenant").catch(String))
    .toBe("yes\n");
  const all = ["kept", "free", "stuck"].map((name) => ({ ...configMap(name, {}), metadata: { name, namespace } }));
  const { sync } = await start(namespace, "tenant", [namespace]);
  expect(await sync(all)).toMatchObject({ applied: 3 });
  expect(await sync(all.slice(0, 1))).toMatchObject({
    pruned: [`${namespace}/ConfigMap/free`],
    held: [{ object: `${namespace}/ConfigMap/stuck`, reason: expect.stringContaining("forbidden") }],
  });
});
