// A real build of the release that wrote format 1 records is killed in each phase, and today's build carries on.
import { once } from "node:events";
import { mkdtempSync, writeFileSync } from "node:fs";
import { createServer, type Server } from "node:http";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { afterAll, beforeAll, describe, it, type TestContext } from "vitest";
import { belay } from "../../support/cli.ts";
import { configMap, secret, service, workload } from "../../support/manifests.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { asFiles, openShop } from "../release/shop.ts";
import { buildReleased } from "./released-build.ts";

const RELEASED_COMMIT = "d9cd589";
const KILL_IN_PHASE = new URL("kill-in-phase.mjs", import.meta.url).href;
const AUTHOR = { GIT_CONFIG_COUNT: "2", GIT_CONFIG_KEY_0: "user.name", GIT_CONFIG_VALUE_0: "Dev" };
const GIT_IDENTITY = { ...AUTHOR, GIT_CONFIG_KEY_1: "user.email", GIT_CONFIG_VALUE_1: "dev@example.com" };

let real: TestCluster;
let released: ReturnType<typeof buildReleased>;
let approver: Server;
beforeAll(async () => {
  released = buildReleased(RELEASED_COMMIT);
  approver = createServer((_, response) => response.end()).listen(0, "127.0.0.1");
  await once(approver, "listening");
  real = await startCluster({ nodes: 3, prometheus: true });
});
afterAll(() => {
  released?.remove();
  approver?.close();
  return real?.stop();
});

/** Each version changes the image, a ConfigMap and a Secret. Scaling stable down stops pods that serve, so they are graceful. */
const version = (tag: string) => [
  workload(`web:${tag}`, { replicas: 2, env: { GRACEFUL: "true" }, configMaps: ["web"], secrets: ["web"] }),
  configMap("web", { MARK: tag }),
  secret("web", { TOKEN: `token-${tag}` }),
];

/** The released build has promoted v2 over v1. */
async function underReleasedBuild({ expect, onTestFinished }: TestContext, policy: object) {
  const phaseFile = join(mkdtempSync(join(real.directory, "kill-")), "phase");
  const shop = await openShop(real, onTestFinished, {
    files: asFiles([...version("v1"), service("web")]),
    pods: 2,
    rate: 20,
    policy: { skipAnalysis: "on-request", stages: [{ weight: 20, duration: "4s" }], ...policy },
    first: { argv: ["--import", KILL_IN_PHASE, released.main], env: { KILL_IN_PHASE: phaseFile } },
  });
  const v1 = shop.remote.git("rev-parse", "main");
  shop.remote.push(asFiles(version("v2")), { message: "Ship v2\n\nBelay-Strategy: rollout" });
  await shop.untilLogged("promoted");
  await shop.until(() => shop.pods().length === 2);
  const earlierEntries = shop.log().length;

  const images = new Map<string, string>();
  const known = new Set(shop.pods().map(({ metadata }) => metadata.uid));
  const changed = ({ metadata, spec }) => known.has(metadata.uid) || images.set(metadata.uid, spec.containers[0].image);
  const pods = { apiVersion: "v1", kind: "Pod", namespace: shop.namespace };
  await real.api.watch(pods, { changed, deleted() {} }, real.signal);

  const rollback = async (...args: string[]) => {
    const flags = ["--repo", shop.remote.url, "--name", shop.namespace, "--wait", "45s"];
    expect(await belay(["rollback", "web", ...args, ...flags], { env: GIT_IDENTITY })).toMatchObject({ code: 0 });
  };
  const running = async () => [
    shop.ready(),
    (await shop.live("ConfigMap")).data.MARK,
    Buffer.from((await shop.live("Secret")).data.TOKEN, "base64").toString(),
  ];
  const expectAtRestOn = async (tag: string) => {
    await expect.poll(shop.leftovers).toBe("");
    await expect.poll(running).toEqual([{ [`web:${tag}`]: 2 }, tag, `token-${tag}`]);
    expect(shop.load.dropped).toEqual([]);
  };
  const log = () => shop.log().slice(earlierEntries);
  return {
    shop,
    log,
    rollback,
    expectAtRestOn,
    /** The images of all the pods that have been created since v2 was promoted. */
    createdPods: () => [...images.values()].sort(),
    async upgradeIn(phase: string, startRelease: () => unknown) {
      writeFileSync(phaseFile, phase);
      await startRelease();
      await expect.poll(() => shop.belay.running).toBe(false);
      const query = { apiVersion: "v1", kind: "Secret", namespace: `belay-${shop.namespace}` };
      const [{ data }] = await real.api.list({ ...query, labels: "belay/shelf=workload" });
      const { format, value } = JSON.parse(gunzipSync(Buffer.from(data.record, "base64")).toString());
      expect([format, value.release.phase]).toEqual([1, phase]);
      await shop.restart();
    },
    /** Only the released build ever ran v1. */
    async expectRollbackToV1() {
      const before = shop.log().length;
      await rollback("--to", v1);
      await shop.until(() => shop.log().slice(before).includes("rolled-back"));
      await expectAtRestOn("v1");
    },
  };
}

const times = (count: number, image: string) => Array(count).fill(image);

describe.concurrent("after the released build is killed", () => {
  const forward = ["queued", "preparing", "staging", "clearing", "growing", "switching", "updating"];
  it.for([...forward, "returning", "removing"])("a good release in phase %s is promoted", async (phase, context) => {
    // A release rests in the phase "clearing" only while it waits for a gate.
    const hooks = [{ name: "ticket", type: "confirm-promotion", url: `http://127.0.0.1:${approver.address().port}` }];
    const test = await underReleasedBuild(context, phase === "clearing" ? { hooks } : {});
    await test.upgradeIn(phase, () => test.shop.push(...version("v3")));
    await test.shop.untilLogged("promoted", 2);
    await test.expectAtRestOn("v3");
    context.expect(test.log()).toEqual(["started", "stage", "promoted"]);
    // Two pods in the canary and two in stable, as with no interruption.
    context.expect(test.createdPods()).toEqual(times(4, "web:v3"));
    await test.expectRollbackToV1();
  });

  it.for(["restoring", "returning", "removing"])("a bad release in phase %s is reverted", async (phase, context) => {
    // Stable shrinks to one pod at this weight, so the rollback has to restore it.
    const test = await underReleasedBuild(context, { stages: [{ weight: 67, duration: "2m" }] });
    await test.upgradeIn(phase, () => test.shop.push(...version("v3-errors50")));
    await test.shop.until(() => test.log().includes("rolled-back") && test.shop.reverts().length > 0);
    await test.expectAtRestOn("v2");
    context.expect([test.log(), test.shop.reverts().length]).toEqual([["started", "stage", "rolled-back"], 1]);
    context.expect(test.createdPods()).toEqual(["web:v2", ...times(2, "web:v3-errors50")]);
    await test.expectRollbackToV1();
  });

  it("a release on probation passes it", async (context) => {
    const test = await underReleasedBuild(context, { probation: "30s" });
    await test.shop.untilLogged("probation-passed");
    await test.upgradeIn("probation", () => test.shop.push(...version("v3")));
    await test.shop.untilLogged("probation-passed", 2);
    await test.expectAtRestOn("v3");
    context.expect(test.log()).toEqual(["probation-passed", "started", "stage", "promoted", "probation-passed"]);
    context.expect(test.createdPods()).toEqual(times(4, "web:v3"));
    await test.expectRollbackToV1();
  });

  it("a rollback by command ends, and the branch is reverted", async (context) => {
    const test = await underReleasedBuild(context, {});
    await test.upgradeIn("switching", () => test.rollback());
    await test.shop.until(() => test.log().includes("rolled-back") && test.shop.reverts().length > 0);
    await test.expectAtRestOn("v1");
    context.expect([test.log(), test.shop.reverts().length]).toEqual([["rolled-back"], 1]);
    context.expect(test.createdPods()).toEqual(times(4, "web:v1"));
  });
});

it.concurrent("the released build rejects format 2, and runs again once those records are deleted", async (context) => {
  const test = await underReleasedBuild(context, {});
  const { shop } = test;
  const older = { argv: [released.main], env: {} };
  await shop.restart();
  shop.push(...version("v3"));
  await shop.untilLogged("promoted", 2);
  await test.expectAtRestOn("v3");

  await shop.restart(older);
  context
    .expect([await shop.belay.exited, shop.belay.output])
    .toEqual([2, context.expect.stringContaining("has format 2")]);
  const records = `belay/instance=${shop.namespace},belay/shelf in (workload,content,commands)`;
  await real.kubectl(["delete", "secret", "-n", `belay-${shop.namespace}`, "-l", records]);
  await shop.restart(older);
  await shop.until(() => shop.belay.output.includes("synced"));
  shop.push(...version("v4"));
  await shop.untilLogged("promoted", 3);
  await test.expectAtRestOn("v4");
  context.expect(test.createdPods()).toEqual([...times(4, "web:v3"), ...times(4, "web:v4")]);
});
