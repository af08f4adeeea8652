import { describe, expect, it, onTestFinished } from "vitest";
import { groupOf } from "../../../../src/base/object.ts";
import { planRelease } from "../../../../src/release/workloads/plan-release.ts";
import { flaggerDocument } from "../../../compat/flagger/documents.ts";
import { folderWith, read } from "../../../source/repository.ts";
import { filesOf } from "../../../support/branch.ts";
import { belay } from "../../../support/cli.ts";
import { httpRoute } from "../../../support/manifests.ts";
import { Scenario } from "../../../support/scenario.ts";
import { everyKind } from "../../../traffic/samples.ts";
import { CANARIES, documentOf, FILES, repositoryOf, surroundingsOf, TEMPLATES, textOf } from "./manual.ts";

it("has all of the manual's files", () => {
  expect([FILES.length, CANARIES.length, TEMPLATES.length]).toEqual([49, 22, 26]);
});

it.each(FILES)("validates %s", async (file) => {
  const { texts, objects } = CANARIES.includes(file)
    ? repositoryOf(file)
    : { texts: { [file]: textOf(file) }, objects: [] };
  const { code, stdout } = await belay(["validate", folderWith({ ...texts, ...filesOf(objects) })]);
  expect(code, stdout).toBe(0);
  expect(stdout).not.toContain("cannot be released");
});

describe("the version that a template measures", () => {
  const WORKLOAD = /(destination_workload|deployment)(=~?"|:|"\] == ")\{\{ workload \}\}/;
  const PODS = /kubernetes_pod_name=~"\{\{ pods \}\}"/;
  /** For each template: the version that it measures, the selector that shows it, and the expected warning. */
  const SIDES: Record<string, [side: string, selector: RegExp, warning?: string]> = {
    "dev-upgrade-guide-1": ["canary", WORKLOAD],
    "apisix-1": ["both", /route=~"test_podinfo_\.\+"/, "counts the requests of both versions"],
    "gatewayapi-1": ["canary", WORKLOAD],
    "gatewayapi-2": ["canary", WORKLOAD],
    "gloo-1": ["canary", PODS],
    "kubernetes-blue-green-1": ["canary", PODS],
    "linkerd-1": ["canary", WORKLOAD],
    "linkerd-2": ["canary", WORKLOAD],
    "nginx-1": ["canary", PODS],
    "prometheus-operator-1": ["canary", /job="podinfo-canary"/],
    "prometheus-operator-2": ["canary", /job="podinfo-canary"/],
    "skipper-1": ["canary", /route=~"kube\(ew\)\?_test__podinfo_belay_canary__\.\*__podinfo_canary/],
    "traefik-1": ["canary", /service=~"test-podinfo-canary-/],
    "metrics-1": ["canary", WORKLOAD],
    "metrics-2": ["canary", WORKLOAD],
    "metrics-3": ["canary", PODS],
    "metrics-4": ["canary", WORKLOAD],
    "metrics-5": ["neither", /"Value": "front\.test"/, "names no workload or pod"],
    "metrics-6": ["neither", /ingress = 'podinfo'/, "names no workload or pod"],
    "metrics-7": ["canary", /\.app\.\{\{ workload \}\}\./, "a workload's name in app"],
    "metrics-8": ["canary", /destination_service_name == 'podinfo-canary'/],
    "metrics-9": ["canary", WORKLOAD],
    "metrics-10": ["neither", /SERVICE-ABCDEFG/, "names no workload or pod"],
    "metrics-11": ["neither", /^keptnmetric/, "names no workload or pod"],
    "metrics-12": ["canary", /'sf_service', '\{\{ workload \}\}'/, "a workload's name in sf_service"],
    "metrics-13": ["neither", /^webapp-frontend/, "names no workload or pod"],
  };

  async function rendered(file: string, canaryName: string) {
    const template = documentOf(file);
    const { name, namespace = "default" } = template.metadata;
    // Two examples have a placeholder for an address, or none.
    if (["splunk", "influxdb"].includes(template.spec.provider.type)) template.spec.provider.address = "http://metrics";
    const provider = /apisix|skipper/.exec(file)?.[0] ?? "istio";
    const metrics = [{ name: "m", templateRef: { name, namespace }, templateVariables: { direction: "inbound" } }];
    const spec = {
      provider,
      targetRef: { kind: "Deployment", name: "podinfo" },
      service: { port: 80 },
      analysis: { stepWeight: 50, metrics },
    };
    const document = flaggerDocument("Canary", canaryName, spec, "test");
    const { policies, said } = await read({ "t.yaml": template, "c.yaml": [document, ...surroundingsOf(document)] });
    return {
      query: [...policies.values()][0]?.analysis.metrics[0]?.query,
      said: said.filter((line) => line.includes("t.yaml")),
    };
  }

  it.each(TEMPLATES)("%s", async (file) => {
    const [side, selector, warning] =
      SIDES[file.replace(/docs-(tutorials-|usage-)?|-progressive-delivery|\.metrictemplate|\.yaml/g, "")];
    const { query, said } = await rendered(file, "front");
    expect(query).toMatch(selector);
    expect(said).toEqual(warning ? [expect.stringMatching(`^warning: .*${warning}`)] : []);
    if (side === "canary") expect(query.replace("podinfo_belay_canary", "")).not.toMatch(/podinfo(?![-_]canary)/);
  });

  it("rejects only the CloudWatch example when the Canary has its Deployment's name", async () => {
    const results = await Promise.all(TEMPLATES.map(async (file) => ({ file, ...(await rendered(file, "podinfo")) })));
    const refused = results.filter(({ said }) => said.some((line) => line.startsWith("error")));
    expect(refused).toMatchObject([
      { file: "docs-usage-metrics.metrictemplate-5.yaml", said: [expect.stringContaining("names podinfo in appName")] },
    ]);
  });
});

it.each(CANARIES)("migrates %s to documents that validate and plan the same", async (file) => {
  const { texts, objects } = repositoryOf(file);
  const { code, stdout, stderr } = await belay(["migrate", folderWith({ ...texts, ...filesOf(objects) })]);
  expect(code, stderr).toBe(0);
  expect(stdout).not.toContain("flagger.app");
  const [before, after] = [
    await read({ ...texts, ...filesOf(objects) }),
    await read({ "new.yaml": stdout, ...filesOf(objects) }),
  ];
  const plansOf = ({ policies, object }) => [...policies].map(([key, policy]) => planRelease(policy, object(key), []));
  expect(after.said).toEqual([]);
  expect(plansOf(after)).toEqual(plansOf(before));
  expect(plansOf(after)).toMatchObject([{ plan: { stages: expect.arrayContaining([expect.anything()]) } }]);
  expect([after.policies, after.keys.sort()]).toEqual([before.policies, before.keys.sort()]);
});

it("migrates a kustomization in place, unless an overlay's patch would be lost", async () => {
  const { texts, objects } = repositoryOf("docs-tutorials-gatewayapi-progressive-delivery.canary-1.yaml");
  const base = { ...texts, ...filesOf(objects) };
  const resources = Object.keys(base);
  const folder = folderWith({ ...base, "kustomization.yaml": { resources } });
  const { code, stderr } = await belay(["migrate", folder, "--write"]);
  expect(code, stderr).toBe(0);
  expect((await belay(["validate", folder, "--strict"])).stdout).toContain(
    "1 workload with a policy: 0 errors, 0 warnings",
  );

  const patches = [{ patch: JSON.stringify({ ...documentOf(resources[0]), spec: { suspend: true } }) }];
  const patched = folderWith({ ...base, "kustomization.yaml": { resources, patches } });
  expect(await belay(["migrate", patched, "--write"])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("nothing was written"),
  });
});

const releasable = CANARIES.filter((file) => documentOf(file).spec.targetRef.kind === "Deployment");

it.each(releasable)("promotes a good release and rolls back a bad one under %s", async (file) => {
  const { texts, objects } = repositoryOf(file);
  const { metadata, spec } = documentOf(file);
  const { interval, threshold, stepWeight, maxWeight, iterations, webhooks = [], metrics } = spec.analysis;
  let bad = false;
  // A template's query gets a failing value only if it selects the canary.
  const custom = ({ text }) => {
    const fails = bad && text.includes("podinfo-canary");
    return [{ labels: {}, value: text.includes('classification!="failure"') === fails ? 0 : fails ? 1000 : 100 }];
  };
  const shop = new Scenario({ sandbox: { custom, requestsPerSecond: 5, scrapeIntervalMs: 5000 } });
  onTestFinished(() => shop.close());
  const declared = [...(await read({ ...texts, ...filesOf(objects) })).objects.values()].map(({ object }) => object);
  for (const kind of [...declared, ...everyKind("createdKinds")]) {
    if (groupOf(kind.apiVersion).includes(".") && !(await shop.cluster.describe(kind)))
      shop.cluster.serve(kind, { namespaced: true });
  }
  shop.remote.push({ ...texts, ...filesOf(objects) });
  shop.startController();
  await shop.settle();
  const apex = spec.service.name ?? "podinfo";
  // The sandbox's proxy follows HTTPRoutes alone. Under any other router, mirrored requests replace the load tester's.
  if (!spec.service.gatewayRefs) {
    const filters = [{ type: "RequestMirror", requestMirror: { backendRef: { name: `${apex}-canary` } } }];
    const route = { ...httpRoute("load"), spec: { rules: [{ backendRefs: [{ name: apex }], filters }] } };
    await shop.cluster.create({ ...route, metadata: { name: "load", namespace: metadata.namespace ?? "default" } });
  }
  const shares = () => shop.sandbox.traffic.shares(`${metadata.namespace ?? "default"}/${apex}`);

  await shop.push("podinfo:v2");
  await shop.settle();
  const weights = iterations
    ? [0]
    : Array.from({ length: Math.ceil(maxWeight / stepWeight) }, (_, step) => (step + 1) * stepWeight);
  const stages = shop.entries("podinfo").filter(({ event }) => event === "stage");
  expect(stages.map(({ subject }) => Number(/ at (\d+)%/.exec(subject)[1]))).toEqual(weights);
  expect([shop.log("podinfo").at(-1), shares()]).toEqual(["promoted", { "podinfo:v2": 100 }]);
  const ticks = iterations ?? weights.length;
  for (const { name, type = "rollout", metadata: sent } of webhooks) {
    const calls = shop.hooks.calls.filter((call) => call.name === name);
    // Beyond Flagger's one call for each interval, Belay checks when traffic first flows and while it is handed over.
    if (type === "rollout")
      expect(calls.length, `${name} every ${interval}`).toSatisfy((count) => count >= ticks && count <= ticks + 4);
    else expect(calls.length, name).toBe(1);
    expect(calls[0].context.policy).toBe(metadata.name);
    expect(
      shop.leading
        .source()
        .policies.values()
        .next()
        .value.hooks.find((hook) => hook.name === name).metadata,
    ).toEqual(sent);
  }
  const order = ["confirm-rollout", "pre-rollout", "rollout"];
  const types = shop.hooks.calls.map(({ type }) => order.indexOf(type));
  expect(types).toEqual(types.toSorted());

  bad = true;
  await shop.push(metrics ? "podinfo:v3-errors30" : "podinfo:v3-crash");
  await shop.settle();
  const verdict = shop.entries("podinfo").findLast(({ event }) => event === "rolled-back");
  if (metrics) expect(verdict.message).toContain(`in ${threshold} checks`);
  expect([verdict.event, shares(), shop.branchImage("podinfo")]).toEqual([
    "rolled-back",
    { "podinfo:v2": 100 },
    "podinfo:v2",
  ]);
  expect(shop.dropped()).toBe(0);
});
