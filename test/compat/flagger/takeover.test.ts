import { expect, it, onTestFinished } from "vitest";
import { type KubeObject, refOf } from "../../../src/base/object.ts";
import { ClusterError } from "../../../src/cluster/port.ts";
import { VirtualClock } from "../../../src/sandbox/clock.ts";
import { SandboxCluster } from "../../../src/sandbox/cluster.ts";
import { read } from "../../source/repository.ts";
import { filesOf } from "../../support/branch.ts";
import { autoscaler, configMap, SHOP, secret, workload } from "../../support/manifests.ts";
import { Scenario } from "../../support/scenario.ts";
import { canary, leftByFlagger } from "./documents.ts";

const document = canary(
  {
    provider: "gatewayapi:v1",
    service: { port: 80, targetPort: 8080, gatewayRefs: [{ name: "public" }] },
    autoscalerRef: { kind: "HorizontalPodAutoscaler", name: "web" },
  },
  { metrics: [{ name: "request-success-rate", threshold: 99 }] },
);
const web = (image: string, more = {}) =>
  workload(image, { replicas: null, configMaps: ["settings"], secrets: ["keys"], ...more });
const config = (mode = "old") => [configMap("settings", { MODE: mode }), secret("keys", { KEY: "k" })];
const FLAGGER = { ...workload("flagger:v1", { replicas: 1 }) };

/** Flagger serves web:v1 from three pods. Git and the target, which is scaled to zero, hold `declared`. */
async function underFlagger({
  declared = web("web:v1"),
  served = {},
  mode = "old",
  phase = "Succeeded",
  running = false,
} = {}) {
  const shop = new Scenario({ sandbox: { requestsPerSecond: 20 } });
  onTestFinished(() => shop.close());
  const { cluster } = shop;
  const make = (object: KubeObject, fieldManager = "flagger") => cluster.create(object, { fieldManager });
  cluster.serve(document, { namespaced: true });
  await make(SHOP);
  const owner = await make({ ...document, metadata: { ...document.metadata, finalizers: ["finalizer.flagger.app"] } });
  cluster.setStatus(refOf(owner), { phase });
  const written = [...config(mode), autoscaler("web", 1, 6)];
  for (const object of [...written, { ...declared, spec: { ...declared.spec, replicas: 0 } }])
    await cluster.apply(object, { fieldManager: "kustomize-controller" });
  const left = leftByFlagger(owner, declared, web("web:v1", { replicas: 3, ...served }), config());
  for (const object of left.filter(({ kind }) => kind !== "Service" && kind !== "HTTPRoute")) await make(object);
  if (running) await make(FLAGGER);
  await shop.advance("10s");
  for (const object of left.filter(({ kind }) => kind === "Service" || kind === "HTTPRoute")) await make(object);
  await shop.advance("2s");
  shop.remote.push(filesOf([SHOP, document, declared, ...written]));
  const primaries = () =>
    cluster.store
      .all("shop")
      .filter(({ kind, metadata }) => /-(primary|canary)$/.test(metadata.name) && kind !== "Endpoints")
      .map(({ kind, metadata }) => `${kind}/${metadata.name}`);
  return Object.assign(shop, { failures: () => shop.sandbox.traffic.drops(), primaries, owner });
}

it("moves traffic to the target at full size, deletes Flagger's objects, and starts no release", async () => {
  const shop = await underFlagger();
  shop.startController();
  await shop.until(() => shop.live("Service", "web").spec.selector.app === "web");
  expect(shop.pods()).toEqual({ "web:v1": 3 });
  await shop.settle();
  expect([shop.primaries(), shop.failures(), shop.log()]).toEqual([["Service/web-primary"], [], []]);
  expect(shop.live("HorizontalPodAutoscaler", "web").spec).toMatchObject({ minReplicas: 1, maxReplicas: 6 });
  expect(shop.live("HTTPRoute", "web").spec.rules[0].backendRefs).toEqual([{ name: "web", port: 80 }]);
  const { metadata, spec } = shop.live("Canary", "web");
  expect([metadata.finalizers, spec.suspend]).toEqual([undefined, true]);

  const writes = shop.cluster.writes.length;
  await shop.restartController();
  await shop.settle();
  expect(shop.cluster.writes.slice(writes)).toEqual([]);
  await shop.cluster.delete(refOf(shop.owner));
  await shop.push("web:v2");
  await shop.settle();
  expect([shop.traffic(), shop.traffic("web-primary"), shop.failures()]).toEqual([
    { "web:v2": 100 },
    { "web:v2": 100 },
    [],
  ]);
});

it.each([
  ["image", { declared: web("web:v2") }],
  ["config", { mode: "new" }],
  ["variable, removed", { served: { env: { OLD: "1" } } }],
  ["variable, added", { declared: web("web:v1", { env: { NEW: "1" } }) }],
])("releases a difference between git and the primary: %s", async (_, options) => {
  const shop = await underFlagger(options);
  shop.startController();
  await shop.untilStage(0);
  const { image, env } = shop.live("Deployment", "web").spec.template.spec.containers[0];
  expect([image, env?.some(({ name }) => name === "NEW") ?? false, shop.live("ConfigMap", "settings").data]).toEqual([
    "web:v1",
    false,
    { MODE: "old" },
  ]);
  await shop.settle();
  expect([shop.log(), shop.failures()]).toEqual([["started", "stage", "stage", "promoted"], []]);
  expect(shop.live("Deployment", "web").spec.template.spec.containers[0].env).toEqual(
    shop.declared("Deployment", "web").spec.template.spec.containers[0].env,
  );
});

it("never promotes the version that Flagger rolled back", async () => {
  const shop = await underFlagger({ declared: web("web:v2-errors30"), phase: "Failed" });
  shop.startController();
  await shop.settle();
  expect([shop.traffic(), shop.log().at(-1)]).toEqual([{ "web:v1": 100 }, "rolled-back"]);
});

it.each([
  [{ running: true }, "shop/Deployment/flagger is running", (shop) => shop.cluster.delete(refOf(FLAGGER))],
  [
    { running: true },
    "shop/Deployment/flagger is running",
    (shop) => shop.cluster.patch(refOf(document), { spec: { suspend: true } }),
  ],
  [
    { phase: "Progressing" },
    "its Canary is Progressing",
    (shop) => shop.cluster.setStatus(refOf(document), { phase: "Failed" }),
  ],
])("writes nothing to the workload while Flagger is active: %j", async (options, reason, stop) => {
  const shop = await underFlagger({ declared: web("web:v2"), mode: "new", ...options });
  const writes = shop.cluster.writes.length;
  shop.startController();
  await shop.settle();
  expect(shop.leading.sync().failed).toEqual([
    { object: "shop/Deployment/web", reason: expect.stringContaining(reason) },
  ]);
  expect(
    shop.cluster.writes.slice(writes).filter((write) => write.includes(" shop/") && !write.includes("/Event/")),
  ).toEqual([]);
  await stop(shop);
  await shop.untilStage(0);
  expect([shop.leading.sync().failed, shop.failures()]).toEqual([[], []]);
});

it("leaves the primary serving while the target's pods cannot start", async () => {
  const shop = await underFlagger();
  const cure = shop.sandbox.overrideBehaviour((pod) => pod.metadata.labels.app === "web", { neverReady: true });
  shop.startController();
  await shop.advance("1m");
  expect(shop.live("Service", "web").spec.selector).toEqual({ app: "web-primary" });
  expect(shop.leading.sync().progressing).toContainEqual({
    object: "shop/Deployment/web",
    reason: expect.stringContaining("being taken over"),
  });
  cure();
  await shop.settle();
  expect([shop.primaries(), shop.failures()]).toEqual([["Service/web-primary"], []]);
});

it("syncs the rest while the API server fails one workload's writes", async () => {
  const shop = await underFlagger();
  shop.cluster.intercept = ({ verb, ref }) => {
    if (verb === "update" && ref.name === "web") throw new ClusterError(500, "InternalError", "a webhook is down");
  };
  shop.remote.push(filesOf([configMap("other", {})]));
  shop.startController();
  await shop.until(() => shop.live("ConfigMap", "other"));
  expect(shop.live("Deployment", "web").spec.replicas).toBe(0);
  shop.cluster.intercept = undefined;
  await shop.settle();
  expect([shop.primaries(), shop.failures()]).toEqual([["Service/web-primary"], []]);
});

it("takes over a DaemonSet that Flagger has scaled to zero", async () => {
  const shop = new Scenario({});
  onTestFinished(() => shop.close());
  const agent = workload("web:v1", { kind: "DaemonSet" });
  const parked = structuredClone(agent);
  parked.spec.template.spec.nodeSelector = { "flagger.app/scale-to-zero": "true" };
  const written = canary({ provider: "kubernetes", targetRef: { kind: "DaemonSet", name: "web" } });
  const [primary, ...services] = leftByFlagger(
    { ...written, metadata: { name: "web", uid: "gone" } },
    agent,
    agent,
  ).slice(0, 3);
  // The Canary was deleted with --cascade=orphan.
  for (const object of [SHOP, parked, primary, ...services])
    await shop.cluster.create({ ...object, metadata: { ...object.metadata, ownerReferences: undefined } });
  await shop.advance("10s");
  shop.remote.push(filesOf([SHOP, written, agent]));
  shop.startController();
  await shop.settle();
  expect([shop.pods(), shop.pods("web-primary"), shop.dropped(), shop.log()]).toEqual([{ "web:v1": 3 }, {}, 0, []]);
  expect(shop.live("DaemonSet", "web").spec.template.spec.nodeSelector).toBeUndefined();
});

it("unpins a Knative Service only when its latest revision is the one that serves", async () => {
  const clock = new VirtualClock();
  const cluster = new SandboxCluster(clock);
  const kind = { apiVersion: "serving.knative.dev/v1", kind: "Service" };
  const declared = {
    ...kind,
    metadata: { name: "web", namespace: "shop" },
    spec: { template: web("web:v1").spec.template },
  };
  const traffic = [
    { latestRevision: true, percent: 0 },
    { revisionName: "web-00001", percent: 100 },
  ];
  const metadata = { ...declared.metadata, annotations: { "flagger.app/primary-revision": "web-00001" } };
  cluster.serve(kind, { namespaced: true });
  for (const object of [SHOP, { ...declared, metadata, spec: { ...declared.spec, traffic } }])
    await cluster.create(object);
  const { takeovers, objects } = await read({
    "a.yaml": [declared, canary({ provider: "knative", targetRef: { ...kind, name: "web" }, service: undefined })],
  });
  const advance = () => takeovers[0].advance({ cluster, clock, objects, signal: new AbortController().signal });
  cluster.setStatus(refOf(declared), { latestCreatedRevisionName: "web-00002" });
  await expect(advance()).rejects.toThrow("web-00001 serves the traffic, but the latest revision is web-00002");
  cluster.setStatus(refOf(declared), { latestCreatedRevisionName: "web-00001" });
  expect([await advance(), (await cluster.get(refOf(declared))).spec.traffic]).toEqual([undefined, undefined]);
});

it("resumes a takeover after being killed at any write", async () => {
  const shop = await underFlagger({ declared: web("web:v2"), mode: "new" });
  const seen = new Map<string, number>();
  let kills = 0;
  // Each process is killed at the first write that no earlier process reached.
  shop.cluster.intercept = ({ verb, ref, dryRun }) => {
    const primary = shop.live("Deployment", "web-primary");
    if (!primary || dryRun || ref.namespace !== "shop" || ["get", "list", "watch"].includes(verb)) return;
    const write = `${verb} ${ref.kind}/${ref.name} ${JSON.stringify(primary.metadata.annotations)}`;
    const own = `${write} ${shop.processes.length}`;
    seen.set(own, (seen.get(own) ?? 0) + 1);
    if (seen.has(`${write} #${seen.get(own)}`)) return;
    seen.set(`${write} #${seen.get(own)}`, 1);
    shop.killController();
  };
  shop.startController();
  while (shop.live("Deployment", "web-primary")) {
    await shop.until(() => shop.process.host.state === "dead");
    await shop.advance(500);
    shop.startController();
    kills++;
  }
  await shop.settle();
  expect(kills).toBeGreaterThan(20);
  expect([shop.log(), shop.primaries(), shop.failures()]).toEqual([
    ["started", "stage", "stage", "promoted"],
    ["Service/web-primary"],
    [],
  ]);
});
