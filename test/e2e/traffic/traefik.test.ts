import { afterAll, beforeAll, describe, it } from "vitest";
import { service, workload } from "../../support/manifests.ts";
import { routesOf } from "../../traffic/samples.ts";
import { startLoad } from "../harness/load.ts";
import type { Reply } from "../harness/service-proxy.ts";
import type { RoutedRequest } from "./route-proxy.ts";
import { cookieOf, countReplies, near } from "./sampling.ts";
import { type Site, startSite } from "./site.ts";
import { startTraefik, TRAEFIK_PROVIDERS } from "./traefik-proxy.ts";

let site: Site;
beforeAll(async () => {
  site = await startSite({ prometheus: true }, ["gateway-api", "traefik", "watched-by-traefik"]);
});
afterAll(() => site?.real.stop());

/** Starts web:v1 behind Traefik, under a steady load. Its pods exit at once on SIGTERM. */
async function openShop(router: string, { traffic = {}, ...policy }: { traffic?: object; [field: string]: unknown }) {
  // Traefik takes up to two seconds to apply a change, and reports no status for its own kinds.
  const shop = await site.shop(router, { traffic: { router, ...traffic }, drain: "8s", ...policy }, routesOf(router));
  const { send, program } = await startTraefik(site.real, router, shop.namespace);
  shop.commit("other", [workload("other:v1", { replicas: 1 }), service("other")]);
  shop.push("web:v1");
  await program.until(async () => (await send()).version && (await send({ path: "/other" })).version);
  return {
    ...shop,
    send,
    load: startLoad(() => send(), { rate: 10 }),
    tally: (count: number, request?: RoutedRequest) => countReplies(count, () => send(request)),
    /** Pushes web:v2, and waits until the given request reaches that version. */
    async release(request?: RoutedRequest) {
      shop.push("web:v2");
      await shop.untilEvent("waiting");
      await shop.until(async () => (await send(request)).version === "web:v2");
    },
  };
}

describe.concurrent.each(Object.keys(TRAEFIK_PROVIDERS))("a real Traefik, under the router %s,", (router) => {
  it.concurrent("gives the canary its weight, and drops nothing up to the end of a promotion", async ({ expect }) => {
    const traffic = { handback: { step: 50, interval: "3s" } };
    const shop = await openShop(router, { traffic, stages: [{ weight: 12.5, approval: true }] });
    await shop.release();
    expect((await shop.tally(800))["web:v2"]).toSatisfy(near(800, 12.5));
    await shop.command("approve");
    await shop.untilEvent("promoted");
    expect(await shop.tally(40)).toEqual({ "web:v2": 40 });
    await shop.load.stop();
    expect(shop.load.failures).toEqual([]);
  });

  it.concurrent("sends the canary exactly the requests that match", async ({ expect }) => {
    const match = [
      { headers: { "X-Beta": { prefix: "team;" } } },
      { cookies: { beta: "always" } },
      { query: { beta: { regex: "1|yes" } }, method: "POST" },
    ];
    const shop = await openShop(router, { strategy: "ab-test", stages: [{ match, approval: true }] });
    const headers = { "x-beta": "team;a" };
    await shop.release({ headers });
    const matched = [{ headers }, { headers: { cookie: "a=1; beta=always" } }, { method: "POST", path: "/?beta=1" }];
    for (const request of matched)
      expect(await shop.tally(20, request), JSON.stringify(request)).toEqual({ "web:v2": 20 });
    const unmatched = [
      {},
      { headers: { "x-beta": "my-team;" } },
      { headers: { cookie: "notbeta=always" } },
      { headers: { cookie: "beta=always-not" } },
      { path: "/?beta=1" },
      { method: "POST", path: "/?beta=10" },
    ];
    for (const request of unmatched)
      expect(await shop.tally(20, request), JSON.stringify(request)).toEqual({ "web:v1": 20 });
    const elsewhere = router === "traefik" ? ["/other"] : ["/other", "/?tenant=other"];
    for (const path of elsewhere) expect(await shop.tally(20, { path, headers }), path).toEqual({ "other:v1": 20 });

    const testers = startLoad(() => shop.send({ headers }), { rate: 10 });
    await shop.command("abort");
    await shop.untilEvent("rolled-back");
    await Promise.all([testers.stop(), shop.load.stop()]);
    expect([...testers.failures, ...shop.load.failures]).toEqual([]);
    expect(await shop.tally(20, { headers })).toEqual({ "web:v1": 20 });
  });

  it.concurrent("keeps each client on one side, until the canary is rolled back", async ({ expect }) => {
    const shop = await openShop(router, { traffic: { affinity: {} }, stages: [{ weight: 30, approval: true }] });
    await shop.release();
    const firsts = await Promise.all(Array.from({ length: 200 }, () => shop.send()));
    const onCanary = firsts.filter(({ version }) => version === "web:v2");
    expect(onCanary.length).toSatisfy(near(200, 30));
    const again = await Promise.all(firsts.map((first) => shop.send({ headers: { cookie: cookieOf(first) } })));
    expect(again.map(({ version }) => version)).toEqual(firsts.map(({ version }) => version));

    const headers = { cookie: cookieOf(onCanary[0] as Reply) };
    const regulars = startLoad(() => shop.send({ headers }), { rate: 10 });
    await shop.command("abort");
    await shop.untilEvent("rolled-back");
    await Promise.all([regulars.stop(), shop.load.stop()]);
    expect([...regulars.failures, ...shop.load.failures]).toEqual([]);
    expect(await shop.tally(20, { headers })).toEqual({ "web:v1": 20 });
  });
});

describe.concurrent("a real Traefik, with its own kinds,", () => {
  const analysis = { interval: "1s", failureLimit: 2, metrics: [{ name: "request-success-rate", min: 99 }] };

  it.concurrent("exports series that pass a good version and fail a bad one", async ({ expect }) => {
    const metrics = [...analysis.metrics, { name: "request-duration", max: 5000 }];
    const stages = [{ weight: 50, duration: "5s" }];
    const shop = await openShop("traefik", { analysis: { ...analysis, metrics }, stages });
    shop.push("web:v2");
    await shop.untilEvent("promoted");
    shop.setPolicy({ traffic: { router: "traefik" }, drain: "8s", analysis, stages: [{ weight: 50, approval: true }] });
    shop.push("web:v3-errors50");
    await shop.untilEvent("rolled-back");
    await shop.load.stop();
    expect(shop.load.dropped).toEqual([]);
    expect(shop.load.byVersion()["web:v3-errors50"]).toBeGreaterThan(0);
    expect(await shop.tally(20)).toEqual({ "web:v2": 20 });
  });

  it.concurrent("mirrors requests to a shadow, and never returns its replies", async ({ expect }) => {
    const policy = { strategy: "shadow", analysis: { ...analysis, application: { prefer: true } } };
    const shop = await openShop("traefik", policy);
    shop.push("web:v2-errors50");
    await shop.untilEvent("rolled-back");
    await shop.load.stop();
    expect(shop.load.failures).toEqual([]);
    expect(Object.keys(shop.load.byVersion())).toEqual(["web:v1"]);
  });
});
