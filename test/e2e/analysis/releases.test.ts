import { mkdtempSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, it } from "vitest";
import { service, workload } from "../../contract/objects.ts";
import { testRemote } from "../../git/remote.ts";
import { belayDocument } from "../../support/manifests.ts";
import { runBelay } from "../harness/belay.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { startLoad } from "../harness/load.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 1, prometheus: true });
});
afterAll(() => real?.stop());

const LONG = { timeout: 300_000, interval: 1000 };

/** Starts a workload under load, and its own Belay instance, which releases it at 50% with these checks. */
async function shop(expect, metrics: object[]) {
  const namespace = await real.namespace();
  const remote = testRemote(mkdtempSync(join(real.directory, "git-")));
  const policy = belayDocument("RolloutPolicy", "web", {
    targets: [{ name: "web" }],
    stages: [{ weight: 50, duration: "5s" }],
    drain: "1s",
    analysis: { interval: "2s", metrics },
  });
  const push = (image: string) => {
    const objects = [policy, service(namespace), workload("Deployment", namespace, image, { replicas: 1 })];
    remote.push({ "shop.yaml": objects.map((object) => JSON.stringify(object)).join("\n---\n") });
  };
  push("web:v1");
  const belay = runBelay(real, remote.url, ["--name", namespace, "--namespace", `${namespace}-belay`]);
  const to = { namespace, service: "web" };
  const log = () => remote.git("log", "--format=%B", `belay/${namespace}`);
  await expect.poll(() => real.proxy.endpoints(to), LONG).toHaveLength(1);
  const load = startLoad(() => real.proxy.send(to), { rate: 200 });
  await expect
    .poll(() => real.prometheus.query(`sum(http_requests_total{namespace="${namespace}"}) > 200`), LONG)
    .toHaveLength(1);
  const ending = async () => {
    await expect.poll(log, LONG).toMatch(/Belay-Event: (rolled-back|promoted|failed)/);
    await Promise.all([load.stop(), belay.kill()]);
    return log();
  };
  return { namespace, push, log, ending };
}

describe.concurrent("a comparison with stable, on real Prometheus", { timeout: 600_000 }, () => {
  it("catches a regression that a limit of 99% lets pass", async ({ expect }) => {
    const { namespace, push, ending } = await shop(expect, [
      { name: "request-errors", compare: { minRequests: 20_000, warmup: "0" } },
      { name: "request-success-rate", min: 99 },
    ]);
    // While the series of errors is seconds old, rate() can read up to twice its true value. Even that is under 1%.
    real.kubelet.misbehave({ namespace, image: "web:v2" }, { errorRate: 0.004 });
    push("web:v2");
    const log = await ending();
    expect(log).toMatch(/roll back web:v2 at 50%\n\nrequest-errors: 0\.\d+% .* too far apart to be chance/);
    expect(log).toMatch(/request-success-rate was 99\.\d+, not below 99/);
  });

  it("does not blame the canary for a shared outage", async ({ expect }) => {
    const { namespace, push, log, ending } = await shop(expect, [
      { name: "request-errors", compare: { minRequests: 1500 } },
      { name: "request-latency", compare: { warmup: "0" } },
    ]);
    push("web:v2");
    await expect
      .poll(() => real.kubelet.pods({ namespace, image: "web:v2" })[0]?.application?.served, LONG)
      .toBeGreaterThan(200);
    real.kubelet.misbehave({ namespace }, { errorRate: 0.3 });
    await expect.poll(log, LONG).toMatch(/Belay-Event: stage/);
    expect(await ending()).toMatch(/promote web:v2\n.*request-errors: [1-3]\d(\.\d)?% /s);
  });
});
