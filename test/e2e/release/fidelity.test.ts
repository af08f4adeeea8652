// What a real API server's field ownership, admission control and immutable Jobs mean for a release.
import { afterAll, beforeAll, expect, it } from "vitest";
import { refOf } from "../../../src/base/object.ts";
import { configMap, service, workload } from "../../support/manifests.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { asFiles, openShop } from "./shop.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 1 });
});
afterAll(() => real?.stop());

const POLICY = { stages: [{ weight: 50, duration: "2s" }], analysis: {}, drain: "1s" };

async function requireOwnerAnnotation(namespace: string) {
  const common = { apiVersion: "admissionregistration.k8s.io/v1", metadata: { name: "owner" } };
  const rule = { apiGroups: ["apps"], apiVersions: ["v1"], operations: ["CREATE"], resources: ["deployments"] };
  const validations = [{ expression: "has(object.metadata.annotations) && 'owner' in object.metadata.annotations" }];
  const spec = { matchConstraints: { resourceRules: [rule] }, validations };
  await real.api.apply({ ...common, kind: "ValidatingAdmissionPolicy", spec });
  const matchResources = { namespaceSelector: { matchLabels: { "kubernetes.io/metadata.name": namespace } } };
  const binding = { policyName: "owner", validationActions: ["Deny"], matchResources };
  await real.api.apply({ ...common, kind: "ValidatingAdmissionPolicyBinding", spec: binding });
  const probe = { ...workload("probe:v1"), metadata: { name: "probe", namespace } };
  const answer = () => real.api.create(probe, { dryRun: true }).then(() => "allowed", String);
  await expect.poll(answer, { timeout: 30_000 }).toContain("owner");
}

it("the canary passes admission, and has the pod spec that stable ends with", async ({ onTestFinished }) => {
  const annotations = { owner: "shop", "belay/ignore-fields": "spec.template.spec.containers[web].image" };
  const web = (env?) => workload("web:v1-graceful", { replicas: 1, annotations, env });
  const shop = await openShop(real, onTestFinished, {
    files: asFiles([web(), service("web")]),
    pods: 1,
    policy: POLICY,
  });
  await requireOwnerAnnotation(shop.namespace);
  await real.kubectl(["set", "image", "-n", shop.namespace, "deploy/web", "web=web:v7-graceful"]);
  await real.kubectl(["set", "env", "-n", shop.namespace, "deploy/web", "AGENT=on"]);
  shop.push(web({ A: "1" }));
  await shop.until(() => shop.live("Deployment", "web-canary"));
  const judged = (await shop.live("Deployment", "web-canary")).spec.template.spec;
  await shop.untilLogged("promoted");
  expect(judged.containers[0].image).toBe("web:v7-graceful");
  expect(judged.containers[0].env.map(({ name }) => name).sort()).toEqual(["A", "AGENT"]);
  expect((await shop.live("Deployment")).spec.template.spec).toEqual(judged);
}, 300_000);

it("a migration gets its commit's config before the release starts, and runs once", async ({ onTestFinished }) => {
  const web = workload("web:v1-graceful", { replicas: 1, configMaps: ["app"] });
  const config = (SCHEMA: string) => ({
    ...configMap("app", { SCHEMA }),
    metadata: { name: "app", annotations: { "belay/wave": "-2" } },
  });
  const shop = await openShop(real, onTestFinished, {
    files: asFiles([web, service("web"), config("1")]),
    pods: 1,
    policy: POLICY,
  });
  const container = { name: "migrate", image: "migrate:v2", envFrom: [{ configMapRef: { name: "app" } }] };
  const job = (labels = {}) => ({
    apiVersion: "batch/v1",
    kind: "Job",
    metadata: {
      name: "migrate",
      namespace: shop.namespace,
      labels,
      annotations: { "belay/wave": "-1", "belay/replace": "true" },
    },
    spec: { template: { spec: { restartPolicy: "Never", containers: [container] } } },
  });
  shop.push(config("2"), job());
  await shop.untilLogged("promoted");
  const ran = await real.api.get(refOf(job()));
  const copy = await shop.live("ConfigMap", ran.spec.template.spec.containers[0].envFrom[0].configMapRef.name);
  expect(shop.log().slice(0, 2)).toEqual(["waiting", "started"]);
  expect(copy).toMatchObject({ data: { SCHEMA: "2" }, metadata: { ownerReferences: [{ uid: ran.metadata.uid }] } });
  shop.push(job({ team: "x" }));
  await shop.until(async () => (await real.api.get(refOf(job())))?.metadata.labels.team);
  expect((await real.api.get(refOf(job()))).metadata.uid).toBe(ran.metadata.uid);
}, 300_000);
