import { describe, expect, it } from "vitest";
import { belayDocument, service, workload } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

const BAD = { errorRate: 0.3 };
const LONG = [{ weight: 50, duration: "10m" }];
const hook = (type: string, more = {}) => ({ name: type, type, url: "http://hooks.test/", ...more });

describe("approval", () => {
  const stages = [{ weight: 20, duration: "30s", approval: true }, 50];

  it("holds the release until a person gives it, and the log names them", async () => {
    const shop = await scenario({ stages });
    await shop.push("web:v2");
    await shop.advance("20m");
    expect(shop.status().release).toMatchObject({ stage: 0, waitingFor: { gate: "approval" } });
    await shop.command("approve", "web", { by: "release-desk" });
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "waiting", "approved", "stage", "promoted"]);
    expect(shop.entries()[3].message).toMatch(/release-desk.* approved stage 1 of 2/);
  });

  it("does not stop the checks", async () => {
    const shop = await scenario({ stages });
    await shop.push("web:v2");
    await shop.until(() => shop.log().includes("waiting"));
    shop.overrideBehaviour("web:v2", BAD);
    await shop.advance("2m");
    expect(shop.log()).toEqual(["started", "stage", "waiting", "rolled-back"]);
  });

  it("that was meant for an earlier release does nothing, and says so", async () => {
    const shop = await scenario({ stages });
    await shop.push("web:v2");
    await shop.untilStage(0);
    const { id } = shop.status().release;
    await shop.push("web:v3");
    await shop.advance("3m");
    await shop.command("approve", "web", { release: id });
    await shop.advance("3m");
    expect(shop.entries().at(-1).message).toContain(`it was meant for release ${id}, which is over`);
    expect(shop.status().release.stage).toBe(0);
  });
});

describe("commands", () => {
  it("pause holds forward steps, and resume lets them go on", async () => {
    const shop = await scenario({ stages: [20, 50] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.command("pause");
    await shop.advance("10m");
    expect(shop.status()).toMatchObject({ phase: "paused", release: { stage: 0 } });
    await shop.command("resume");
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "paused", "resumed", "stage", "promoted"]);
  });

  it("pause does not hold a rollback", async () => {
    const shop = await scenario({ stages: LONG });
    await shop.push("web:v2", BAD);
    await shop.untilStage(0);
    await shop.command("pause");
    await shop.advance("2m");
    expect(shop.log().at(-1)).toBe("rolled-back");
  });

  it("promote skips the remaining stages", async () => {
    const shop = await scenario({ stages: [...LONG, 80] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.command("promote");
    await shop.advance("2m");
    expect([shop.log(), shop.dropped()]).toEqual([["started", "stage", "approved", "promoted"], 0]);
  });

  it("abort rolls back and reverts", async () => {
    const shop = await scenario({ stages: LONG });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.command("abort");
    await shop.settle();
    expect([shop.log().at(-1), shop.branchImage(), shop.dropped()]).toEqual(["rolled-back", "web:v1", 0]);
  });

  it("rollback goes back to a promoted version with git down, and reverts the branch afterwards", async () => {
    const shop = await scenario({ stages: [50] });
    const to = await shop.push("web:v2");
    for (const image of ["web:v3", "web:v4"]) {
      await shop.settle();
      await shop.push(image);
    }
    await shop.settle();
    shop.remote.down = true;
    const command = { id: "1", verb: "rollback", workload: "shop/Deployment/web", by: "on-call", to: to.slice(0, 7) };
    expect(await shop.clock.run(shop.leading.command(command))).toMatchObject({ done: true });
    await shop.settle();
    expect([shop.pods(), shop.dropped()]).toEqual([{ "web:v2": 4 }, 0]);
    shop.remote.down = false;
    await shop.settle();
    expect([shop.log().at(-1), shop.branchImage(), shop.status().phase]).toEqual(["rolled-back", "web:v2", "stable"]);
  });
});

describe("windows and settings", () => {
  // The virtual clock starts on a Monday at 09:00.
  const windows = [{ cron: "0 10 * * *", duration: "1m" }];

  it("a closed window holds forward steps, and the release goes on by itself when it opens", async () => {
    const shop = await scenario({ stages: [{ weight: 50, duration: "30s" }], policy: { windows } });
    await shop.push("web:v2");
    await shop.advance("50m");
    expect([shop.log(), shop.pods()]).toEqual([["waiting"], { "web:v1": 4 }]);
    await shop.advance("15m");
    expect(shop.log()).toEqual(["waiting", "started", "stage", "promoted"]);
  });

  it("abort works in a window that closed on a release", async () => {
    const shop = await scenario({ stages: [{ weight: 20, duration: "2m" }, 50], policy: { windows } });
    await shop.push("web:v2");
    await shop.advance("65m");
    expect(shop.status().release).toMatchObject({ stage: 0, waitingFor: { gate: "window" } });
    await shop.command("abort");
    await shop.advance("1m");
    expect(shop.pods()).toEqual({ "web:v1": 4 });
  });

  it.each([
    ["suspend", { suspend: true }],
    ["a freeze", { freezes: [{ from: "2030-01-01T00:00:00Z", until: "2031-01-01T00:00:00Z" }] }],
  ])("%s takes effect on push, and so does its end", async (_, spec) => {
    const shop = await scenario({ stages: [20, 50] });
    const settings = belayDocument("Settings", "settings", spec);
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.commit({ put: [settings] });
    await shop.advance("5m");
    expect(shop.status().release.stage).toBe(0);
    await shop.commit({ remove: [settings] });
    await shop.settle();
    expect(shop.log().at(-1)).toBe("promoted");
  });

  it("maxReleases makes releases take turns", async () => {
    const objects = [workload("api:v1"), service("api"), belayDocument("Settings", "settings", { maxReleases: 1 })];
    const shop = await scenario({ stages: [50], objects });
    await shop.commit({ put: [workload("web:v2"), workload("api:v2")] });
    let most = 0;
    await shop.until(() => {
      most = Math.max(most, shop.leftovers().filter((name) => name.startsWith("Deployment")).length);
      return shop.log("web").includes("promoted") && shop.log("api").includes("promoted");
    });
    expect(most).toBe(1);
  });
});

describe("hooks", () => {
  it("are called in the order of a release, with the canary's Service", async () => {
    const types = [
      "confirm-rollout",
      "pre-rollout",
      "confirm-traffic-increase",
      "rollout",
      "confirm-promotion",
      "post-rollout",
    ];
    const shop = await scenario({ stages: [20, 50], policy: { hooks: [...types, "event"].map((type) => hook(type)) } });
    await shop.push("web:v2");
    await shop.settle();
    const calls = shop.hooks.calls.filter(({ type }) => type !== "event");
    expect([...new Set(calls.map(({ type }) => type))]).toEqual(types);
    expect(calls.filter(({ type }) => type === "confirm-traffic-increase")).toHaveLength(3);
    expect(calls[1].context).toMatchObject({
      phase: "Progressing",
      canaryService: { metadata: { name: "web-canary" } },
    });
    expect(calls.at(-1).context.phase).toBe("Succeeded");
    expect(shop.hooks.calls.filter(({ type }) => type === "event")).toHaveLength(4);
    expect(shop.hooks.ended).toEqual([shop.status().last.release]);
  });

  it("pre-rollout that fails ends the release before the canary has had a request", async () => {
    const shop = await scenario({ stages: [50], policy: { hooks: [hook("pre-rollout"), hook("post-rollout")] } });
    shop.hooks.answers["pre-rollout"] = false;
    await shop.push("web:v2");
    await shop.settle();
    expect([shop.log(), Object.keys(shop.served())]).toEqual([["started", "rolled-back"], ["web:v1"]]);
    expect(shop.hooks.calls.map(({ context }) => context.phase)).toEqual([
      "Progressing",
      "Progressing",
      "Progressing",
      "Failed",
    ]);
  });

  it.each(["confirm-rollout", "confirm-traffic-increase", "confirm-promotion"])(
    "%s holds with no time limit, and is logged once",
    async (type) => {
      const shop = await scenario({ stages: [50], policy: { hooks: [hook(type)] } });
      shop.hooks.answers[type] = false;
      await shop.push("web:v2");
      await shop.advance("20m");
      expect(shop.log().filter((event) => event === "waiting")).toHaveLength(1);
      expect(shop.status().release.waitingFor.gate).toBe("hook");
      shop.hooks.answers[type] = true;
      await shop.settle();
      expect(shop.log().at(-1)).toBe("promoted");
    },
  );

  it.each([
    ["rollback", true],
    ["rollout", false],
  ])("%s ends a release by answering %s", async (type, answer) => {
    const shop = await scenario({ stages: LONG, policy: { hooks: [hook(type)] } });
    await shop.push("web:v2");
    await shop.untilStage(0);
    shop.hooks.answers[type] = answer;
    await shop.advance("1m");
    expect(shop.log().at(-1)).toBe("rolled-back");
  });
});

describe("pod verification", () => {
  const verifying = (more = {}) => ({
    stages: [50],
    policy: { hooks: [hook("verify-pods", { batchSize: 3, deadline: "5m", ...more })] },
  });
  const pass = (pods: string[]) => pods.map((pod) => ({ pod, ok: true, message: "" }));

  it("sends ready pods in batches before they get traffic, and takes verdicts once, after a restart too", async () => {
    const shop = await scenario(verifying());
    shop.hooks.answers["verify-pods"] = "later";
    await shop.push("web:v2");
    await shop.until(() => shop.hooks.calls.length > 0);
    await shop.advance("10s");
    const { pods, token } = shop.hooks.calls[0].batch;
    expect([pods.length, shop.traffic()]).toEqual([3, { "web:v1": 100 }]);
    await shop.restartController();
    shop.hooks.answers["verify-pods"] = true;
    expect(await shop.clock.run(shop.leading.submitVerdicts(`${token}x`, pass))).toBe(false);
    expect(await shop.clock.run(shop.leading.submitVerdicts(token, pass))).toBe(true);
    expect(await shop.clock.run(shop.leading.submitVerdicts(token, pass))).toBe(false);
    await shop.untilStage(0);
    expect(shop.status().release.verifiedPods.map(({ result }) => result)).toEqual(Array(4).fill("passed"));
  });

  it("waits for no verdict on a pod that has gone, and asks about the one that replaces it", async () => {
    const shop = await scenario(verifying());
    shop.hooks.answers["verify-pods"] = "later";
    await shop.push("web:v2");
    await shop.until(() => shop.hooks.calls.length > 0);
    await shop.advance("5s");
    const { pods, token } = shop.hooks.calls[0].batch;
    const [{ name }] = pods;
    shop.cluster.api.delete({ apiVersion: "v1", kind: "Pod", namespace: "shop", name });
    shop.hooks.answers["verify-pods"] = true;
    await shop.clock.run(shop.leading.submitVerdicts(token, (asked) => pass(asked.filter((pod) => pod !== name))));
    await shop.untilStage(0);
    const verified = shop.status().release.verifiedPods.map(({ pod }) => pod);
    const running = shop.sandbox.pods("shop").filter(({ metadata }) => metadata.labels["belay/track"]);
    expect(verified.sort()).toEqual(running.map(({ metadata }) => metadata.name).sort());
    expect(shop.log()).toEqual(["started", "stage"]);
  });

  it.each([
    [false, {}, ["suspended"]],
    ["later", {}, ["waiting", "suspended"]],
    [false, { onFailure: "rollback" }, ["rolled-back"]],
  ])("answered %s, with %o, logs %j", async (answer, more, events) => {
    const shop = await scenario(verifying(more));
    shop.hooks.answers["verify-pods"] = answer;
    await shop.push("web:v2");
    await shop.advance("7m");
    expect(shop.log()).toEqual(["started", ...events]);
  });
});

describe("a suspended release", () => {
  async function suspended() {
    const shop = await scenario({ stages: [50], policy: { onFailure: "suspend" } });
    const mend = shop.overrideBehaviour("web:v2", BAD);
    await shop.push("web:v2");
    await shop.untilPhase("suspended");
    return { shop, mend };
  }

  it("freezes where it is, and a later version waits until a person aborts it", async () => {
    const { shop } = await suspended();
    await shop.push("web:v3");
    await shop.advance("20m");
    expect(shop.pods()).toEqual({ "web:v1": 4, "web:v2": 4 });
    await shop.command("abort");
    await shop.settle();
    expect(shop.pods()).toEqual({ "web:v3": 4 });
  });

  it("forgets its failed checks when resumed", async () => {
    const { shop, mend } = await suspended();
    mend();
    await shop.advance("1m");
    await shop.command("resume");
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "suspended", "resumed", "promoted"]);
  });
});

it("a release whose policy has `after` waits until the other instance has run its image as stable for `soak`", async () => {
  const shop = await scenario({ stages: [50], policy: { after: [{ instance: "staging", soak: "30m" }] } });
  const path = ".belay/default/workloads/shop/deployment-web.yaml";
  const [, text] = Object.entries(shop.remote.files("belay/default")).find(([name]) => name.toLowerCase() === path);
  const publish = (content: string) =>
    shop.remote.push(
      {
        [Object.keys(shop.remote.files("belay/default"))
          .find((name) => name.toLowerCase() === path)
          .replace("default", "staging")]: content,
      },
      { branch: "belay/staging" },
    );
  publish(text);
  await shop.push("web:v2");
  await shop.advance("5m");
  expect(shop.status().release.waitingFor).toEqual({ gate: "upstream", reason: "staging has not promoted web:v2" });
  publish(text.replaceAll("web:v1", "web:v2"));
  await shop.advance("5m");
  expect(shop.status().release.waitingFor.reason).toContain("it soaks on staging");
  await shop.advance("25m");
  expect(shop.log()).toEqual(["waiting", "started", "stage", "promoted"]);
});
