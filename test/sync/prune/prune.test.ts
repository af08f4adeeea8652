import { describe, expect, it } from "vitest";
import { keyOf, refOf } from "../../../src/base/object.ts";
import { ClusterError } from "../../../src/cluster/port.ts";
import { definition } from "../../contract/objects.ts";
import { configMap, SHOP, workload } from "../../support/manifests.ts";
import { annotated, sandboxRig } from "../rig.ts";

const many = (count, prefix = "c") => Array.from({ length: count }, (_, index) => configMap(`${prefix}${index}`, {}));
const [kept, gone] = many(2);
const claim = { apiVersion: "v1", kind: "PersistentVolumeClaim", metadata: { name: "data", namespace: "shop" } };
const widget = { apiVersion: "example.com/v1", kind: "Widget", metadata: { name: "w", namespace: "shop" } };

describe("prune", () => {
  it("deletes what left git while Belay was down, and nothing that only has its label", async () => {
    const { sync, stop, start, cluster, live } = await sandboxRig();
    await sync([kept, gone]);
    stop();
    const stray = { ...gone, metadata: { name: "stray", namespace: "shop", labels: { "belay/instance": "default" } } };
    cluster.api.apply(stray);
    expect((await (await start()).sync([kept])).pruned).toEqual(["shop/ConfigMap/c1"]);
    expect([live(gone), live(stray)?.kind]).toEqual([undefined, "ConfigMap"]);
  });

  it("holds an empty source across restarts, and says how to confirm it", async () => {
    const { sync, stop, start, live } = await sandboxRig();
    await sync([gone]);
    expect((await sync([])).held).toEqual([
      {
        object: "shop/ConfigMap/c1",
        reason: "the repository declares no objects",
        remedy: 'Restore it, or push a commit with the trailer "Belay-Prune: all".',
      },
    ]);
    stop();
    const next = await start();
    expect((await next.sync([kept])).held).toHaveLength(1);
    expect(live(gone)).toBeDefined();
    expect(await next.sync([], { confirmed: ["all"] })).toMatchObject({ held: [], pruned: { length: 2 } });
  });

  it("holds a mass deletion until it is restored, even if new objects lower its share, and makes no further request", async () => {
    const { sync, requests, cluster } = await sandboxRig();
    await sync(many(10));
    const renamed = many(30, "n");
    expect((await sync(renamed)).held).toHaveLength(10);
    expect(await requests(() => sync(renamed))).toEqual([]);
    expect(await sync([...renamed, ...many(10)])).toMatchObject({ held: [], created: [] });
    expect(cluster.requests.delete).toBe(0);
    expect((await sync(renamed)).pruned).toHaveLength(10);
  });

  it("follows the guard's settings", async () => {
    const { sync } = await sandboxRig();
    await sync(many(20));
    const off = await sync(many(12), { settings: { prune: { enabled: false } } });
    expect(off.held[0].reason).toBe("pruning is turned off");
    expect((await sync(many(12), { settings: { prune: { maxPercent: 25 } } })).held).toHaveLength(8);
    expect((await sync(many(12), { confirmed: ["shop/ConfigMap/c19"] })).pruned).toEqual(["shop/ConfigMap/c19"]);
  });

  it("needs an opt-in for a Namespace, a CRD or a claim", async () => {
    const { sync, edit, clock, engine } = await sandboxRig();
    const spare = { ...SHOP, metadata: { name: "spare" } };
    await sync([kept, spare, claim, definition("Widget")]);
    expect((await sync([kept], { confirmed: ["all"] })).held).toHaveLength(3);
    await sync([kept], { confirmed: ["Namespace/spare"] });
    edit(claim, { metadata: { annotations: { "belay/prune": "true" } } });
    await clock.advance(1000);
    expect(engine.report()).toMatchObject({
      pruned: ["Namespace/spare", "shop/PersistentVolumeClaim/data"],
      held: [{ object: "CustomResourceDefinition/widgets.example.com" }],
    });
  });

  it("never deletes a Namespace or a CRD with something declared in it", async () => {
    const { sync } = await sandboxRig();
    await sync([widget, ...[SHOP, definition("Widget")].map((each) => annotated(each, { "belay/prune": "true" }))]);
    const { pruned, deferred } = await sync([widget]);
    expect([pruned, ...deferred.map(({ reason }) => reason)]).toEqual([
      [],
      ...Array(2).fill("shop/Widget/w would be deleted with it"),
    ]);
  });

  it("keeps an object whose API version changes", async () => {
    const { sync, live, cluster } = await sandboxRig();
    const crd = definition("Widget", { versions: ["v1", "v2"] });
    await sync([crd, widget]);
    const { uid } = live(widget).metadata;
    await sync([crd, { ...widget, apiVersion: "example.com/v2" }]);
    expect([live(widget).metadata.uid, cluster.requests.delete]).toEqual([uid, 0]);
  });

  it("keeps one object that two API groups serve", async () => {
    const { sync, live, cluster } = await sandboxRig();
    const current = { apiVersion: "networking.k8s.io/v1", kind: "Ingress", metadata: { name: "i", namespace: "shop" } };
    const former = { ...current, apiVersion: "extensions/v1beta1" };
    const aliased = (value) => (value.kind === "Ingress" ? { ...value, apiVersion: current.apiVersion } : value);
    cluster.serve(former);
    for (const verb of ["apply", "get", "delete", "patch"]) {
      const call = cluster[verb].bind(cluster);
      cluster[verb] = (target, ...rest) => call(aliased(target), ...rest);
    }
    await sync([former]);
    expect(await sync([current])).toMatchObject({ applied: 1, pruned: [], deferred: [] });
    expect(live(current)).toBeDefined();
  });

  it("keeps an object of the same name that someone else created, even just before the deletion", async () => {
    const { sync, cluster, live, clock } = await sandboxRig();
    await sync([kept, gone]);
    cluster.intercept = ({ verb }) => {
      if (verb !== "delete") return;
      cluster.api.delete(refOf(gone));
      cluster.api.create(
        { ...gone, metadata: { ...gone.metadata, labels: { "belay/instance": "default" } } },
        { fieldManager: "kubectl-create" },
      );
    };
    await sync([kept]);
    await clock.advance(60_000);
    expect([live(gone)?.kind, cluster.requests.delete]).toEqual(["ConfigMap", 1]);
  });

  it("waits for a release, and remembers a confirmation meanwhile", async () => {
    const { sync, overlay } = await sandboxRig();
    await sync([gone]);
    overlay.mustKeep = (key) => key === keyOf(gone);
    expect((await sync([], { confirmed: ["all"] })).deferred).toMatchObject([{ reason: "a release still needs it" }]);
    overlay.mustKeep = () => false;
    expect((await sync([])).pruned).toHaveLength(1);
  });

  it("keeps a renamed object while its replacement cannot be applied", async () => {
    const { sync } = await sandboxRig();
    await sync([gone]);
    const { deferred } = await sync([configMap("Bad_Name", {})]);
    expect(deferred).toMatchObject([{ reason: "shop/ConfigMap/Bad_Name, which may replace it, could not be applied" }]);
  });

  it("keeps a generator's ConfigMap for as long as a pod uses it", async () => {
    const { sync, cluster, clock, live, requests } = await sandboxRig();
    const [old, next] = ["env-5g7m2hk9bt", "env-t8c4df6g2b"].map((name) => configMap(name, {}));
    const { spec } = workload("web:1", { configMaps: [old.metadata.name] }).spec.template;
    const pod = cluster.api.create({ apiVersion: "v1", kind: "Pod", metadata: { name: "p", namespace: "shop" }, spec });
    await sync([old]);
    expect((await sync([next])).deferred).toMatchObject([{ reason: "pods still use it" }]);
    expect(await requests(() => clock.advance(3_600_000))).toEqual([]);
    cluster.api.delete(refOf(pod));
    await clock.advance(1000);
    expect(live(old)).toBeUndefined();
  });

  it("does not mistake many generators' new hashes for a mass deletion", async () => {
    const { sync } = await sandboxRig();
    const generated = (hash) => many(8).map(({ metadata }) => configMap(`${metadata.name}-${hash}`, {}));
    await sync(generated("5g7m2hk9bt"));
    expect((await sync(generated("t8c4df6g2b"))).pruned).toHaveLength(8);
  });

  it("tries a failed deletion again", async () => {
    const { sync, cluster, clock, live } = await sandboxRig();
    await sync([kept, gone]);
    cluster.intercept = ({ verb }) => verb === "delete" && Promise.reject(new ClusterError(500, "Internal", "boom"));
    expect((await sync([kept])).deferred).toMatchObject([{ reason: "it could not be deleted: boom" }]);
    cluster.intercept = undefined;
    await clock.advance(2000);
    expect(live(gone)).toBeUndefined();
  });
});

describe("two instances", () => {
  it("never take or delete each other's objects", async () => {
    const { sync, start, live, clock } = await sandboxRig();
    const other = await start({ instance: "other" });
    await sync([configMap("c1", { by: "default" })]);
    const { refused } = await other.sync([kept, configMap("c1", { by: "other" })]);
    expect(refused).toMatchObject([{ reason: 'it belongs to the Belay instance "default"' }]);
    await clock.advance(60_000);
    await other.sync([kept]);
    expect(live(gone).data).toEqual({ by: "default" });
  });

  it("hand over an object that opts out of pruning, with its UID", async () => {
    const { sync, start, live, clock } = await sandboxRig();
    const other = await start({ instance: "other" });
    await sync([kept, annotated(gone, { "belay/prune": "false" })]);
    const { uid } = live(gone).metadata;
    await other.sync([gone]);
    await sync([kept]);
    await clock.advance(2000);
    expect(live(gone).metadata).toMatchObject({ uid, labels: { "belay/instance": "other" } });
  });
});
