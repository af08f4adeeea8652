import { expect, test } from "vitest";
import { createController } from "../../src/controller/controller.ts";
import { filesOf, STATUS_BRANCH } from "../support/branch.ts";
import { belayDocument, configMap, SHOP, service, workload } from "../support/manifests.ts";
import type { Scenario } from "../support/scenario.ts";
import { freshShop, portsOf } from "./shop.ts";

const analysis = { interval: "5s", metrics: [{ name: "request-success-rate", min: 99, window: "20s" }] };
const policy = (stage: object = { duration: "30s" }) =>
  belayDocument("RolloutPolicy", "shop", { targets: [{ name: "web" }], stages: [{ weight: 50, ...stage }], analysis });
const FILES = filesOf([SHOP, workload("web:v1"), service("web"), workload("db:v1"), policy()]);

const once = (shop: Scenario, settings = {}, options = {}) =>
  shop.clock.run(createController(portsOf(shop), settings).once(new AbortController().signal, options));

async function runningShop() {
  const shop = freshShop(FILES);
  expect(await once(shop, {}, { waitHealthy: true })).toMatchObject({ ok: true });
  return shop;
}

test.each([STATUS_BRANCH, "main"])(
  "a second run writes nothing at all, with the status on %s",
  async (statusBranch) => {
    const shop = freshShop(FILES);
    const first = await once(shop, { statusBranch });
    expect(first).toMatchObject({ ok: true });
    expect(first.lines[0]).toMatch(/^Synced \w{7}: 4 objects, 4 created\.$/);
    await shop.advance("1m");
    const [writes, tip] = [shop.cluster.writes.length, shop.remote.tip(statusBranch)];

    const second = await once(shop, { statusBranch });
    expect(second).toEqual({ ok: true, lines: [expect.stringMatching(/4 objects, nothing to apply/)] });
    expect(shop.cluster.writes.slice(writes)).toEqual([]);
    expect(shop.remote.tip(statusBranch)).toBe(tip);
  },
);

test("a good release is finished and its log is pushed", async () => {
  const shop = await runningShop();
  await shop.push("web:v2");
  expect(await once(shop)).toMatchObject({ ok: true, lines: expect.arrayContaining(["Promoted:"]) });
  expect(shop.log()).toEqual(["started", "stage", "promoted"]);
  expect(shop.leftovers()).toEqual([]);
});

test("a bad release fails the run, and after its revert the next run has nothing to do", async () => {
  const shop = await runningShop();
  await shop.push("web:v2", { errorRate: 0.5 });
  const { ok, lines } = await once(shop);
  expect(ok).toBe(false);
  expect(lines.join("\n")).toMatch(/Failed:\n.*roll back web:v2.*request-success-rate/);
  expect(shop.branchImage()).toBe("web:v1");
  const writes = shop.cluster.writes.length;
  expect(await once(shop)).toMatchObject({ ok: true });
  expect(shop.cluster.writes.slice(writes)).toEqual([]);
});

test("a release that waits for a person is left unfinished", async () => {
  const shop = await runningShop();
  await shop.commit({ put: [policy({ approval: true }), workload("web:v2")] });
  const { ok, lines } = await once(shop);
  expect(ok).toBe(false);
  expect(lines.join("\n")).toMatch(/Unfinished:\n {2}shop\/Deployment\/web is waiting/);
});

test("a timeout ends the run, and the next run continues", async () => {
  const shop = await runningShop();
  await shop.push("web:v2");
  const { ok, lines } = await once(shop, {}, { timeoutMs: 15_000 });
  expect([ok, lines.at(-1)]).toEqual([false, "Stopped after 15s. The next run carries on."]);
  expect(await once(shop)).toMatchObject({ ok: true });
  expect(shop.log()).toEqual(["started", "stage", "promoted"]);
});

test("an object that the API server rejects fails the run, and the other objects are applied", async () => {
  const stray = configMap("stray", { a: "1" });
  stray.metadata.namespace = "nowhere";
  const shop = freshShop({ ...FILES, ...filesOf([stray]) });
  const { ok, lines } = await once(shop);
  expect(ok).toBe(false);
  expect(lines.join("\n")).toMatch(/Not applied:\n {2}nowhere\/ConfigMap\/stray/);
  expect(shop.live("Service", "web")).toBeDefined();
});

test("a first commit with errors lists them all and changes nothing", async () => {
  const shop = freshShop({ ...FILES, "a.yaml": "kind: [", ...filesOf([policy({ wieght: 1 })]) });
  const { ok, lines } = await once(shop);
  expect(ok).toBe(false);
  expect(lines).toEqual([
    expect.stringMatching(/^Rejected commit/),
    expect.stringMatching(/a\.yaml/),
    expect.stringMatching(/wieght/),
  ]);
  expect(shop.cluster.writes).toEqual([]);
  expect(shop.remote.branches()).toEqual(["main"]);
});

test.each([
  ["a new instance", async () => freshShop(FILES)],
  ["one that has records", runningShop],
])("a wrong branch changes nothing, for %s", async (_, make) => {
  const shop = await make();
  const writes = shop.cluster.writes.length;
  await expect(once(shop, { branch: "mian" })).rejects.toThrow('branch "mian" does not exist');
  expect(shop.cluster.writes.slice(writes)).toEqual([]);
});

test("a log push that the remote rejects fails the run, and the next run pushes it", async () => {
  const shop = freshShop(FILES);
  shop.remote.protectedBranches.add(STATUS_BRANCH);
  const { ok, lines } = await once(shop);
  expect([ok, lines.at(-1)]).toEqual([false, expect.stringContaining("cannot push the release log")]);
  shop.remote.protectedBranches.clear();
  expect(await once(shop)).toMatchObject({ ok: true });
  expect(shop.remote.branches()).toContain(STATUS_BRANCH);
});

test("a single run fails while a leader is alive, and waits for a dead leader's Lease to expire", async () => {
  const shop = freshShop(FILES);
  shop.startController();
  await shop.settle();
  await expect(once(shop)).rejects.toThrow('belay-1 is running as the instance "default"');
  shop.killController();
  await shop.push("web:v2");
  expect(await once(shop)).toMatchObject({ ok: true });
  expect(shop.traffic()).toEqual({ "web:v2": 100 });
});

test.each([
  [{ interval: "soon" }, /--interval is "soon"/],
  [{ interval: "0" }, /--interval is "0"/],
  [{ instance: "My Belay" }, /--name is "My Belay"/],
  [{ namespaces: ["shop", ""] }, /--namespaces is ""/],
  [{ lease: { durationMs: 2000, renewMs: 1000, retryMs: 1 } }, /cannot be renewed every 1s/],
])("%j is reported as a setup error before anything is changed", async (settings, message) => {
  const shop = freshShop(FILES);
  const run = async () => createController(portsOf(shop), settings).once(new AbortController().signal);
  await expect(run()).rejects.toThrow(message);
  expect(shop.cluster.writes).toEqual([]);
});
