import { expect, test } from "vitest";
import { ClusterError } from "../../../src/cluster/port.ts";
import { createController } from "../../../src/controller/controller.ts";
import { hasEnded, processIdentity } from "../../../src/controller/leader/identity.ts";
import { type Scenario, scenario } from "../../support/scenario.ts";
import { portsOf } from "../shop.ts";

const WHOLE_LOG = ["started", "stage", "stage", "promoted"];
const lease = (shop: Scenario) => shop.cluster.store.list({ apiVersion: "coordination.k8s.io/v1", kind: "Lease" })[0];
const isWrite = ({ port, method, args }) =>
  (port === "git" && method === "push") ||
  (port === "cluster" &&
    /apply|create|update|patch|delete/.test(method) &&
    args[0].kind !== "Lease" &&
    !args.at(-1)?.dryRun);

async function twoInMidRelease() {
  const shop = await scenario({ stages: [25, 50], settings: { lease: undefined } });
  const [leader, standby] = [shop.process, shop.startController()];
  await shop.push("web:v2");
  await shop.untilStage(0);
  return { shop, leader, standby };
}

async function timeUntil(shop: Scenario, condition: () => unknown) {
  const startMs = shop.clock.now();
  await shop.until(condition);
  return shop.clock.now() - startMs;
}

test("a standby is ready, knows the leader, and writes nothing", async () => {
  const { shop, standby } = await twoInMidRelease();
  const calls = [];
  shop.wire = (call, perform, host) => {
    if (host === standby.host) calls.push(`${call.method} ${call.args[0].kind}`);
    return perform();
  };
  await shop.settle();
  expect(new Set(calls)).toEqual(new Set(["get Lease"]));
  expect(standby.controller.readiness()).toEqual({ ok: true, reason: "standing by" });
  expect(standby.controller.leader()).toMatchObject({ identity: "belay-1" });
});

test("a leader that is told to stop hands over at once", async () => {
  const { shop, leader, standby } = await twoInMidRelease();
  await shop.clock.run(leader.stop());
  expect(await timeUntil(shop, () => standby.controller.leading())).toBeLessThanOrEqual(1000);
  await shop.settle();
  expect(shop.log()).toEqual(WHOLE_LOG);
});

test("a killed leader is replaced once its Lease has run out", async () => {
  const { shop, leader, standby } = await twoInMidRelease();
  leader.host.kill();
  const tookMs = await timeUntil(shop, () => standby.controller.leading());
  expect(tookMs).toBeGreaterThanOrEqual(13_000);
  expect(tookMs).toBeLessThanOrEqual(17_000);
  await shop.settle();
  expect(shop.log()).toEqual(WHOLE_LOG);
  expect(lease(shop).spec).toMatchObject({ holderIdentity: "belay-2", leaseTransitions: 1 });
});

test("a leader that resumes after a freeze writes nothing more, and stands by", async () => {
  const { shop, leader, standby } = await twoInMidRelease();
  leader.host.freeze();
  await shop.until(() => standby.controller.leading()?.statuses()[0].release?.stage === 1);
  const late = [];
  shop.wire = (call, perform, host) => {
    if (host === leader.host && isWrite(call)) late.push(call);
    return perform();
  };
  leader.host.thaw();
  await shop.settle();
  expect(late).toEqual([]);
  expect(leader.controller.readiness()).toEqual({ ok: true, reason: "standing by" });
  expect(shop.log()).toEqual(WHOLE_LOG);
  expect(shop.dropped()).toBe(0);
});

test("a write that waits in the client's queue while the Lease is lost is not sent", async () => {
  const { shop, leader, standby } = await twoInMidRelease();
  let queued: { permit(): Promise<void> };
  shop.wire = (call, perform, host) => {
    if (host !== leader.host || call.port !== "cluster" || !isWrite(call)) return perform();
    queued = call.args.at(-1);
    host.freeze();
    return new Promise(() => {});
  };
  await shop.until(() => standby.controller.leading());
  const sending = queued.permit();
  leader.host.thaw();
  await expect(shop.clock.run(sending)).rejects.toThrow("does not hold the Lease");
});

test("a leader that cannot renew stops writing before another may lead", async () => {
  const { shop, leader, standby } = await twoInMidRelease();
  let lastWriteMs = 0;
  shop.wire = async (call, perform, host) => {
    if (host === leader.host && call.args[0]?.kind === "Lease") return new Promise(() => {});
    if (host === leader.host && isWrite(call)) lastWriteMs = shop.clock.now();
    return perform();
  };
  await shop.until(() => standby.controller.leading());
  const takenMs = shop.clock.now();
  await shop.advance("2m");
  expect(lastWriteMs).toBeLessThan(takenMs - 4000);
  expect(leader.controller.readiness()).toEqual({ ok: false, reason: "cannot renew the Lease" });
  expect(shop.log()).toEqual(WHOLE_LOG);
});

test("an outage of the API server changes neither the leader nor the outcome", async () => {
  const { shop } = await twoInMidRelease();
  const perfect = shop.wire;
  shop.wire = async ({ port }, perform) => {
    if (port === "cluster") throw new ClusterError(0, "Unreachable", "connection refused");
    return perform();
  };
  await shop.advance("1m");
  shop.wire = perfect;
  await shop.settle();
  expect(lease(shop).spec).toMatchObject({ holderIdentity: "belay-1", leaseTransitions: 0 });
  expect(shop.log()).toEqual(WHOLE_LOG);
});

test("a renewal whose reply is lost does not cost the Lease", async () => {
  const shop = await scenario({ settings: { lease: undefined } });
  let losses = 2;
  shop.wire = async ({ method, args }, perform) => {
    const reply = await perform();
    if (method === "update" && args[0].kind === "Lease" && losses-- > 0)
      throw new ClusterError(0, "Unreachable", "reset");
    return reply;
  };
  await shop.advance("30s");
  expect(shop.transcript.filter((line) => line.includes("leading as"))).toHaveLength(1);
  expect(shop.process.controller.readiness().ok).toBe(true);
});

test.each([
  ["that has ended waits for one missed renewal", true, true],
  ["wrongly thought to have ended keeps the Lease", false, false],
])("the successor of a holder %s", async (_, killed, takesOver) => {
  const shop = await scenario({ settings: { lease: undefined } });
  if (killed) shop.killController();
  const successor = createController({ ...portsOf(shop), hasEnded: () => true });
  const stop = new AbortController();
  const running = successor.run(stop.signal);
  await shop.advance(killed ? "4s" : "1m");
  expect(successor.leading() !== undefined).toBe(takesOver);
  stop.abort();
  await shop.clock.run(running);
});

test("only a process of the same host can be known to have ended", () => {
  const own = processIdentity("pod-a");
  expect(hasEnded(own, processIdentity("pod-a"))).toBe(true);
  expect(hasEnded(own, `pod-a_${2 ** 22 + 1}_abc`)).toBe(true);
  expect(hasEnded(own, `pod-a_${process.ppid}_abc`)).toBe(false);
  expect(hasEnded(own, processIdentity("pod-b"))).toBe(false);
  expect(hasEnded(own, "somebody")).toBe(false);
});
