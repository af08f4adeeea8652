import { afterAll, beforeAll, describe, it, vi } from "vitest";
import { keyOf } from "../../../src/base/object.ts";
import { service, workload } from "../../support/manifests.ts";
import { inNamespace, routesOf, statedWeights } from "../../traffic/samples.ts";
import { startLoad } from "../harness/load.ts";
import type { Reply } from "../harness/service-proxy.ts";
import { INTERPRETED, type RoutedRequest, startRouteProxy } from "./route-proxy.ts";
import { cookieOf, countReplies, near } from "./sampling.ts";
import { type Site, startSite } from "./site.ts";

vi.setConfig({ maxConcurrency: 12 });

let site: Site;
beforeAll(async () => {
  site = await startSite({ prometheus: true }, ["gateway-api", "istio"]);
});
afterAll(() => site?.real.stop());

/** Starts web:v1 behind the router, under a steady load. Its pods exit at once on SIGTERM. */
async function openShop(router: string, { traffic = {}, ...policy }: { traffic?: object; [field: string]: unknown }) {
  const shop = await site.shop(router, { traffic: { router, ...traffic }, ...policy }, routesOf(router));
  const proxy = await startRouteProxy(site.real, router, shop.namespace);
  shop.commit("other", [workload("other:v1", { replicas: 1 }), service("other")]);
  shop.push("web:v1");
  await shop.until(async () => (await proxy.send()).version && (await proxy.send({ path: "/other" })).version);

  const tally = (count: number, request?: RoutedRequest) => countReplies(count, () => proxy.send(request));
  const caughtUp = () => shop.until(proxy.isCurrent);
  return { ...shop, proxy, tally, caughtUp, load: startLoad(() => proxy.send(), { rate: 10 }) };
}

describe.concurrent.each(INTERPRETED)("real requests through %s", (router) => {
  it.concurrent("hold their weight through an edit of the route, and return gradually after promotion", async ({
    expect,
  }) => {
    const traffic = { handback: { step: 40, interval: "2s" } };
    const shop = await openShop(router, { traffic, stages: [{ weight: 12.5, approval: true }] });
    shop.push("web:v2");
    await shop.untilEvent("waiting");
    await shop.caughtUp();
    expect((await shop.tally(800))["web:v2"]).toSatisfy(near(800, 12.5));

    const edited = JSON.parse(
      JSON.stringify(routesOf(router))
        .replace('"/other"', '"/moved"')
        .replace('"5s"', '"9s"')
        .replace('"shop-tls"', '"new-tls"'),
    );
    shop.commit("routes", edited);
    await expect.poll(async () => (await shop.proxy.send({ path: "/moved" })).version).toBe("other:v1");
    await expect.poll(() => JSON.stringify(shop.proxy.objects().map(({ spec }) => spec))).toMatch(/"9s"|"new-tls"/);
    expect((await shop.tally(800))["web:v2"]).toSatisfy(near(800, 12.5));

    await shop.command("approve");
    await shop.untilEvent("promoted");
    await shop.caughtUp();
    await shop.load.stop();
    const weights = shop.proxy.history.flatMap((object) => statedWeights([object]));
    expect(weights.filter((weight, index) => weight !== weights[index - 1])).toEqual([0, 12.5, 100, 60, 20, 0]);
    expect(shop.load.failures).toEqual([]);
    expect(await shop.tally(40)).toEqual({ "web:v2": 40 });
    expect(shop.proxy.objects()).toHaveLength(edited.length);
    for (const route of inNamespace(shop.namespace, edited)) {
      expect(shop.proxy.objects().find((object) => keyOf(object) === keyOf(route))).toMatchObject(route);
    }
  });

  it.concurrent("reach the canary of an ab-test exactly when they match", async ({ expect }) => {
    const match = [{ headers: { "X-Beta": { prefix: "team;" } } }, { cookies: { beta: "always" } }];
    const byQuery = router === "nginx" ? [] : [{ query: { beta: "1" }, method: "POST" }];
    const shop = await openShop(router, {
      strategy: "ab-test",
      stages: [{ match: [...match, ...byQuery], approval: true }],
    });
    shop.push("web:v2");
    await shop.untilEvent("waiting");
    await shop.caughtUp();

    const headers = { "x-beta": "team;a" };
    const matched = [
      { headers },
      { headers: { cookie: "a=1; beta=always" } },
      ...byQuery.map(() => ({ method: "POST", path: "/?beta=1" })),
    ];
    for (const request of matched) expect(await shop.tally(40, request)).toEqual({ "web:v2": 40 });
    const unmatched = [
      {},
      { headers: { "x-beta": "my-team;" } },
      { headers: { cookie: "notbeta=always" } },
      { path: "/?beta=1" },
    ];
    for (const request of unmatched) expect(await shop.tally(40, request)).toEqual({ "web:v1": 40 });
    const elsewhere = ["/other", ...byQuery.map(() => "/?tenant=other")];
    for (const path of elsewhere) expect(await shop.tally(20, { path, headers })).toEqual({ "other:v1": 20 });

    const testers = startLoad(() => shop.proxy.send({ headers }), { rate: 10 });
    await shop.command("abort");
    await shop.untilEvent("rolled-back");
    await Promise.all([testers.stop(), shop.load.stop()]);
    expect([...testers.failures, ...shop.load.failures]).toEqual([]);
    expect(Object.keys(shop.load.byVersion())).toEqual(["web:v1"]);
    expect(await shop.tally(20, { headers })).toEqual({ "web:v1": 20 });
  });

  it.concurrent("never get a shadow's replies, and a shadow that fails them is rolled back", async ({ expect }) => {
    const analysis = {
      interval: "1s",
      failureLimit: 2,
      metrics: [{ name: "request-success-rate", min: 99 }],
      application: { prefer: true },
    };
    const shop = await openShop(router, { strategy: "shadow", analysis });
    shop.push("web:v2-errors50");
    await shop.untilEvent("rolled-back");
    await shop.load.stop();
    expect(shop.load.failures).toEqual([]);
    expect(Object.keys(shop.load.byVersion())).toEqual(["web:v1"]);
    const copies = new Set(shop.proxy.mirrored.map(({ version, status }) => `${version} ${status}`));
    expect(copies).toEqual(new Set(["web:v2-errors50 200", "web:v2-errors50 500"]));
  });

  it.concurrent("stay on one side while sticky, and leave the canary when it is rolled back", async ({ expect }) => {
    const shop = await openShop(router, { traffic: { affinity: {} }, stages: [{ weight: 30, approval: true }] });
    shop.push("web:v2");
    await shop.untilEvent("waiting");
    await shop.caughtUp();

    const firsts = await Promise.all(Array.from({ length: 200 }, () => shop.proxy.send()));
    const onCanary = firsts.filter(({ version }) => version === "web:v2");
    expect(onCanary.length).toSatisfy(near(200, 30));
    for (const visit of [1, 2]) {
      const again = await Promise.all(
        firsts.map((first) => shop.proxy.send({ headers: { cookie: `visit=${visit}; ${cookieOf(first)}` } })),
      );
      expect(again.map(({ version }) => version)).toEqual(firsts.map(({ version }) => version));
    }

    const headers = { cookie: cookieOf(onCanary[0] as Reply) };
    const regulars = startLoad(() => shop.proxy.send({ headers }), { rate: 10 });
    await shop.command("abort");
    await shop.untilEvent("rolled-back");
    await Promise.all([regulars.stop(), shop.load.stop()]);
    expect([...regulars.failures, ...shop.load.failures]).toEqual([]);
    expect(await shop.tally(20, { headers })).toEqual({ "web:v1": 20 });
  });
});
