import { describe, expect, it } from "vitest";
import { refOf } from "../../../src/base/object.ts";
import { withSpec } from "../../../src/base/pod-template.ts";
import { ClusterError } from "../../../src/cluster/port.ts";
import { configMap, workload } from "../../support/manifests.ts";
import { sandboxRig, sourceOf } from "../rig.ts";

const web = workload("web:1");
const pause = (object) => (object.kind === "Deployment" ? withSpec(object, { paused: true }) : object);

describe("ensure", () => {
  it("writes a changed overlay once, and then makes no request", async () => {
    const { sync, engine, overlay, live, requests } = await sandboxRig();
    await sync([web]);
    overlay.desiredObject = pause;
    expect(await requests(() => Promise.all([1, 2, 3].map(() => engine.ensure(web))))).toEqual(["apply web"]);
    expect(live(web).spec.paused).toBe(true);
    overlay.desiredObject = (object) => object;
    await sync([web], { revision: "r1" });
    expect(live(web).spec.paused).toBeFalsy();
  });

  it("prefers the commit's object to the fallback, and does not write an object that the overlay leaves alone", async () => {
    const { sync, engine, overlay, live } = await sandboxRig();
    await sync([web]);
    expect(await engine.ensure(workload("web:0"))).toBeUndefined();
    overlay.desiredObject = () => undefined;
    await sync([workload("web:2")]);
    expect(live(web).spec.template.spec.containers[0].image).toBe("web:1");
  });

  it("works before any commit is loaded, and re-creates what was deleted", async () => {
    const { sync, stop, start, cluster, clock, live } = await sandboxRig();
    await sync([web]);
    stop();
    const { engine } = await start();
    expect(await engine.ensure(web)).toBeUndefined();
    cluster.api.delete(refOf(web));
    await clock.advance(1000);
    expect(live(web)).toBeDefined();
  });

  it("does not wait for a sync that is stuck", async () => {
    const { sync, engine, overlay, cluster, clock, live } = await sandboxRig();
    await sync([web]);
    let unstick = () => {};
    const stuck = new Promise<void>((resolve) => {
      unstick = resolve;
    });
    cluster.intercept = ({ verb, ref }) => verb === "apply" && ref.kind === "ConfigMap" && stuck;
    const maps = Array.from({ length: 50 }, (_, index) => configMap(`c${index}`, {}));
    const syncing = engine.sync({ revision: "big", source: sourceOf([web, ...maps]) });
    await clock.until(() => cluster.requests.apply === 17, 1000);
    overlay.desiredObject = pause;
    await engine.ensure(web);
    expect([live(web).spec.paused, cluster.requests.apply]).toEqual([true, 30]);
    unstick();
    expect((await syncing).applied).toBe(51);
  });

  it("fails on a stale resourceVersion", async () => {
    const { sync, engine, overlay, live, edit } = await sandboxRig();
    await sync([web]);
    const { resourceVersion } = live(web).metadata;
    edit(web, { metadata: { labels: { other: "x" } } });
    overlay.desiredObject = pause;
    await expect(engine.ensure(web, { fence: async () => resourceVersion })).rejects.toMatchObject({ status: 409 });
    expect(await engine.ensure(web, { fence: async () => live(web).metadata.resourceVersion })).toBeDefined();
  });

  it("asks the fence only before a write, and makes none if the fence throws", async () => {
    const { sync, engine, overlay, live } = await sandboxRig();
    await sync([web]);
    const fence = () => Promise.reject(new Error("deposed"));
    expect(await engine.ensure(web, { fence })).toBeUndefined();
    overlay.desiredObject = pause;
    await expect(engine.ensure(web, { fence })).rejects.toThrow("deposed");
    expect(live(web).spec.paused).toBeUndefined();
  });

  it("writes the old version again after a write whose reply was lost", async () => {
    const { sync, engine, overlay, cluster } = await sandboxRig();
    await sync([web]);
    cluster.intercept = () => Promise.reject(new ClusterError(0, "Unreachable", "no answer"));
    overlay.desiredObject = pause;
    await expect(engine.ensure(web)).rejects.toThrow("no answer");
    cluster.intercept = undefined;
    overlay.desiredObject = (object) => object;
    expect(await engine.ensure(web)).toBeDefined();
  });

  it("is the only writer while Settings suspend the sync", async () => {
    const { sync, engine, overlay, live, edit, clock } = await sandboxRig();
    const config = configMap("c", { a: "1" });
    await sync([web, config]);
    expect(await sync([workload("web:2")], { settings: { suspend: true } })).toMatchObject({ suspended: true });
    edit(config, { data: { a: "2" } });
    overlay.desiredObject = pause;
    await engine.ensure(web);
    await clock.advance(60_000);
    expect(live(web).spec).toMatchObject({ paused: true, template: web.spec.template });
    expect(live(config).data).toEqual({ a: "2" });
    await sync([web, config]);
    expect(live(config).data).toEqual({ a: "1" });
  });
});
