import { describe, expect, test } from "vitest";
import { Problem } from "../../src/base/problem.ts";
import { ClusterError } from "../../src/cluster/port.ts";
import { filesOf, logOf, STATUS_BRANCH } from "../support/branch.ts";
import { configMap, SHOP, service, workload } from "../support/manifests.ts";
import { type Scenario, scenario } from "../support/scenario.ts";
import { pushCommand } from "../support/verbs.ts";
import { freshShop } from "./shop.ts";

const BROKEN = { "broken.yaml": "kind: [" };
const syncLog = (shop: Scenario, branch = STATUS_BRANCH) =>
  logOf(shop.remote, branch).filter(({ event, workload }) => event && !workload);
const count = (shop: Scenario, event: string) => syncLog(shop).filter((entry) => entry.event === event).length;

describe("a commit with errors", () => {
  test("is rejected whole and logged once, and the last good one stays active across a restart", async () => {
    const shop = await scenario({ objects: [configMap("notes", { a: "1" })] });
    const good = shop.remote.tip("main");
    const bad = await shop.commit({ put: [configMap("notes", { a: "2" })], files: BROKEN });
    await shop.settle();
    await shop.restartController();
    await shop.settle();
    shop.cluster.api.erase(shop.live("ConfigMap", "notes"));
    await shop.settle();

    expect(shop.live("ConfigMap", "notes").data).toEqual({ a: "1" });
    expect(shop.leading.sync()).toMatchObject({ state: "refused", revision: bad, applied: good });
    expect(shop.leading.sync().errors[0]).toMatch(/^broken\.yaml:\d+: /);
    expect(count(shop, "refused")).toBe(1);
    expect(shop.transcript.filter((line) => line.includes("error: rejected commit"))).toHaveLength(1);
  });

  test("is superseded by the next good commit", async () => {
    const shop = await scenario();
    await shop.commit({ put: [configMap("notes", { a: "2" })], files: BROKEN });
    await shop.settle();
    const mended = await shop.commit({ files: { "broken.yaml": null } });
    await shop.settle();
    expect(shop.live("ConfigMap", "notes").data).toEqual({ a: "2" });
    expect(shop.leading.sync()).toMatchObject({ state: "synced", revision: mended, errors: [] });
  });

  test("at the head does not stop a rebuild from the last commit that git shows as applied", async () => {
    const shop = await scenario({ objects: [configMap("notes", { a: "1" })] });
    await shop.commit({ put: [configMap("notes", { a: "2" })], files: BROKEN });
    await shop.settle();
    shop.killController();
    shop.cluster.api.erase(shop.live("ConfigMap", "notes"));
    await shop.loseRecords();
    await shop.settle();
    expect(shop.live("ConfigMap", "notes").data).toEqual({ a: "1" });
    expect(count(shop, "refused")).toBe(1);
  });

  test("changes nothing if it is the very first commit, and the controller waits for the next push", async () => {
    const shop = freshShop({ ...filesOf([SHOP, workload("web:v1")]), ...BROKEN });
    const { controller } = shop.startController();
    await shop.advance("1m");
    expect(shop.cluster.writes).toEqual([]);
    expect(shop.remote.branches()).toEqual(["main"]);
    expect(controller.readiness()).toMatchObject({ ok: false });
    expect(shop.transcript.filter((line) => line.includes("error: rejected commit"))).toHaveLength(1);

    shop.remote.push({ "broken.yaml": null });
    await shop.until(() => shop.pods()["web:v1"] === 4);
    expect(controller.readiness()).toEqual({ ok: true, reason: "leading" });
  });
});

test("a commit that cannot be read is retried, and after a minute the status says why", async () => {
  const shop = await scenario();
  const perfect = shop.wire;
  const revision = shop.remote.push(filesOf([configMap("notes", { a: "1" })]));
  shop.wire = async ({ method, args }, perform) => {
    if (method === "tree" && args[0] === revision) throw new Problem("the chart server does not answer");
    return perform();
  };
  await shop.advance("45s");
  expect(count(shop, "refused")).toBe(0);
  await shop.advance("3m");
  expect([count(shop, "refused"), shop.leading.sync().errors]).toEqual([1, [expect.stringContaining("chart server")]]);
  shop.wire = perfect;
  await shop.settle();
  expect(shop.leading.sync()).toMatchObject({ state: "synced", revision });
});

test("where signatures are required, an unsigned commit is rejected until a signed one follows", async () => {
  const shop = freshShop(filesOf([SHOP]));
  const signed = new Set([shop.remote.tip("main")]);
  shop.wire = async ({ method, args }, perform) => {
    if (method !== "signerOf") return perform();
    return signed.has(args[0]) ? "dev@example.com" : undefined;
  };
  shop.launch({ requireSigned: { commits: true, commands: false } });
  await shop.settle();
  await shop.commit({ put: [configMap("notes", { a: "1" })] });
  await shop.settle();
  expect([shop.live("ConfigMap", "notes"), shop.leading.sync().state]).toEqual([undefined, "refused"]);
  signed.add(shop.remote.push({}, { message: "Reviewed" }));
  await shop.settle();
  expect(shop.live("ConfigMap", "notes")).toBeDefined();
});

test("under namespaced RBAC it starts without seeing Namespaces", async () => {
  const shop = freshShop(filesOf([workload("web:v1")]));
  for (const name of ["shop", "belay-system"]) await shop.cluster.create({ ...SHOP, metadata: { name } });
  shop.wire = async ({ port, method, args: [target] }, perform) => {
    const outside = port === "cluster" && method !== "describe" && !(target.metadata ?? target).namespace;
    if (outside) throw new ClusterError(403, "Forbidden", `${target.kind} is forbidden at the cluster scope`);
    return perform();
  };
  shop.launch({ namespaces: ["shop"] });
  await shop.settle();
  expect(shop.pods()).toEqual({ "web:v1": 4 });
  expect(shop.transcript.filter((line) => / (warn|error): /.test(line))).toEqual([]);
});

describe("at rest", () => {
  test.each([STATUS_BRANCH, "main"])(
    "nothing but the Lease is written, with the status on %s",
    async (statusBranch) => {
      const shop = await scenario({ stages: [50], settings: { statusBranch, lease: undefined } });
      const pushed = await shop.push("web:v2");
      await shop.settle();
      const before = { writes: shop.cluster.writes.length, tip: shop.remote.tip(statusBranch) };
      await shop.advance("2m");
      await shop.restartController();
      await shop.advance("2m");

      expect(shop.cluster.writes.slice(before.writes).filter((write) => !write.includes("/Lease/"))).toEqual([]);
      expect(shop.remote.tip(statusBranch)).toBe(before.tip);
      expect(syncLog(shop, statusBranch).at(-1).about).toBe(pushed);
    },
  );

  test("a stopped controller leaves no timer", async () => {
    const shop = await scenario({ stages: [50], settings: { lease: undefined } });
    await shop.push("web:v2");
    await shop.untilStage(0);
    shop.remote.down = true;
    await shop.advance("20s");
    await shop.clock.run(shop.process.stop());
    expect(shop.process.host.timers).toBe(0);
  });
});

describe("with git out of reach", () => {
  test("a restarted controller rolls back, and the log and the revert follow when git returns", async () => {
    const shop = await scenario({ stages: [25, 50] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    shop.remote.down = true;
    await shop.restartController();
    shop.overrideBehaviour("web:v2", { errorRate: 0.5 });
    await shop.untilPhase("quarantined");
    expect(shop.traffic()).toEqual({ "web:v1": 100 });
    expect(shop.leading.troubles().join()).toMatch(/cannot push the release log/);
    expect(shop.process.controller.readiness().ok).toBe(true);

    shop.remote.down = false;
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "rolled-back"]);
    expect(shop.branchImage()).toBe("web:v1");
    expect(shop.leading.unpushed()).toEqual({ releases: [], syncs: [], reverts: 0 });
  });

  test("git calls that hang delay no release", async () => {
    const shop = await scenario({ stages: [25, 50] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    shop.wire = ({ port }, perform) => (port === "git" ? new Promise(() => {}) : perform());
    await shop.until(() => shop.status().last?.result === "promoted");
    expect(shop.traffic()).toEqual({ "web:v2": 100 });
    expect(shop.process.controller.health().ok).toBe(true);
    await shop.advance("31m");
    expect(shop.process.controller.health()).toMatchObject({ ok: false });
  });

  test("a push whose reply is lost is not doubled", async () => {
    const shop = await scenario({ stages: [50] });
    shop.remote.loseReplies = 3;
    const revision = await shop.push("web:v2");
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "promoted"]);
    expect(syncLog(shop).filter(({ about }) => about === revision)).toHaveLength(1);
  });
});

describe("a newer commit", () => {
  test("does not wait for a wave that never becomes healthy", async () => {
    const shop = await scenario({ policy: null });
    const late = configMap("late", { a: "1" });
    late.metadata.annotations = { "belay/wave": "1" };
    await shop.commit({ put: [workload("db:v1-unready"), late] });
    await shop.advance("20s");
    expect(shop.live("ConfigMap", "late")).toBeUndefined();
    await shop.commit({ put: [configMap("early", { a: "1" })] });
    await shop.advance("1s");
    expect(shop.live("ConfigMap", "early")).toBeDefined();
  });

  test("that brings a failed version back right after its revert starts a new release", async () => {
    const shop = await scenario({ stages: [50] });
    const cure = shop.overrideBehaviour("web:v2", { errorRate: 0.5 });
    const failing = await shop.push("web:v2");
    const files = shop.remote.files(failing);
    shop.wire = async ({ method, args }, perform) => {
      const result = await perform();
      if (method === "push" && args[1] === "main") {
        cure();
        shop.remote.push(files, { message: "Ship it again" });
      }
      return result;
    };
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "rolled-back", "started", "stage", "promoted"]);
  });
});

describe("trailers", () => {
  test("skip the stages of the workload that they name, though a later commit is polled first", async () => {
    const objects = [workload("api:v1"), service("api")];
    const shop = await scenario({ stages: [50], policy: { skipAnalysis: "on-request" }, objects });
    shop.remote.push(filesOf([workload("web:v2"), workload("api:v2")]), {
      message: "Ship\n\nBelay-Strategy: rollout web",
    });
    shop.remote.push({ "README.md": "Shop" });
    await shop.settle();
    expect(shop.log("web")).toEqual(["started", "promoted"]);
    expect(shop.log("api")).toEqual(["started", "stage", "promoted"]);
  });

  test("confirm a mass deletion", async () => {
    const objects = Array.from({ length: 8 }, (_, index) => configMap(`c${index}`, { a: "1" }));
    const shop = await scenario({ objects });
    await shop.commit({ remove: objects });
    await shop.settle();
    const { held } = shop.leading.sync();
    expect(held).toHaveLength(8);
    const [trailer] = /Belay-Prune: [\w-]+/.exec(held[0].reason);
    await shop.commit({ message: `Yes\n\n${trailer}` });
    await shop.settle();
    expect(shop.live("ConfigMap", "c0")).toBeUndefined();
    expect(shop.leading.sync().held).toEqual([]);
  });
});

describe("commands", () => {
  test("that are pushed while no controller runs are executed by the next controller", async () => {
    const shop = await scenario({ stages: [{ weight: 50, approval: true }] });
    await shop.push("web:v2");
    await shop.untilPhase("waiting");
    const status = shop.status();
    shop.killController();
    pushCommand(shop.remote, "approve", status);
    shop.startController();
    await shop.settle();
    expect(shop.traffic()).toEqual({ "web:v2": 100 });
  });

  test("from before the records were lost are not replayed", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.command("abort");
    await shop.settle();
    const log = shop.log();
    await shop.loseRecords();
    await shop.settle();
    expect(shop.log()).toEqual(log);
  });
});

test("drift is logged with its fields", async () => {
  const shop = await scenario({ objects: [configMap("notes", { a: "1" })] });
  await shop.cluster.apply(configMap("notes", { a: "2" }), { fieldManager: "kubectl" });
  await shop.settle();
  expect(count(shop, "drift-repaired")).toBe(1);
  expect(syncLog(shop).at(-1).message).toContain("data.a");
});

test("each entry shows as an Event on the workload", async () => {
  const shop = await scenario({ stages: [50] });
  await shop.push("web:v2", { errorRate: 0.5 });
  await shop.settle();
  const { uid } = shop.live("Deployment", "web").metadata;
  const events = shop.cluster.store.list({ apiVersion: "v1", kind: "Event", namespace: "shop" });
  expect(events.map(({ type, reason }) => `${type} ${reason}`).sort()).toEqual([
    "Normal Stage",
    "Normal Started",
    "Warning RolledBack",
  ]);
  expect(events.map(({ involvedObject }) => involvedObject.uid)).toEqual([uid, uid, uid]);
});
