import { execFile } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { pino } from "pino";
import { afterAll, beforeAll, describe, it } from "vitest";
import { systemClock } from "../../../src/base/clock.ts";
import { refOf } from "../../../src/base/object.ts";
import { withSpec } from "../../../src/base/pod-template.ts";
import { connectCluster } from "../../../src/cluster/connect.ts";
import { definition } from "../../contract/objects.ts";
import { autoscaler, configMap, secret, service, workload } from "../../support/manifests.ts";
import { annotated, startEngine } from "../../sync/rig.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { toolPath } from "../harness/tools.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ controllers: true, users: ["tenant"] });
});
afterAll(() => real.stop());

/** A namespace, and an instance of the same name. */
async function rig({ onTestFinished }, { user = "belay", limited = false } = {}) {
  const namespace = await real.namespace("sync");
  const here = (object) => ({ ...object, metadata: { ...object.metadata, namespace } });
  const kubeconfig = real.kubeconfigFor(user);
  const cluster = await connectCluster({ kubeconfig, env: {}, log: pino({ enabled: false }), clock: systemClock });
  const start = async (instance = namespace) => {
    const namespaces = limited ? [namespace] : undefined;
    const started = await startEngine(cluster, systemClock, { instance, namespace, namespaces });
    onTestFinished(started.stop);
    return { ...started, sync: (objects, options?) => started.sync(objects.map(here), options) };
  };
  return {
    namespace,
    here,
    start,
    live: (object) => real.api.get(refOf(here(object))),
    kubectl: (args, object?) =>
      real.kubectl(["-n", namespace, ...args], { input: object && JSON.stringify(here(object)) }),
    writes: () =>
      real
        .requests(user)
        .filter((request) => request.namespace === namespace && /create|update|patch|delete/.test(request.verb)),
  };
}

const withContainer = (object, fields) => {
  const { metadata, spec } = object.spec.template;
  return withSpec(object, { template: { metadata, spec: { containers: [{ ...spec.containers[0], ...fields }] } } });
};
const containerOf = (object) => object.spec.template.spec.containers[0];
const web = workload("web:1", { env: { A: "1", B: "2" } });
const trimmed = workload("web:1", { env: { A: "1" } });

async function helmInstall(namespace, object) {
  const chart = join(real.directory, namespace);
  mkdirSync(join(chart, "templates"), { recursive: true });
  writeFileSync(join(chart, "Chart.yaml"), "apiVersion: v2\nname: web\nversion: 1.0.0\n");
  writeFileSync(join(chart, "templates", "web.yaml"), JSON.stringify(object));
  const args = ["install", "web", chart, "-n", namespace, "--kubeconfig", real.kubeconfig];
  await promisify(execFile)(toolPath("helm"), args, { env: { HOME: chart } });
}

describe.concurrent("adoption", () => {
  const serverSide = (manager) => (shop) =>
    shop.kubectl(["apply", "--server-side", `--field-manager=${manager}`, "-f-"], web);
  it.for([
    ["kubectl apply", (shop) => shop.kubectl(["apply", "-f-"], web)],
    ["kubectl create", (shop) => shop.kubectl(["create", "-f-"], web)],
    ["kubectl apply --server-side", serverSide("kubectl")],
    ["Helm", (shop) => helmInstall(shop.namespace, shop.here(web))],
    ["Flux's field manager", serverSide("kustomize-controller")],
    ["Argo CD's field manager", (shop) => shop.kubectl(["apply", "--field-manager=argocd-controller", "-f-"], web)],
  ])("from %s restarts nothing, and then git alone decides", async ([, install], context) => {
    const { expect } = context;
    const shop = await rig(context);
    await install(shop);
    await shop.kubectl(["rollout", "restart", "deployment/web"]);
    const before = await shop.live(web);
    const { sync } = await shop.start();
    expect(await sync([web])).toMatchObject({ refused: [], created: [], changed: { length: 1 } });
    expect(await shop.live(web)).toMatchObject({ metadata: { uid: before.metadata.uid } });
    expect((await shop.live(web)).spec).toEqual(before.spec);
    await sync([trimmed]);
    const after = await shop.live(web);
    expect(containerOf(after).env).toEqual([{ name: "A", value: "1" }]);
    expect(after.spec.template.metadata).toEqual(before.spec.template.metadata);
  });

  it("keeps the pods and the replica count where git declares less than was applied", async (context) => {
    const shop = await rig(context);
    await shop.kubectl(["apply", "-f-"], web);
    const before = await shop.live(web);
    await (await shop.start()).sync([workload("web:1", { env: { A: "1" }, replicas: null })]);
    const after = await shop.live(web);
    context.expect(after.spec).toEqual(before.spec);
    context
      .expect(after.metadata.annotations ?? {})
      .not.toHaveProperty(["kubectl.kubernetes.io/last-applied-configuration"]);
  });

  it("drops what the first commit changes, rather than merging both", async (context) => {
    const shop = await rig(context);
    const port = (number) => withSpec(service("web"), { ports: [{ name: "http", port: number }] });
    await shop.kubectl(["apply", "-f-"], web);
    await shop.kubectl(["apply", "-f-"], port(80));
    const { clusterIP } = (await shop.live(port(80))).spec;
    const report = await (await shop.start()).sync([withContainer(web, { name: "app" }), port(81)]);
    context.expect(report.refused).toEqual([]);
    context.expect((await shop.live(web)).spec.template.spec.containers).toMatchObject([{ name: "app" }]);
    context.expect((await shop.live(port(81))).spec).toMatchObject({ clusterIP, ports: [{ port: 81 }] });
  });

  it("keeps the keys of a Secret that was made by hand", async (context) => {
    const shop = await rig(context);
    await shop.kubectl(["create", "secret", "generic", "s", "--from-literal=mine=1"]);
    await (await shop.start()).sync([secret("s", { added: "2" })]);
    context.expect(Object.keys((await shop.live(secret("s", {}))).data)).toEqual(["added", "mine"]);
  });

  it("gives an object that two instances create at once to exactly one", async (context) => {
    const shop = await rig(context);
    const instances = await Promise.all(["a", "b"].map((name) => shop.start(`${shop.namespace}-${name}`)));
    const maps = Array.from({ length: 10 }, (_, index) => configMap(`c${index}`, {}));
    const reports = await Promise.all(instances.map(({ sync }) => sync(maps)));
    context.expect(reports.flatMap(({ created, changed }) => [...created, ...changed])).toHaveLength(10);
    context.expect(reports.flatMap(({ refused }) => refused)).toHaveLength(10);
  });
});

describe.concurrent("the server's own changes", () => {
  it("never show as a difference, in this process or the next", async (context) => {
    const shop = await rig(context);
    const resources = { requests: { cpu: "1000m", memory: "1024Mi" }, limits: { cpu: 1.5 } };
    const objects = [
      withContainer(web, { resources, args: [], env: [{ name: "E", value: "" }] }),
      service("web"),
      secret("s", { a: "b" }),
    ];
    const first = await shop.start();
    await first.sync(objects);
    await context.expect.poll(async () => (await shop.live(web)).status.observedGeneration).toBeGreaterThan(0);
    context.expect(containerOf(await shop.live(web)).resources.requests).toEqual({ cpu: "1", memory: "1Gi" });
    await first.sync(objects);
    first.stop();
    await (await shop.start()).sync(objects);
    context.expect(shop.writes().filter(({ verb }) => verb === "patch")).toHaveLength(3);
  });

  it.for([
    ["Deployment", "strategy", "Recreate"],
    ["StatefulSet", "updateStrategy", "OnDelete"],
  ])("do not keep a %s on rolling updates", async ([kind, field, type], context) => {
    const shop = await rig(context);
    const { sync } = await shop.start();
    const rolling = workload("web:1", { kind });
    await sync([rolling]);
    context.expect((await sync([withSpec(rolling, { [field]: { type } })])).refused).toEqual([]);
    context.expect((await shop.live(rolling)).spec[field]).toEqual({ type });
    await sync([rolling]);
    context.expect((await shop.live(rolling)).spec[field].type).toBe("RollingUpdate");
  });

  it("include an aggregated role's rules", async (context) => {
    const shop = await rig(context);
    const role = (name, more) => ({
      apiVersion: "rbac.authorization.k8s.io/v1",
      kind: "ClusterRole",
      metadata: { name },
      ...more,
    });
    const selectors = [{ matchLabels: { "rbac.authorization.k8s.io/aggregate-to-view": "true" } }];
    const all = role(shop.namespace, { rules: [], aggregationRule: { clusterRoleSelectors: selectors } });
    const { sync, drifts } = await shop.start();
    await sync([all]);
    await context.expect.poll(async () => (await real.api.get(refOf(all))).rules?.length).toBeGreaterThan(0);
    await sync([annotated(all, { a: "b" })]);
    context.expect([drifts, (await real.api.get(refOf(all))).rules.length > 0]).toEqual([[], true]);
  });
});

describe.concurrent("drift", () => {
  it("made with kubectl is repaired, and a key that leaves a Secret's stringData goes", async (context) => {
    const shop = await rig(context);
    const { sync, drifts } = await shop.start();
    await sync([web, secret("s", { a: "1", b: "2" })]);
    await shop.kubectl(["set", "image", "deployment/web", "web=web:hotfix"]);
    await context.expect
      .poll(() => drifts)
      .toMatchObject([{ fields: ["spec.template.spec.containers[web].image"], by: ["kubectl-set"] }]);
    await shop.kubectl(["scale", "deployment/web", "--replicas=1"]);
    await context.expect.poll(() => drifts[1]).toMatchObject({ fields: ["spec.replicas"] });
    await shop.kubectl(["delete", "secret", "s"]);
    await context.expect.poll(() => drifts[2]).toMatchObject({ deleted: true });
    await sync([web, secret("s", { a: "1" })]);
    context.expect((await shop.live(secret("s", {}))).data).toEqual({ a: btoa("1") });
  });

  it("leaves a replica count that the manifest drops, or that an autoscaler owns", async (context) => {
    const shop = await rig(context);
    const { sync } = await shop.start();
    await sync([web, workload("api:1")]);
    await sync([workload("web:2", { replicas: null }), workload("api:2", { replicas: 1 }), autoscaler("api", 2, 9)]);
    const counts = await Promise.all(
      [web, workload("api:1")].map(async (each) => (await shop.live(each)).spec.replicas),
    );
    context.expect(counts).toEqual([4, 4]);
  });
});

describe.concurrent("an immutable field", () => {
  const labels = { app: "other" };
  const reselected = withSpec(web, {
    selector: { matchLabels: labels },
    template: { ...web.spec.template, metadata: { labels } },
  });
  const frozen = (data) => ({ ...configMap("c", data), immutable: true });
  const job = (image) => ({
    ...{ apiVersion: "batch/v1", kind: "Job", metadata: { name: "j" } },
    spec: { suspend: true, template: { spec: { restartPolicy: "Never", containers: [{ name: "j", image }] } } },
  });
  const binding = (name) => ({
    ...{ apiVersion: "rbac.authorization.k8s.io/v1", kind: "RoleBinding", metadata: { name: "b" } },
    roleRef: { apiGroup: "rbac.authorization.k8s.io", kind: "ClusterRole", name },
  });
  const set = (serviceName) => workload("db:1", { kind: "StatefulSet", spec: { serviceName } });

  it.for([
    ["a selector", web, reselected],
    ["a frozen ConfigMap", frozen({ a: "1" }), frozen({ a: "2" })],
    ["a Job's template", job("j:1"), job("j:2")],
    ["a binding's role", binding("view"), binding("edit")],
    ["a StatefulSet's service", set("a"), set("b")],
    ["a cluster IP", service("web"), withSpec(service("web"), { clusterIP: "None" })],
  ])("such as %s is reported, and replaced only on request", async ([, before, after], context) => {
    const shop = await rig(context);
    const { sync, drifts } = await shop.start();
    await sync([before]);
    const { uid } = (await shop.live(before)).metadata;
    context
      .expect((await sync([after])).refused)
      .toMatchObject([{ remedy: context.expect.stringContaining("belay/replace") }]);
    context.expect((await shop.live(before)).metadata.uid).toBe(uid);
    context.expect((await sync([annotated(after, { "belay/replace": "true" })])).refused).toEqual([]);
    context.expect([(await shop.live(before)).metadata.uid === uid, drifts]).toEqual([false, []]);
  });

  it("is replaced though the API server quotes its whole template before it gives the cause", async (context) => {
    const shop = await rig(context);
    const { sync } = await shop.start();
    const env = Array.from({ length: 50 }, (_, index) => ({ name: `SETTING_${index}`, value: "on" }));
    const job = (image: string) => ({
      apiVersion: "batch/v1",
      kind: "Job",
      metadata: { name: "migrate" },
      spec: { template: { spec: { restartPolicy: "Never", containers: [{ name: "job", image, env }] } } },
    });
    await sync([job("tool:v1")]);
    const { refused } = await sync([job("tool:v2")]);
    context.expect(refused[0].reason).toContain("spec.template cannot be changed");
    await sync([annotated(job("tool:v2"), { "belay/replace": "true" })]);
    context.expect((await shop.live(job(""))).spec.template.spec.containers[0].image).toBe("tool:v2");
  });

  it("is not replaced by an object that could not be created", async (context) => {
    const shop = await rig(context);
    const { sync } = await shop.start();
    await sync([web]);
    const { uid } = (await shop.live(web)).metadata;
    const { refused } = await sync([annotated(withSpec(reselected, { replicas: -1 }), { "belay/replace": "true" })]);
    context
      .expect([refused[0].reason, (await shop.live(web)).metadata.uid])
      .toEqual([context.expect.stringContaining("spec.replicas"), uid]);
  });
});

describe.concurrent("kinds and rights", () => {
  it("applies a CRD with its instance, and keeps the instance through a change of version", async (context) => {
    const shop = await rig(context);
    const crd = definition("Widget", { group: `${shop.namespace}.example.com`, versions: ["v1", "v2"] });
    const widget = (version) => ({
      apiVersion: `${crd.spec.group}/${version}`,
      kind: "Widget",
      metadata: { name: "w" },
      spec: { a: 1 },
    });
    const { sync, drifts } = await shop.start();
    context.expect(await sync([widget("v1"), crd])).toMatchObject({ applied: 2 });
    const { uid } = (await shop.live(widget("v1"))).metadata;
    context.expect(await sync([widget("v2"), crd])).toMatchObject({ applied: 2, pruned: [] });
    await real.api.patch(refOf(shop.here(widget("v1"))), { spec: { a: 2 } }, { fieldManager: "other" });
    await context.expect.poll(() => drifts).toMatchObject([{ fields: ["spec.a"] }]);
    context.expect((await shop.live(widget("v2"))).metadata.uid).toBe(uid);
  });

  it("needs no right outside its namespaces", async (context) => {
    const shop = await rig(context, { user: "tenant", limited: true });
    await shop.kubectl(["create", "rolebinding", "tenant", "--clusterrole=cluster-admin", "--user=tenant"]);
    await context.expect
      .poll(() => shop.kubectl(["auth", "can-i", "list", "secrets", "--as=tenant"]).catch(String))
      .toBe("yes\n");
    const { sync } = await shop.start();
    context.expect(await sync([web, configMap("c", {})])).toMatchObject({ applied: 2 });
    context.expect((await sync([web])).pruned).toHaveLength(1);
  });
});
