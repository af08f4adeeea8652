// How config is stored: at any size that Kubernetes accepts, when shared, and when a record cannot be read.
import { randomBytes } from "node:crypto";
import { gunzipSync, gzipSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import { refOf } from "../../../../src/base/object.ts";
import { resolveSettings } from "../../../../src/controller/settings.ts";
import { uninstall } from "../../../../src/controller/uninstall.ts";
import { portsOf } from "../../../controller/shop.ts";
import { configMap, secret, service, workload } from "../../../support/manifests.ts";
import { type Scenario, scenario } from "../../../support/scenario.ts";

const MIB = 1024 * 1024;
const randomText = (length: number) => randomBytes(length).toString("base64").slice(0, length);
const stored = (shop: Scenario, type: string) =>
  shop.cluster.store.list({ apiVersion: "v1", kind: "Secret", labels: `belay/shelf=${type}` });
const recordOf = (shop: Scenario, name: string) =>
  stored(shop, "workload").find(({ metadata }) => metadata.annotations["belay/record"].endsWith(`/${name}`));

describe("config that does not compress", () => {
  it("goes through five releases and a rollback as a 600 KB ConfigMap", async () => {
    const versions = Array.from({ length: 6 }, () => randomText(600_000));
    const shop = await scenario({
      stages: [50],
      web: { configMaps: ["big"] },
      objects: [configMap("big", { blob: versions[0] })],
    });
    for (const blob of versions.slice(1)) {
      await shop.commit({ put: [configMap("big", { blob })] });
      await shop.settle();
    }
    const liveVersion = () => versions.indexOf(shop.live("ConfigMap", "big").data.blob);
    expect([shop.log().filter((event) => event === "promoted").length, liveVersion()]).toEqual([5, 5]);
    // Stable and the two versions before it are kept, each once.
    expect(stored(shop, "content")).toHaveLength(3);

    await shop.restartController();
    await shop.command("rollback");
    await shop.settle();
    expect([shop.log().at(-1), liveVersion()]).toEqual(["rolled-back", 4]);
    expect(versions.indexOf(shop.declared("ConfigMap", "big").data.blob)).toBe(4);
    expect([shop.leftovers(), shop.dropped()]).toEqual([[], 0]);
  });

  it("is released as two objects of a full MiB and a huge template, across a restart", async () => {
    const full = () => ({ blob: randomBytes(MIB).toString("base64") });
    const version = () => {
      const web = workload("web:v1", { configMaps: ["big"], secrets: ["big"] });
      web.spec.template.spec.containers[0].args = [randomText(1_000_000)];
      return [
        web,
        { ...configMap("big", {}), binaryData: full() },
        { ...secret("big", {}), stringData: undefined, data: full() },
      ];
    };
    const shop = await scenario({ stages: [50], objects: version() });
    const next = version();
    await shop.commit({ put: next });
    await shop.untilStage(0);
    await shop.restartController();
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "promoted"]);
    expect(shop.live("Secret", "big").data.blob === next[2].data.blob).toBe(true);
  });
});

it("stores shared config once, and deletes it with the last record that uses it", async () => {
  const member = (image: string) => workload(image, { configMaps: ["shared"] });
  const shop = await scenario({ objects: [member("web:v1"), member("api:v1"), configMap("shared", { MARK: "a" })] });
  expect(stored(shop, "content")).toHaveLength(1);
  await shop.commit({ remove: [member("api:v1")] });
  await shop.settle();
  expect([stored(shop, "workload").length, stored(shop, "content").length]).toEqual([1, 1]);
  await shop.commit({ remove: [member("web:v1")] });
  await shop.settle();
  expect([stored(shop, "workload"), stored(shop, "content")]).toEqual([[], []]);
});

it("uninstalling deletes the stored config", async () => {
  const shop = await scenario({ web: { configMaps: ["web"] }, objects: [configMap("web", { MARK: "a" })] });
  await shop.clock.run(shop.process.stop());
  expect(stored(shop, "content")).toHaveLength(1);
  const limits = { timeoutMs: 60_000, signal: new AbortController().signal };
  await shop.clock.run(uninstall(portsOf(shop), resolveSettings({}), limits));
  expect(shop.cluster.store.all("belay-system").filter(({ kind }) => kind === "Secret")).toEqual([]);
});

describe.each([
  [
    "its stored config is missing",
    /is incomplete: its content in Secret \S+ is missing/,
    (shop: Scenario) => {
      for (const chunk of stored(shop, "content")) shop.cluster.api.delete(refOf(chunk));
    },
  ],
  [
    "its record does not fit the schema",
    /is invalid: .*stable/,
    (shop: Scenario) => {
      const record = recordOf(shop, "web");
      const json = JSON.parse(gunzipSync(Buffer.from(record.data.record, "base64")).toString());
      json.value.record.stable.promotedMs = "hunter2";
      shop.cluster.api.patch(refOf(record), { data: { record: gzipSync(JSON.stringify(json)).toString("base64") } });
    },
  ],
  [
    "its record is damaged",
    /is damaged/,
    (shop: Scenario) => {
      shop.cluster.api.patch(refOf(recordOf(shop, "web")), { data: { record: btoa("hunter2") } });
    },
  ],
])("a workload in mid-release, when %s,", (_, reason, damage) => {
  it("is left as it is while others are released, until the record is deleted", async () => {
    const objects = [configMap("old", { MARK: "old" }), workload("api:v1"), service("api")];
    const shop = await scenario({ stages: [50], web: { configMaps: ["old"] }, objects });
    const next = [workload("web:v2", { configMaps: ["new"] }), configMap("new", { MARK: "new" })];
    await shop.commit({ put: next, remove: [objects[0]] });
    await shop.untilStage(0);
    shop.killController();
    damage(shop);
    const writesBefore = shop.cluster.writes.length;
    await shop.restartController();
    await shop.push("api:v2");
    await shop.settle();
    await shop.command("abort");
    await shop.settle();

    expect(shop.status().message).toMatch(reason);
    expect(shop.entries().at(-1).message).toMatch(reason);
    expect(JSON.stringify([shop.status(), shop.logged])).not.toContain("hunter2");
    expect(
      shop.cluster.writes
        .slice(writesBefore)
        .filter((write) => / shop\/\w+\/(web|old|new)/.test(write) && !/Event/.test(write)),
    ).toEqual([]);
    expect([shop.traffic(), shop.pods("api")]).toEqual([{ "web:v1": 50, "web:v2": 50 }, { "api:v2": 4 }]);

    shop.cluster.api.delete(refOf(recordOf(shop, "web")));
    await shop.restartController();
    await shop.settle();
    expect([shop.pods(), shop.leftovers(), shop.dropped()]).toEqual([{ "web:v2": 4 }, [], 0]);
  });
});
