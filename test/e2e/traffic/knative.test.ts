import { afterAll, beforeAll, describe, it } from "vitest";
import { deepEqual } from "../../../src/base/digest.ts";
import { KNATIVE_SERVICE, serveKnative } from "./knative-serving.ts";
import { type Site, startSite } from "./site.ts";

let site: Site;
let histories: Awaited<ReturnType<typeof serveKnative>>;
beforeAll(async () => {
  site = await startSite({ nodes: 0 }, ["knative"]);
  histories = await serveKnative(site.real);
});
afterAll(() => site?.real.stop());

const STAGES = [{ weight: 10 }, { weight: 30, approval: true }];
const TAGGED = [{ latestRevision: true, percent: 100, tag: "current" }];

async function openShop(policy: object = {}, traffic?: object[]) {
  const shop = await site.shop("knative", { traffic: { router: "knative" }, stages: STAGES, ...policy }, []);
  const specOf = (image: string) => ({ template: { spec: { containers: [{ image }] } }, traffic });
  const push = (image: string) =>
    shop.commit("web", [{ ...KNATIVE_SERVICE, metadata: { name: "web", namespace: "shop" }, spec: specOf(image) }]);
  const history = () => histories.get(shop.namespace) ?? [];
  const live = async () =>
    (await site.real.api.get({ ...KNATIVE_SERVICE, namespace: shop.namespace, name: "web" }))?.spec;
  push("web:v1");
  await shop.until(() => deepEqual(history(), [{ "web:v1": 100 }]));
  return { ...shop, push, history, live, specOf };
}

const upTo30 = [{ "web:v1": 100 }, { "web:v1": 90, "web:v2": 10 }, { "web:v1": 70, "web:v2": 30 }];

describe.concurrent("a Knative Service, with strict validation against the upstream CRD", () => {
  it("moves traffic between its revisions, keeps the user's tag on stable, and ends as git says", async ({
    expect,
  }) => {
    const shop = await openShop({}, TAGGED);
    shop.push("web:v2");
    await shop.untilEvent("waiting");
    expect(await shop.live()).toMatchObject({
      traffic: [
        { revisionName: "web-00001", percent: 70 },
        { revisionName: "web-00001", percent: 0, tag: "current" },
        { latestRevision: true, percent: 30, tag: "canary" },
      ],
    });
    await shop.command("approve");
    await shop.untilEvent("promoted");
    expect(shop.history()).toEqual([...upTo30, { "web:v2": 100 }]);
    await expect.poll(shop.live).toEqual(shop.specOf("web:v2"));
  });

  it("never gives a failed revision more traffic, though it is the latest for a while", async ({ expect }) => {
    const shop = await openShop();
    shop.push("web:v2");
    await shop.untilEvent("waiting");
    await shop.command("abort");
    await shop.untilEvent("rolled-back");
    await expect.poll(shop.live).toEqual(shop.specOf("web:v1"));
    expect(shop.history()).toEqual([...upTo30, { "web:v1": 100 }]);
  });

  it("rolls back a revision that does not come up", async ({ expect }) => {
    const shop = await openShop({ progressDeadline: "5s" });
    shop.push("web:v2-crash");
    await shop.untilEvent("rolled-back");
    await expect.poll(shop.live).toEqual(shop.specOf("web:v1"));
    expect(shop.history()).toEqual([{ "web:v1": 100 }]);
    expect(site.remote.git("log", "--format=%b", "belay/default")).toContain("its revision failed (RevisionFailed)");
  });
});
