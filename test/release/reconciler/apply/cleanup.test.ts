// What a release leaves in the cluster when it ends, or when its record is lost.
import { describe, expect, it } from "vitest";
import { refOf } from "../../../../src/base/object.ts";
import { belayDocument, configMap, httpRoute } from "../../../support/manifests.ts";
import { scenario } from "../../../support/scenario.ts";

const ROUTED = { traffic: { router: "gateway-api" }, skipAnalysis: "on-request" };

describe("when the records are lost", () => {
  const routed = () => scenario({ stages: [50], policy: ROUTED, objects: [httpRoute("web")] });

  it("a canary that a route still names is kept while git lacks its workload, and cleared once that is back", async () => {
    const shop = await routed();
    await shop.push("web:v2");
    await shop.untilStage(0);
    const files = shop.remote.files();
    shop.killController();
    shop.remote.push(Object.fromEntries(Object.keys(files).map((file) => [file, null])));
    await shop.loseRecords();
    await shop.settle();
    await shop.advance("2m");
    expect(shop.traffic()).toEqual({ "web:v1": 50, "web:v2": 50 });
    expect(shop.transcript.join("\n")).toContain("shop/Deployment/web is in mid-release with no record");

    await shop.commit({ files });
    await shop.commit({ remove: [belayDocument("RolloutPolicy", "shop", {})] });
    await shop.settle();
    expect([shop.leftovers(), shop.traffic()]).toEqual([[], { "web:v2": 100 }]);
  });

  it("such a canary is deleted when its workload is deleted by hand", async () => {
    const shop = await routed();
    await shop.push("web:v2");
    await shop.untilStage(0);
    shop.killController();
    shop.remote.push(Object.fromEntries(Object.keys(shop.remote.files()).map((file) => [file, null])));
    await shop.loseRecords();
    await shop.advance("1m");
    shop.cluster.api.delete(refOf(shop.live("Deployment", "web")));
    await shop.advance("1m");
    expect(shop.leftovers()).toEqual([]);
  });

  it("a batch's copy of config is not taken for stable's own, where git knows no stable", async () => {
    const web = { image: "web:v1-graceful", configMaps: ["env"] };
    const objects = [configMap("env", { MARK: "old" })];
    const shop = await scenario({ stages: [50], policy: { strategy: "rolling" }, web, objects });
    await shop.commit({ put: [configMap("env", { MARK: "new" })] });
    await shop.untilStage(0);
    shop.killController();
    shop.remote.push({ ".belay/default/workloads/shop/deployment-web.yaml": null }, { branch: "belay/default" });
    await shop.loseRecords();
    await shop.until(() => shop.log().includes("superseded"));
    const [{ envFrom }] = shop.live("Deployment", "web").spec.template.spec.containers;
    expect(shop.live("ConfigMap", envFrom[0].configMapRef.name)).toBeDefined();
    expect(shop.live("ConfigMap", "env").data).toEqual({ MARK: "old" });
    await shop.settle();
    expect([shop.log().at(-1), shop.live("ConfigMap", "env").data]).toEqual(["promoted", { MARK: "new" }]);
  });

  it("a handover that skipped the stages is not routed to a Service that it never made", async () => {
    const shop = await routed();
    await shop.push("web:v2", undefined, "Hurry\n\nBelay-Strategy: rollout shop/web");
    await shop.until(() => shop.live("Deployment", "web").metadata.annotations?.["belay/release"] === "new");
    shop.remote.down = true;
    shop.killController();
    await shop.advance("20s");
    shop.remote.down = false;
    // A slow API server leaves each desired state in place for long enough to drop requests.
    shop.cluster.intercept = () => new Promise((resolve) => shop.clock.after(100, resolve));
    await shop.loseRecords();
    await shop.settle();
    expect([shop.dropped(), shop.leftovers(), shop.traffic()]).toEqual([0, [], { "web:v2": 100 }]);
  });
});

describe("a hook's Jobs", () => {
  const job = (type: string, image = "test:v1") => ({
    name: type,
    type,
    job: { template: { spec: { containers: [{ name: "test", image }] } } },
  });

  it("are not deleted under the checks of a probation, and are deleted when it ends", async () => {
    const hooks = [job("rollout", "test:v1-start4000"), job("post-rollout", "test:v1-start9000")];
    const policy = { hooks, probation: "1m", analysis: { interval: "1s", failureLimit: 1 } };
    const shop = await scenario({ stages: [50], policy, realHooks: true });
    await shop.push("web:v2");
    await shop.settle();
    expect(shop.log()).toEqual(["started", "stage", "promoted", "probation-passed"]);
    expect(shop.leftovers()).toEqual([]);
  });

  it("are deleted though the API server fails just as the release ends", async () => {
    const shop = await scenario({ stages: [50], policy: { hooks: [job("pre-rollout")] }, realHooks: true });
    let failures = 0;
    shop.cluster.intercept = ({ verb, ref }) => {
      if (verb === "delete" && ref.kind === "Job" && failures++ === 0) throw new Error("connection reset");
    };
    await shop.push("web:v2");
    await shop.settle();
    expect([failures, shop.leftovers()]).toEqual([2, []]);
  });
});

it("a finalizer that holds the canary is named in the status and the log", async () => {
  const shop = await scenario({ stages: [50] });
  await shop.push("web:v2");
  await shop.untilStage(0);
  const canary = refOf(shop.live("Deployment", "web-canary"));
  shop.cluster.api.patch(canary, { metadata: { finalizers: ["example.com/backup"] } });
  await shop.settle();
  expect(shop.status().message).toBe(
    "Waiting: Deployment web-canary cannot go while it has the finalizer example.com/backup.",
  );
  shop.cluster.api.patch(canary, { metadata: { finalizers: null } });
  await shop.settle();
  expect(shop.log()).toEqual(["started", "stage", "waiting", "promoted"]);
});

it("a release whose workload the API server rejects ends at once, though its Service is rejected too", async () => {
  const shop = await scenario({ stages: [50] });
  shop.cluster.api.delete({ apiVersion: "v1", kind: "Namespace", name: "shop" });
  await shop.commit({ remove: [{ kind: "Namespace", metadata: { name: "shop" } }] });
  await shop.push("web:v2");
  await shop.advance("5s");
  expect([shop.log(), shop.status().phase]).toEqual([["failed"], "quarantined"]);
});
