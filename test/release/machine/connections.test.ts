// Releases under clients that keep their connections open, and behind load balancers that register each pod.
import { describe, expect, it } from "vitest";
import { canaryServiceOf } from "../../../src/release/model/services.ts";
import { budget, httpRoute, service } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

const METRICS = [{ name: "request-success-rate", min: 99, window: "20s" }];
const ANALYSIS = { interval: "5s", metrics: METRICS, noData: { timeout: "2m" } };
const untilEnded = (shop) => shop.until(() => shop.status().last && !shop.status().release, 900_000);
const textOf = ({ message }) => message.replace(/\s+/g, " ");
const replacements = (shop) => shop.entries().filter(({ subject }) => subject.includes("replace stable's pod"));

function withOpenConnections(policy = {}, { sandbox = {}, ...more } = {}) {
  return scenario({
    stages: [20],
    policy: { analysis: ANALYSIS, drain: "2s", traffic: { rebalance: true }, ...policy },
    web: { image: "web:v1-graceful" },
    sandbox: { connections: 16, ...sandbox },
    ...more,
  });
}

it("the status has the measured share beside the intended one", async () => {
  const shop = await scenario({ stages: [20] });
  await shop.push("web:v2");
  await shop.untilStage(0);
  await shop.advance("25s");
  expect(shop.status().release.weight).toBe(20);
  expect(shop.status().release.measuredWeight).toBeCloseTo(20, 0);
});

it("a canary that gets no connection says so, with the remedies", async () => {
  const shop = await withOpenConnections({ traffic: {} });
  const before = shop.podUids("web:v1-graceful");
  await shop.push("web:v2");
  await shop.until(() => shop.log().includes("waiting"), 30_000);
  const explanation = /served 0% of requests \(0 of \d+ in 10s\), and was meant to get 20%.*traffic.rebalance/;
  expect(textOf(shop.entries().at(-1))).toMatch(explanation);
  await untilEnded(shop);
  expect(shop.status().last.reason).toMatch(explanation);
  expect(shop.podUids("web:v1-graceful")).toEqual(before);
});

describe("with traffic.rebalance", () => {
  it.each(["canary", "blue-green"])(
    "a good version is promoted under %s, and stable never lacks a pod",
    async (strategy) => {
      const shop = await withOpenConnections({ strategy }, strategy === "canary" ? {} : { stages: undefined });
      await shop.push("web:v2-graceful");
      let fewest = 4;
      await shop.until(() => {
        fewest = Math.min(fewest, shop.pods()["web:v1-graceful"]);
        return shop.status().message.includes("Stable is getting") || shop.status().last;
      });
      await untilEnded(shop);
      await shop.advance("3s");
      expect([fewest, shop.pods(), shop.leftovers(), shop.dropped()]).toEqual([4, { "web:v2-graceful": 4 }, [], 0]);
      expect(replacements(shop).length).toBeGreaterThan(0);
    },
  );

  it("a bad version is caught by its errors, and loses its open connections after drainOnFailure", async () => {
    const shop = await withOpenConnections({ drain: "10s", drainOnFailure: "2s" });
    await shop.push("web:v2-errors30");
    await shop.untilPhase("rolling-back");
    await shop.advance("1s");
    expect(shop.traffic()["web:v2-errors30"]).toBeGreaterThan(0);
    await shop.advance("2s");
    expect(shop.traffic()).toEqual({ "web:v1-graceful": 100 });
    await shop.settle();
    expect(shop.status().last.reason).toMatch(/request-success-rate was [\d.]+, below 99/);
    expect(textOf(shop.entries().at(-1))).toMatch(/New connections went to stable after .* deleted, after 2s/);
    expect(textOf(shop.entries().at(-1))).not.toContain("restored");
  });

  it("a stage does not pass on a handful of requests", async () => {
    const shop = await withOpenConnections({ drain: "10s" }, { stages: [{ weight: 20, duration: "15s" }] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    for (let second = 0; second < 16; second++) {
      shop.sandbox.traffic.send("shop", "web-canary");
      await shop.advance("1s");
    }
    await shop.advance("1s");
    expect(shop.status().release).toMatchObject({ checks: [{ verdict: "pass" }], waitingFor: { gate: "data" } });
    await untilEnded(shop);
    expect(shop.status().last.result).toBe("promoted");
  });

  it("nothing is replaced or reported until the canary is scraped", async () => {
    const scrapedPods = [{ labels: { side: "stable" }, value: 4 }];
    const shop = await withOpenConnections({}, { sandbox: { custom: () => scrapedPods } });
    await shop.push("web:v2");
    await shop.advance("25s");
    expect([shop.log(), shop.status().release.measuredWeight]).toEqual([["started", "stage"], undefined]);
    scrapedPods.push({ labels: { side: "canary" }, value: 1 });
    await shop.until(() => replacements(shop).length > 0, 10_000);
  });

  it("a disruption budget that allows none is respected", async () => {
    const shop = await withOpenConnections({}, { objects: [budget("web", { maxUnavailable: 0 })] });
    await shop.push("web:v2");
    await shop.advance("1m");
    expect(replacements(shop)).toEqual([]);
    expect(shop.entries().map(textOf).join()).toContain("the PodDisruptionBudget web allows no disruption");
  });

  it("stable keeps its pod if there is no room for another", async () => {
    const shop = await withOpenConnections({}, { sandbox: { capacity: 5 } });
    const before = shop.podUids("web:v1-graceful");
    await shop.push("web:v2");
    await untilEnded(shop);
    expect([shop.podUids("web:v1-graceful"), shop.leftovers()]).toEqual([before, []]);
    expect(shop.entries().map(textOf).join()).toContain("no room for another");
  });

  it("the replacements are bounded", async () => {
    const shop = await withOpenConnections({}, { web: { image: "web:v1-graceful", replicas: 2 } });
    // The metrics never show a request to the canary.
    const scraped = shop.sandbox.traffic.scraped.bind(shop.sandbox.traffic);
    shop.sandbox.traffic.scraped = (namespace) =>
      [...scraped(namespace)].filter(({ name }) => !name.includes("canary"));
    await shop.push("web:v2");
    await untilEnded(shop);
    expect(replacements(shop).length).toBe(6);
    expect(shop.entries().map(({ subject }) => subject)).toContain("shop/web: stop rebalancing connections");
  });

  it.each(["an abort", "a restart", "lost records"])("a replacement is finished after %s", async (event) => {
    const shop = await withOpenConnections();
    await shop.push("web:v2-graceful");
    await shop.until(() => shop.leftovers().some((name) => name.startsWith("Pod/")));
    const pod = shop.leftovers().find((name) => name.startsWith("Pod/"));
    if (event === "an abort") await shop.command("abort");
    else await (event === "a restart" ? shop.restartController() : shop.loseRecords());
    await shop.until(() => !shop.leftovers().includes(pod), 30_000);
    expect([shop.pods()["web:v1-graceful"], shop.dropped()]).toEqual([4, 0]);
  });
});

describe.each(["replicas", "gateway-api"])(
  "a load balancer that takes 3s to register a pod, with router %s,",
  (router) => {
    const behindLoadBalancer = (stages, policy = {}) =>
      scenario({
        stages,
        policy: { analysis: {}, drain: "5s", traffic: { router }, ...policy },
        objects: router === "replicas" ? [] : [httpRoute("web")],
        sandbox: { registrationMs: 3000 },
      });

    it.each([
      ["one stage", [{ weight: 20 }]],
      ["a preview and then all traffic", [{ weight: 0 }, { weight: 100 }]],
      ["half and then all traffic", [{ weight: 50 }, { weight: 100 }]],
    ])("is never empty through %s, or on the way back", async (_, stages) => {
      const shop = await behindLoadBalancer(stages);
      await shop.push("web:v2");
      await untilEnded(shop);
      expect([shop.traffic(), shop.dropped()]).toEqual([{ "web:v2": 100 }, 0]);
      await shop.command("rollback");
      await shop.settle();
      expect([shop.traffic(), shop.dropped()]).toEqual([{ "web:v1": 100 }, 0]);
    });

    it.each(["canary", ...(router === "replicas" ? [] : ["blue-green"])])(
      "is never empty if %s is aborted with all traffic",
      async (strategy) => {
        const shop = await behindLoadBalancer([{ weight: 0 }], { strategy });
        await shop.push("web:v2");
        await shop.until(() => shop.status().message.includes("stable is draining"));
        await shop.advance("4s");
        await shop.command("abort");
        await untilEnded(shop);
        expect([shop.traffic(), shop.dropped()]).toEqual([{ "web:v1": 100 }, 0]);
      },
    );
  },
);

it("a headless Service beside the one for clients keeps selecting every pod", async () => {
  const peers = { ...service("web"), metadata: { name: "peers", namespace: "shop" } };
  peers.spec.clusterIP = "None";
  const shop = await scenario({ policy: { analysis: {}, strategy: "blue-green" }, objects: [peers] });
  await shop.push("web:v2");
  const selectors = { web: new Set(), peers: new Set() };
  await shop.until(() => {
    for (const name of ["web", "peers"])
      selectors[name].add(Object.keys(shop.live("Service", name).spec.selector).length);
    return shop.status().last;
  });
  expect([[...selectors.web].sort(), [...selectors.peers], shop.status().last.result]).toEqual([
    [1, 2],
    [1],
    "promoted",
  ]);
});

it("the canary's Service has the same IP families and session affinity", () => {
  const affinity = { sessionAffinity: "ClientIP", sessionAffinityConfig: { clientIP: { timeoutSeconds: 60 } } };
  const kept = { ...affinity, ipFamilies: ["IPv6"], ipFamilyPolicy: "SingleStack" };
  expect(canaryServiceOf({ ...service("web"), spec: { ...service("web").spec, ...kept } }).spec).toMatchObject(kept);
});

it("the canary's Service keeps what tells a load balancer how to reach it, and nothing that publishes it", () => {
  const kept = {
    "cloud.google.com/backend-config": '{"default":"iap"}',
    "cloud.google.com/app-protocols": "{}",
    team: "x",
  };
  const annotations = {
    ...kept,
    "cloud.google.com/neg": '{"ingress": true, "exposed_ports": {"80": {"name": "web"}}}',
    "cloud.google.com/neg-status": "{}",
    "tailscale.com/expose": "true",
    "tailscale.com/hostname": "web",
    "external-dns.alpha.kubernetes.io/hostname": "shop.example.com",
  };
  const labels = { app: "web", "mirror.linkerd.io/exported": "true" };
  expect(canaryServiceOf({ ...service("web"), metadata: { name: "web", labels, annotations } }).metadata).toEqual({
    name: "web-canary",
    labels: { app: "web" },
    annotations: { ...kept, "cloud.google.com/neg": '{"ingress":true}' },
  });
});
