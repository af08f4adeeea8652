// A fault of one object or one kind stops nothing else, and its reason reaches the status branch.
import { describe, expect, it } from "vitest";
import { sleep } from "../../src/base/clock.ts";
import { ClusterError } from "../../src/cluster/port.ts";
import { STATUS_BRANCH } from "../support/branch.ts";
import { configMap, SCALED_OBJECT, service, workload } from "../support/manifests.ts";
import { scenario } from "../support/scenario.ts";

const WIDGET = { apiVersion: "example.com/v2", kind: "Widget" };
const widget = (size: number) => ({ ...WIDGET, metadata: { name: "w", namespace: "shop" }, spec: { size } });
const LONG_STAGE = { stages: [{ weight: 50, duration: "5m" }] };

const noConversion = () =>
  new ClusterError(500, "InternalError", "conversion webhook for example.com/v1, Kind=Widget failed: refused");
const noAdmission = () => new ClusterError(500, "InternalError", 'Internal error occurred: failed calling webhook "a"');

/** The text of every status file. */
const published = (shop): string => Object.values(shop.remote.files(shop.remote.tip(STATUS_BRANCH))).join("\n");
const refused = (shop): string[] => shop.leading.sync().failed.map(({ object }) => object);
const containerOf = (object) => object.spec.template.spec.containers[0];
const TWICE = ["1", "2"].map((value) => ({ name: "A", value }));

function withDuplicateVariable(image: string) {
  const object = workload(image);
  containerOf(object).env = TWICE;
  return object;
}

describe("a malformed workload", () => {
  it("is refused as a new version, with the server's reason, and the corrected one is released", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.commit({ put: [withDuplicateVariable("web:v2"), configMap("other", { a: "1" })] });
    await shop.settle(120_000);
    expect([shop.log(), shop.status().phase, shop.traffic()]).toEqual([["failed"], "quarantined", { "web:v1": 100 }]);
    expect(published(shop)).toContain("duplicate entries");
    expect(shop.live("ConfigMap", "other")).toBeDefined();
    await shop.commit({ put: [workload("web:v2")] });
    await shop.settle();
    expect(shop.traffic()).toEqual({ "web:v2": 100 });
  });

  it("does not stop the commit in which Belay adopts it", async () => {
    const shop = await scenario({ stages: [50] });
    shop.cluster.api.create(workload("api:v1"));
    await shop.commit({ put: [withDuplicateVariable("api:v2"), workload("web:v2")] });
    await shop.settle(600_000);
    expect([shop.traffic(), shop.pods("api")]).toEqual([{ "web:v2": 100 }, { "api:v1": 4 }]);
    expect(published(shop)).toContain("duplicate entries");
  });

  it("is deployed once it is corrected, if it was malformed from its first commit", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.commit({ put: [withDuplicateVariable("api:v1"), service("api")] });
    await shop.settle(120_000);
    expect(refused(shop)).toEqual(["shop/Deployment/api"]);
    await shop.commit({ put: [workload("api:v1")] });
    await shop.settle();
    expect([shop.pods("api"), refused(shop), shop.status("api").phase]).toEqual([{ "api:v1": 4 }, [], "stable"]);
  });

  it("is deployed once its config is corrected, if that was malformed from its first commit", async () => {
    const shop = await scenario({ stages: [50] });
    const api = workload("api:v1", { configMaps: ["api"] });
    await shop.commit({ put: [api, service("api"), { ...configMap("api", {}), data: { port: 80 } }] });
    await shop.advance("30s");
    expect(refused(shop)).toEqual(["shop/ConfigMap/api"]);
    await shop.commit({ put: [configMap("api", { port: "80" })] });
    await shop.settle();
    expect([shop.pods("api"), refused(shop), shop.status("api").phase]).toEqual([{ "api:v1": 4 }, [], "stable"]);
  });

  it("is reported when the edit arrives in mid-release, and the release goes on", async () => {
    const shop = await scenario(LONG_STAGE);
    await shop.push("web:v2");
    await shop.untilStage(0);
    const misspelt = workload("web:v2", { spec: { replcas: 5 } });
    await shop.commit({ put: [misspelt, configMap("other", { a: "1" })] });
    await shop.advance("5s");
    expect(shop.live("ConfigMap", "other")).toBeDefined();
    expect(published(shop)).toContain(".spec.replcas");
    await shop.settle();
    expect([shop.traffic(), refused(shop)]).toEqual([{ "web:v2": 100 }, ["shop/Deployment/web"]]);
  });

  it.each([
    ["env as a map", (object) => Object.assign(containerOf(object), { env: { A: "1" } })],
    ["envFrom as a string", (object) => Object.assign(containerOf(object), { envFrom: "web" })],
    ["an empty volume", (object) => Object.assign(object.spec.template.spec, { volumes: [null] })],
    ["containers as a map", (object) => Object.assign(object.spec.template.spec, { containers: containerOf(object) })],
    ["an empty container", (object) => object.spec.template.spec.containers.push(null)],
    ["ports as a number", (object) => Object.assign(containerOf(object), { ports: 8080 })],
    ["an image that is a number", (object) => Object.assign(containerOf(object), { image: 2 })],
    ["no template", (object) => Object.assign(object.spec, { template: null })],
    ["no spec", (object) => Object.assign(object, { spec: null })],
  ])("with %s stops no other object", async (_, spoil) => {
    const shop = await scenario({ stages: [50] });
    const web = workload("web:v2");
    spoil(web);
    await shop.commit({ put: [web, configMap("other", { a: "1" })] });
    await shop.advance("20s");
    expect([shop.live("ConfigMap", "other")?.data, shop.traffic()]).toEqual([{ a: "1" }, { "web:v1": 100 }]);
    expect(published(shop)).toContain("quarantined");
  });
});

describe("a workload that cannot be adopted", () => {
  it.each([
    ["its admission webhook is down", "apply", noAdmission],
    ["Belay may not read it", "get", () => new ClusterError(403, "Forbidden", "it is forbidden")],
    ["the server keeps failing on it", "get", () => new ClusterError(500, "InternalError", "it cannot be decoded")],
  ])("because %s is held, reported and released later", async (_, failing, error) => {
    const shop = await scenario({ stages: [50] });
    shop.cluster.api.create(workload("api:v1"));
    shop.cluster.intercept = ({ verb, ref }) => {
      if (verb === failing && ref.kind === "Deployment" && ref.name === "api") throw error();
    };
    await shop.commit({ put: [workload("api:v2"), service("api"), workload("web:v2")] });
    await shop.until(() => shop.log().includes("promoted"), 300_000);
    expect([shop.pods("api"), refused(shop)]).toEqual([{ "api:v1": 4 }, ["shop/Deployment/api"]]);
    expect(published(shop).replace(/\s+/g, " ")).toContain(error().message.slice(0, 15));

    await shop.settle();
    const [writes, tip] = [shop.cluster.writes.length, shop.remote.tip(STATUS_BRANCH)];
    await shop.advance("5m");
    expect([shop.cluster.writes.length, shop.remote.tip(STATUS_BRANCH)]).toEqual([writes, tip]);

    shop.cluster.intercept = undefined;
    await shop.until(() => shop.log("api").includes("promoted"), 300_000);
    expect([shop.log("api"), refused(shop)]).toEqual([["started", "stage", "promoted"], []]);
  });
});

it("an edit whose admission webhook is down in mid-release stops no other object", async () => {
  const shop = await scenario(LONG_STAGE);
  await shop.push("web:v2");
  await shop.untilStage(0);
  shop.cluster.intercept = ({ object }) => {
    if (object?.metadata.labels?.team) throw noAdmission();
  };
  const labelled = service("web");
  labelled.metadata.labels = { team: "a" };
  await shop.commit({ put: [labelled, configMap("other", { a: "1" })] });
  await shop.advance("5s");
  expect([shop.live("ConfigMap", "other")?.data, refused(shop)]).toEqual([{ a: "1" }, ["shop/Service/web"]]);
});

describe("a custom kind whose conversion webhook hangs", () => {
  function hang(shop, kind: string) {
    shop.cluster.intercept = async ({ verb, ref }) => {
      if (ref.kind !== kind || verb === "describe") return;
      await sleep(shop.clock, 30_000);
      throw noConversion();
    };
  }

  it.each([
    ["after a restart", true],
    ["while it is watched", false],
  ])("delays no other kind %s, is reported, and recovers", async (_, restarts) => {
    const shop = await scenario({ stages: [50] });
    shop.cluster.serve(WIDGET);
    await shop.commit({ put: [widget(1)] });
    await shop.settle();
    hang(shop, "Widget");
    if (restarts) await shop.restartController();
    await shop.commit({ put: [widget(2), configMap("other", { a: "1" }), workload("web:v2")] });
    await shop.advance("8s");
    expect([shop.live("ConfigMap", "other")?.data, shop.log()[0]]).toEqual([{ a: "1" }, "started"]);
    expect(published(shop)).toContain("slow to answer");
    await shop.advance("35s");
    expect(published(shop)).toContain("conversion webhook");
    await shop.commit({ put: [configMap("other", { a: "2" })] });
    await shop.advance("1s");
    expect([shop.live("ConfigMap", "other").data, refused(shop)]).toEqual([{ a: "2" }, ["shop/Widget/w"]]);

    shop.cluster.intercept = undefined;
    await shop.advance("2m");
    expect([shop.live("Widget", "w").spec, refused(shop)]).toEqual([{ size: 2 }, []]);
  });

  it("does not stop workloads if it is KEDA's", async () => {
    const shop = await scenario({ policy: null });
    shop.cluster.serve(SCALED_OBJECT);
    hang(shop, "ScaledObject");
    await shop.restartController();
    await shop.push("web:v2");
    await shop.advance("8s");
    expect(containerOf(shop.live("Deployment", "web")).image).toBe("web:v2");
  });
});
