// Releases in a commit that orders its objects with waves.
import { describe, expect, it } from "vitest";
import { ClusterError } from "../../../src/cluster/port.ts";
import { configMap, secret, service, workload } from "../../support/manifests.ts";
import { scenario } from "../../support/scenario.ts";

const inWave = (wave: number, object) => ({
  ...object,
  metadata: { ...object.metadata, annotations: { ...object.metadata.annotations, "belay/wave": String(wave) } },
});

function migration(image: string, envFrom?: object[]) {
  const spec = { restartPolicy: "Never", containers: [{ name: "migrate", image, ...(envFrom && { envFrom }) }] };
  const metadata = { name: "migrate", namespace: "shop", annotations: { "belay/replace": "true" } };
  return inWave(-1, { apiVersion: "batch/v1", kind: "Job", metadata, spec: { backoffLimit: 0, template: { spec } } });
}

const jobOutcome = (shop) => shop.live("Job", "migrate")?.status?.conditions?.[0].type;

describe("a release", () => {
  it("does not start while its migration runs or after it fails, and starts once that is fixed", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.commit({ put: [migration("migrate:v2-start60000-crash"), workload("web:v2")] });
    await shop.settle();
    expect(shop.status().message).toBe("Waiting: shop/Job/migrate in wave -1 has failed.");
    expect(shop.entries().at(-1).message).toContain("shop/Job/migrate in wave -1 has failed");
    await shop.restartController();
    await shop.advance("20m");
    expect([Object.keys(shop.served()), shop.leftovers(), shop.reverts()]).toEqual([["web:v1"], [], []]);
    await shop.commit({ put: [migration("migrate:v3")] });
    await shop.settle();
    expect(shop.traffic()).toEqual({ "web:v2": 100 });
  });

  it("does not take the previous commit's completed Job for its own", async () => {
    const shop = await scenario({ stages: [50], objects: [migration("migrate:v1")] });
    const database = inWave(-2, workload("db:v1-start60000", { replicas: 1 }));
    await shop.commit({ put: [database, migration("migrate:v2-crash"), workload("web:v2")] });
    await shop.settle();
    expect([jobOutcome(shop), shop.log().includes("started")]).toEqual(["Failed", false]);
  });

  it("is not promoted once a Job that was added in mid-release has failed, even if git is then down", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.push("web:v2");
    await shop.untilStage(0);
    await shop.commit({ put: [migration("migrate:v2-crash")] });
    await shop.advance("2m");
    shop.remote.down = true;
    await shop.restartController();
    await shop.advance("5m");
    expect(shop.status()).toMatchObject({ phase: "waiting", release: { waitingFor: { gate: "wave" } } });
  });

  it("skips the wait on belay promote, and a rollback never waits", async () => {
    const shop = await scenario({ stages: [50] });
    await shop.commit({ put: [migration("migrate:v2-crash"), workload("web:v2")] });
    await shop.settle();
    await shop.command("promote");
    await shop.settle();
    expect(shop.traffic()).toEqual({ "web:v2": 100 });
    await shop.command("rollback");
    await shop.settle();
    expect(shop.traffic()).toEqual({ "web:v1": 100 });
  });

  it("follows the release of a lower wave", async () => {
    const objects = [inWave(-1, workload("api:v1")), service("api")];
    const shop = await scenario({ stages: [50], objects });
    await shop.commit({ put: [inWave(-1, workload("api:v2")), workload("web:v2")] });
    await shop.untilStage(0, "api");
    expect(shop.status().message).toBe("Waiting: shop/Deployment/api in wave -1 is released first.");
    await shop.untilStage(0);
    expect(shop.traffic("api")).toEqual({ "api:v2": 100 });
  });

  it.each(["canary", "rolling"])("of a %s group that spans waves does not deadlock", async (strategy) => {
    const at = (version: string) => [
      inWave(-2, workload(`api:${version}`, { configMaps: ["shared"] })),
      inWave(-1, workload(`cart:${version}`)),
      workload(`web:${version}`, { configMaps: ["shared"] }),
      inWave(-3, configMap("shared", { VERSION: version })),
    ];
    const objects = [...at("v1"), service("api"), service("cart")];
    const shop = await scenario({ stages: [25, 50], policy: { strategy }, objects });
    await shop.commit({ put: at("v2") });
    await shop.settle();
    expect(["api", "cart", "web"].map((name) => shop.log(name).at(-1))).toEqual(["promoted", "promoted", "promoted"]);
  });
});

describe.each([
  ["ConfigMap", configMap, "configMapRef", "configMaps"],
  ["Secret", secret, "secretRef", "secrets"],
])("a Job that reads a %s which a release holds back", (kind, make, ref, option) => {
  // The Job's image fails on the old content, and the workload's image takes no notice of it.
  const config = (crash: boolean) => inWave(-2, make("app", { CRASH: String(crash) }));
  const job = (image = "migrate:v2") => migration(image, [{ [ref]: { name: "app" } }]);
  const copyOf = (shop) => shop.live("Job", "migrate").spec.template.spec.containers[0].envFrom[0][ref].name;

  function shopOnOldContent() {
    return scenario({ stages: [50], web: { [option]: ["app"], env: { CRASH: "false" } }, objects: [config(true)] });
  }

  it("gets its commit's content, runs once, and takes its copy with it", async () => {
    const shop = await shopOnOldContent();
    const before = shop.live(kind, "app").data;
    await shop.commit({ put: [config(false), job()] });
    await shop.untilStage(0);
    expect([jobOutcome(shop), shop.live(kind, "app").data]).toEqual(["Complete", before]);
    const [{ uid }, copy] = [shop.live("Job", "migrate").metadata, copyOf(shop)];
    await shop.settle();
    await shop.restartController();
    await shop.edit("Job", "migrate", ({ metadata }) => Object.assign(metadata, { labels: { team: "x" } }));
    await shop.settle();
    expect(shop.live("Job", "migrate").metadata).toMatchObject({ uid, labels: { team: "x" } });
    expect(shop.live(kind, copy).data).toEqual(shop.live(kind, "app").data);
    await shop.commit({ put: [job("migrate:v3")] });
    await shop.settle();
    expect([jobOutcome(shop), copyOf(shop), shop.live(kind, copy)]).toEqual(["Complete", "app", undefined]);
  });

  it("gets its copy though Belay is killed between the two writes", async () => {
    const shop = await shopOnOldContent();
    shop.cluster.intercept = ({ verb, dryRun, object }) => {
      if (verb === "apply" && !dryRun && object.metadata.name.startsWith("app-belay-"))
        throw new ClusterError(503, "ServiceUnavailable", "try again");
    };
    await shop.commit({ put: [config(false), job()] });
    await shop.until(() => shop.live("Job", "migrate"));
    shop.cluster.intercept = undefined;
    await shop.restartController();
    await shop.settle();
    expect([jobOutcome(shop), shop.log().at(-1)]).toEqual(["Complete", "promoted"]);
  });

  it("keeps its commit's content when a promotion that had brought that content is rolled back", async () => {
    const shop = await shopOnOldContent();
    const before = shop.live(kind, "app").data;
    await shop.commit({ put: [config(false)] });
    await shop.untilStage(0);
    await shop.until(() => JSON.stringify(shop.live(kind, "app").data) !== JSON.stringify(before));
    const promoted = shop.live(kind, "app").data;
    await shop.commit({ put: [job()] });
    await shop.until(() => shop.live("Job", "migrate"));
    await shop.command("abort");
    await shop.settle();
    expect([shop.live(kind, "app").data, shop.live(kind, copyOf(shop)).data]).toEqual([before, promoted]);
  });

  it("is not run again if it has completed before", async () => {
    const shop = await scenario({ stages: [50], web: { [option]: ["app"] }, objects: [config(false), job()] });
    const { uid } = shop.live("Job", "migrate").metadata;
    const labelled = { ...job(), metadata: { ...job().metadata, labels: { team: "x" } } };
    await shop.commit({ put: [inWave(-2, make("app", { A: "2" })), labelled] });
    await shop.settle();
    expect(shop.live("Job", "migrate").metadata).toMatchObject({ uid, labels: { team: "x" } });
    expect(shop.log().at(-1)).toBe("promoted");
  });
});

it("a release starts when a commit removes the object that it waits for", async () => {
  const shop = await scenario({ stages: [50], web: { annotations: { "belay/wave": "1" } } });
  const malformed = { ...configMap("extra", {}), dataa: {} };
  await shop.commit({ put: [malformed] });
  await shop.push("web:v2");
  await shop.untilPhase("waiting");
  await shop.advance("5s");
  await shop.commit({ remove: [malformed] });
  await shop.until(() => shop.log().includes("started"), 10_000);
});
