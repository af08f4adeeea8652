import { describe, expect, it } from "vitest";
import { refOf } from "../../../src/base/object.ts";
import { withSpec } from "../../../src/base/pod-template.ts";
import { autoscaler, configMap, secret, workload } from "../../support/manifests.ts";
import { annotated, sandboxRig } from "../rig.ts";

const web = workload("web:1");
const config = configMap("c", { a: "1", "app.conf": "x" });
const imageOf = (object) => object.spec.template.spec.containers[0].image;
const runs = (image) => ({ spec: { template: workload(image).spec.template } });

describe("drift", () => {
  it("is repaired within a second, naming the fields and who changed them", async () => {
    const { sync, edit, clock, live, drifts } = await sandboxRig();
    await sync([web]);
    edit(web, runs("web:hotfix"));
    await clock.advance(1000);
    expect(imageOf(live(web))).toBe("web:1");
    const fields = ["spec.template.spec.containers[web].image"];
    expect(drifts).toEqual([{ object: "shop/Deployment/web", fields, deleted: false, by: ["kubectl-edit"] }]);
  });

  it("covers a deleted object, a removed field or label, a replica count, and a Secret, whose values are not reported", async () => {
    const { sync, edit, clock, cluster, live, drifts } = await sandboxRig();
    const [gone, bare, password] = [configMap("gone", {}), configMap("bare", {}), secret("s", { key: "MARKER" })];
    await sync([gone, bare, password, config, web]);
    cluster.api.delete(refOf(gone));
    edit(bare, { metadata: { labels: null } });
    edit(password, { data: { key: "b3RoZXI=" } });
    edit(config, { data: { "app.conf": null } });
    edit(web, { spec: { replicas: 9 } });
    await clock.advance(1000);
    expect(Object.fromEntries(drifts.map(({ object, fields, deleted }) => [object, deleted || fields]))).toEqual({
      "shop/ConfigMap/gone": true,
      "shop/ConfigMap/bare": ["metadata.labels"],
      "shop/Secret/s": ["data.key"],
      "shop/ConfigMap/c": ["data[app.conf]"],
      "shop/Deployment/web": ["spec.replicas"],
    });
    expect([live(password).data.key, live(web).spec.replicas]).toEqual([btoa("MARKER"), 4]);
  });

  it("is found after a restart", async () => {
    const { sync, edit, stop, start, live } = await sandboxRig();
    await sync([config]);
    stop();
    edit(config, { data: { a: "2" } });
    const next = await start();
    await next.sync([config]);
    expect([live(config).data.a, next.drifts[0].fields]).toEqual(["1", ["data.a"]]);
  });

  it("is repaired to the overlay's version of the object", async () => {
    const { sync, edit, clock, live, overlay } = await sandboxRig();
    overlay.desiredObject = (object) => withSpec(object, runs("web:0").spec);
    await sync([web]);
    edit(web, runs("web:hotfix"));
    await clock.advance(1000);
    expect(imageOf(live(web))).toBe("web:0");
  });

  it("leaves the fields of others alone, with no request", async () => {
    const { sync, edit, clock, live, requests } = await sandboxRig();
    await sync([web]);
    edit(web, { spec: { template: { metadata: { annotations: { "belay/config": "x" } } } } }, "belay-restart");
    expect(await requests(() => clock.advance(60_000))).toEqual([]);
    await sync([workload("web:2")]);
    expect(live(web).spec.template.metadata.annotations).toEqual({ "belay/config": "x" });
  });

  it("is left on an object that opts out, until git changes it", async () => {
    const { sync, edit, clock, live } = await sandboxRig();
    await sync([config]);
    edit(config, { metadata: { annotations: { "belay/drift": "ignore" } }, data: { a: "2" } });
    await clock.advance(60_000);
    expect(live(config).data.a).toBe("2");
    await sync([configMap("c", { a: "3" })]);
    expect(live(config).data.a).toBe("3");
  });

  it("is left in a field that opts out, which git sets only at creation", async () => {
    const { sync, edit, clock, live, requests } = await sandboxRig();
    const loose = (object) => annotated(object, { "belay/ignore-fields": "spec.template.spec.containers[web].image" });
    await sync([loose(web)]);
    edit(web, runs("web:bot"));
    expect(await requests(() => clock.advance(60_000))).toEqual([]);
    await sync([loose(workload("web:2", { replicas: 2 }))]);
    expect([imageOf(live(web)), live(web).spec.replicas]).toEqual(["web:bot", 2]);
  });

  it("backs off from a fight with another writer, reports it once, and repairs promptly again afterwards", async () => {
    const { sync, edit, clock, cluster, drifts, fights, live } = await sandboxRig();
    await sync([config]);
    for (let second = 0; second < 3600; second += 2) {
      if (live(config).data.a === "1") edit(config, { data: { a: "2" } }, "rival");
      await clock.advance(2000);
      if (second % 60 === 0) await sync([config], { revision: "r1" });
    }
    expect([drifts.length, fights]).toMatchObject([3, [{ fields: ["data.a"], by: ["rival"] }]]);
    expect(cluster.requests.apply).toBeLessThan(16);
    await clock.advance(1_800_000);
    edit(config, { data: { a: "2" } });
    await clock.advance(1000);
    expect([live(config).data.a, drifts.length]).toEqual(["1", 4]);
  });
});

describe("replicas", () => {
  const scaledObject = {
    apiVersion: "keda.sh/v1alpha1",
    kind: "ScaledObject",
    metadata: { name: "web", namespace: "shop" },
    spec: { scaleTargetRef: { name: "web" } },
  };

  it.each([
    ["an autoscaler in git", autoscaler("web", 1, 20), true],
    ["an autoscaler made by hand", autoscaler("web", 1, 20), false],
    ["a ScaledObject in git", scaledObject, true],
    ["a ScaledObject that was installed later", scaledObject, false],
  ])("are never written under %s", async (_, scaler, inGit) => {
    const { sync, edit, clock, live, cluster, drifts } = await sandboxRig();
    const rest = inGit ? [scaler] : [];
    if (inGit) cluster.serve(scaledObject);
    await sync([web, ...rest]);
    expect(live(web).spec.replicas).toBe(4);
    cluster.serve(scaledObject);
    if (!inGit) cluster.api.create(scaler);
    edit(web, { spec: { replicas: 12 } }, "autoscaler");
    await clock.advance(60_000);
    await sync([workload("web:2", { replicas: 2 }), ...rest]);
    expect([live(web).spec.replicas, imageOf(live(web)), drifts]).toEqual([12, "web:2", []]);
  });

  it("keep their value when the manifest drops them", async () => {
    const { sync, live } = await sandboxRig();
    await sync([web]);
    await sync([workload("web:1", { replicas: null })]);
    await sync([workload("web:2", { replicas: null })]);
    expect([live(web).spec.replicas, imageOf(live(web))]).toEqual([4, "web:2"]);
  });

  it("return to git's count when the autoscaler goes", async () => {
    const { sync, edit, clock, live } = await sandboxRig();
    await sync([web, autoscaler("web", 1, 20)]);
    edit(web, { spec: { replicas: 12 } }, "autoscaler");
    await sync([web]);
    await clock.advance(1000);
    expect(live(web).spec.replicas).toBe(4);
  });
});
