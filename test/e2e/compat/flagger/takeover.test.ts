import { mkdtempSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, it } from "vitest";
import { type KubeObject, refOf } from "../../../../src/base/object.ts";
import { canary, leftByFlagger } from "../../../compat/flagger/documents.ts";
import { definition } from "../../../contract/objects.ts";
import { testRemote } from "../../../git/remote.ts";
import { read } from "../../../source/repository.ts";
import { filesOf } from "../../../support/branch.ts";
import { autoscaler, configMap, secret, workload } from "../../../support/manifests.ts";
import { runBelay } from "../../harness/belay.ts";
import { startCluster, type TestCluster } from "../../harness/cluster.ts";
import { startLoad } from "../../harness/load.ts";
import { asFiles } from "../../release/shop.ts";
import { EVERY_CRD, installCrds } from "../../traffic/crds.ts";
import { startRouteProxy } from "../../traffic/route-proxy.ts";
import { CANARIES, repositoryOf, surroundingsOf } from "./manual.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 2, autoscaler: true });
  await real.api.create(definition("Canary", { group: "flagger.app", versions: ["v1beta1"], plural: "canaries" }));
  await installCrds(real, EVERY_CRD);
});
afterAll(() => real?.stop());

const document = canary(
  {
    provider: "gatewayapi:v1",
    service: { port: 80, targetPort: 8080, gatewayRefs: [{ name: "public" }] },
    autoscalerRef: { kind: "HorizontalPodAutoscaler", name: "web" },
  },
  { stepWeight: 50, maxWeight: 50 },
);
const web = (image: string, more = {}) =>
  workload(image, { replicas: null, configMaps: ["settings"], secrets: ["keys"], ...more });
const config = [configMap("settings", { MODE: "old" }), secret("keys", { KEY: "k" })];

/** Flagger serves web:v1, with a variable that git may no longer have. Requests go by its route and to both Services. */
async function underFlagger(declared: KubeObject, phase: string, finished: (close: () => unknown) => void) {
  const namespace = await real.namespace("shop");
  const placed = (object) => ({ ...object, metadata: { ...object.metadata, namespace } });
  const owner = await real.api.create(placed({ ...document, status: { phase } }));
  const written = [...config, autoscaler("web", 1, 6)];
  for (const object of [...written, { ...declared, spec: { ...declared.spec, replicas: 0 } }])
    await real.api.apply(placed(object), { fieldManager: "kustomize-controller" });
  for (const object of leftByFlagger(
    owner,
    placed(declared),
    web("web:v1", { replicas: 2, env: { OLD: "1" } }),
    config,
  ))
    await real.api.create(object, { fieldManager: "flagger" });
  const remote = testRemote(mkdtempSync(join(real.directory, "git-")));
  remote.push(asFiles([document, declared, ...written]));
  const gateway = await startRouteProxy(real, "gateway-api", namespace);
  const flags = ["--name", namespace, "--namespace", `belay-${namespace}`, "--default-namespace", namespace];
  const senders = [
    () => gateway.send({}),
    ...["web", "web-primary"].map((service) => () => real.proxy.send({ namespace, service })),
  ];
  const shop = {
    owner,
    senders,
    history: () => remote.git("log", "--all", "--format=%B"),
    start() {
      const belay = runBelay(real, remote.url, [...flags, "--lease-duration", "10s"]);
      finished(() => belay.kill());
      return belay;
    },
    get: (kind: string, name: string) =>
      real.api.get({ apiVersion: kind === "Deployment" ? "apps/v1" : "v1", kind, namespace, name }),
    names: async () =>
      (await real.kubectl(["get", "deploy,svc,cm,secret,hpa,httproute", "-n", namespace, "-o", "name"]))
        .split("\n")
        .filter((name) => /web|primary/.test(name))
        .sort(),
    load: () => senders.map((send) => startLoad(send, { rate: 10 })),
  };
  return shop;
}

const KEPT = [
  "deployment.apps/web",
  "horizontalpodautoscaler.autoscaling/web",
  "httproute.gateway.networking.k8s.io/web",
  "service/web",
  "service/web-primary",
];

describe.concurrent("a cluster in which Flagger is stopped", () => {
  const answering = async (shop) =>
    (await Promise.all(shop.senders.map((send) => send()))).every(({ status }) => status === 200);

  it("is taken over across a kill with no failed request, and outlives its Canary", async ({
    expect,
    onTestFinished,
  }) => {
    const shop = await underFlagger(web("web:v1", { env: { OLD: "1" } }), "Progressing", onTestFinished);
    await expect.poll(() => answering(shop)).toBe(true);
    const loads = shop.load();
    let belay = shop.start();
    await belay.until(() => belay.output.includes("Flagger is still acting on it"));
    expect((await shop.get("Deployment", "web")).spec.replicas).toBe(0);

    await real.api.patch(refOf(shop.owner), { status: { phase: "Succeeded" } });
    await belay.until(() => belay.output.includes("it is being taken over"));
    await belay.kill();
    await real.api.delete(refOf(shop.owner));
    belay = shop.start();
    await belay.until(async () => (await shop.get("Deployment", "web")).metadata.labels["belay/version"]);
    await expect
      .poll(() => real.kubelet.pods({ namespace: shop.owner.metadata.namespace, labels: { app: "web-primary" } }))
      .toEqual([]);
    for (const load of loads) await load.stop();
    expect(loads.flatMap(({ failures }) => failures)).toEqual([]);
    expect(loads.map((load) => Object.keys(load.byVersion()))).toEqual([["web:v1"], ["web:v1"], ["web:v1"]]);
    expect(await shop.names()).toEqual(KEPT);
    expect(shop.history()).not.toContain("Belay-Event: started");
  });

  it("releases the difference between git and the primary", async ({ expect, onTestFinished }) => {
    const shop = await underFlagger(web("web:v1"), "Succeeded", onTestFinished);
    await expect.poll(() => answering(shop)).toBe(true);
    const loads = shop.load();
    const belay = shop.start();
    const variables = async () => (await shop.get("Deployment", "web")).spec.template.spec.containers[0].env;
    await belay.until(() => shop.get("Deployment", "web-canary"));
    expect(await variables()).toEqual([{ name: "OLD", value: "1" }]);
    await belay.until(async () => !(await shop.get("Service", "web-canary")));
    for (const load of loads) await load.stop();
    expect([await variables(), loads.flatMap(({ failures }) => failures)]).toEqual([undefined, []]);
  });
});

it("generates only routes and Services that the upstream CRDs accept", async ({ expect }) => {
  const namespace = await real.namespace("routes");
  const headers = { request: { add: { a: "b" }, remove: ["c"] }, response: { set: { d: "e" } } };
  const routing = {
    ...{ port: 80, hosts: ["shop.example.com"], timeout: "5s", backendTimeout: "2s", headers, backends: ["db"] },
    ...{ gatewayRefs: [{ name: "public" }], mirror: [{ backendRef: { name: "audit", port: 80 } }] },
    match: [{ uri: { prefix: "/api" }, headers: { a: { regex: "b" } } }],
    rewrite: { uri: "/", type: "ReplacePrefixMatch" },
    retries: { attempts: 2, perTryTimeout: "1s", retryOn: "gateway-error" },
    corsPolicy: { allowOrigin: ["https://example.com"], allowMethods: ["GET"], maxAge: "24h" },
  };
  const everyField = ["istio", "gatewayapi:v1", "contour", "appmesh:v1beta2", "linkerd", "osm"].map((provider) => {
    const one = canary({ provider, service: routing });
    return filesOf([one, ...surroundingsOf(one)]);
  });
  const kinds = new Set<string>();
  for (const files of [
    ...everyField,
    ...CANARIES.map(repositoryOf).map(({ texts, objects }) => ({ ...texts, ...filesOf(objects) })),
  ]) {
    const generated = [...(await read(files)).objects.values()].filter(({ origin }) => origin?.via === "translation");
    for (const { object } of generated) {
      await real.api.apply({ ...object, metadata: { ...object.metadata, namespace } }, { dryRun: true });
      kinds.add(object.kind);
    }
  }
  expect([...kinds].sort().join(" ")).toBe(
    "DestinationRule HTTPProxy HTTPRoute MeshHTTPRoute RouteTable Service TraefikService TrafficSplit Upstream VirtualNode VirtualRouter VirtualService",
  );
});
