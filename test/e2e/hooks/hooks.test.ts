import { createServer } from "node:https";
import { afterAll, beforeAll, describe, it } from "vitest";
import { systemClock } from "../../../src/base/clock.ts";
import { secretReader } from "../../../src/cluster/secrets.ts";
import { createHooks } from "../../../src/hooks/runner.ts";
import { recordingLog } from "../../cluster/scripted-server.ts";
import { service, workload } from "../../contract/objects.ts";
import { CONTEXT, parseHook } from "../../hooks/fixtures.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { listen } from "../harness/network.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 1 });
});
afterAll(() => real?.stop());

async function release() {
  const namespace = await real.namespace();
  const { api: cluster, signal } = real;
  const hooks = createHooks({
    cluster,
    instance: "prod",
    clock: systemClock,
    log: recordingLog(),
    readSecret: secretReader(cluster, namespace),
  });
  const canaryService = service(namespace, "web-canary");
  const context = { ...CONTEXT, workload: { ...CONTEXT.workload, namespace }, canaryService };
  await cluster.apply(canaryService);
  return {
    namespace,
    call: (fields) => hooks.call(parseHook(fields), context, signal),
    end: () => hooks.end(context, signal),
  };
}

const job = (image: string, more = {}) => ({ template: { spec: { containers: [{ name: "test", image, ...more }] } } });

describe.concurrent("on a real cluster", () => {
  it("a Job runs once for each call, and is deleted with its pod when the release ends", async ({ expect }) => {
    const { namespace, call, end } = await release();
    const fields = { name: "A very long name. ".repeat(10), job: job("test:v1") };
    expect([await call(fields), await call(fields)]).toMatchObject([{ ok: true }, { ok: true }]);
    expect(real.kubelet.pods({ namespace })).toHaveLength(1);
    await end();
    await expect.poll(() => real.api.list({ apiVersion: "v1", kind: "Pod", namespace })).toEqual([]);
  });

  it.for([
    [job("test:v1-crash"), /failed \(BackoffLimitExceeded\): container test exited with 1/],
    [job("test:v1", { comand: ["run"] }), /unknown field .*comand/],
  ])("a Job fails with its reason: %#", async ([job, why], { expect }) => {
    expect((await (await release()).call({ job })).message).toMatch(why);
  });

  it("load reaches every pod behind the canary's cluster IP", async ({ expect }) => {
    const { namespace, call, end } = await release();
    await real.api.apply(workload("Deployment", namespace, "web:v2", { replicas: 2 }));
    expect(await call({ load: { rate: 50 } })).toMatchObject({ ok: true });
    await expect
      .poll(() => real.kubelet.pods({ namespace }).map(({ application }) => application?.served > 10))
      .toEqual([true, true]);
    await end();
  });

  it("a receiver's untrusted certificate fails the hook, unless it sets insecureSkipVerify", async ({
    expect,
    onTestFinished,
  }) => {
    const server = createServer(real.controlPlane.tls, (_, response) => response.end());
    onTestFinished(() => void server.close());
    const url = `https://127.0.0.1:${await listen(server, "127.0.0.1", 0)}`;
    const { call } = await release();
    expect((await call({ url })).message).toMatch(/certificate/);
    expect(await call({ url, insecureSkipVerify: true })).toMatchObject({ ok: true });
  });
});
