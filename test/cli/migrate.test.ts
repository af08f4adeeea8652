import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { toYaml } from "../../src/yaml/print.ts";
import { canary, flaggerDocument } from "../compat/flagger/documents.ts";
import { folderWith, read } from "../source/repository.ts";
import { testSops } from "../source/sops.ts";
import { belay } from "../support/cli.ts";
import { autoscaler, service, workload } from "../support/manifests.ts";

const KEY = "apps/Deployment/shop/web";
const argo = (kind: string, name: string, spec: object) => ({
  apiVersion: "argoproj.io/v1alpha1",
  kind,
  metadata: { name, namespace: "shop" },
  spec,
});
const rollout = (strategy: object, more = {}) =>
  argo("Rollout", "web", { ...workload("web:v1").spec, strategy, ...more });
const prometheus = (query: string) => ({ prometheus: { address: "http://prom:9090", query } });
const analysis = {
  templates: [{ templateName: "checks" }],
  args: [
    { name: "service", value: "web-next" },
    { name: "hash", valueFrom: { podTemplateHashValue: "Latest" } },
  ],
};
const checks = argo("AnalysisTemplate", "checks", {
  args: [{ name: "service" }, { name: "hash" }],
  metrics: [
    {
      name: "rate",
      interval: "20s",
      count: 4,
      failureLimit: 2,
      successCondition: "result[0] >= 0.95",
      provider: prometheus('r{service="{{args.service}}"}'),
    },
    {
      name: "crashes",
      failureLimit: 4,
      failureCondition: "result[0] >= 1",
      provider: prometheus('c{rollouts_pod_template_hash="{{ args.hash }}"}'),
    },
    { name: "odd", successCondition: "all(result, {# < 3})", provider: prometheus("x") },
    { name: "judge", provider: { kayenta: {} } },
  ],
});

async function converted(...objects: object[]) {
  const { code, stdout, stderr } = await belay(["migrate", folderWith({ "all.yaml": objects })]);
  const source = await read({ "new.yaml": stdout, "service.yaml": service("web") });
  return { code, stderr, said: source.said, policy: source.policies.get(KEY), deployment: source.object(KEY) };
}

it("replaces Flagger's documents in their files with equivalent documents", async () => {
  const autoscalerRef = { name: "web", primaryScalerReplicas: { minReplicas: 3 } };
  const metrics = [{ name: "m", templateRef: { name: "t" }, threshold: 1 }];
  const files = {
    "web.yaml": `# The shop.\n${toYaml(workload("web:v1"))}---\n${toYaml(canary({ autoscalerRef }, { metrics }))}---\n# Sized by load.\n${toYaml(autoscaler("web", 1, 5))}`,
    "t.yaml": flaggerDocument("MetricTemplate", "t", {
      provider: { type: "prometheus", address: "http://p" },
      query: 'a{deployment="{{ target }}"}',
    }),
    "unused.yaml": flaggerDocument("MetricTemplate", "u", {
      provider: { type: "prometheus", address: "http://p" },
      query: "a",
    }),
  };
  const folder = folderWith(files);
  expect((await belay(["migrate", folder])).stderr).toContain(
    "HorizontalPodAutoscaler/web: spec.minReplicas must change too. Set it to 3.",
  );
  const { code, stdout, stderr } = await belay(["migrate", folder, "--write"]);
  expect([code, stdout], stderr).toEqual([0, "Rewrote t.yaml\nRewrote unused.yaml\nRewrote web.yaml\n"]);
  const written = Object.fromEntries(
    ["web.yaml", "t.yaml"].map((file) => [file, readFileSync(join(folder, file), "utf8")]),
  );
  expect(written["web.yaml"]).toMatch(/^# The shop.*# Sized by load.*minReplicas: 3/s);
  expect([JSON.stringify(written).includes("flagger"), existsSync(join(folder, "unused.yaml"))]).toEqual([
    false,
    false,
  ]);
  const [before, after] = [await read(files), await read(written)];
  expect([after.said, after.policies]).toEqual([[], before.policies]);
});

it("writes nothing if a document is invalid, and says when there is nothing to convert", async () => {
  const folder = folderWith({ "a.yaml": [workload("web:v1"), canary({ provider: "supergloo" })] });
  expect(await belay(["migrate", folder, "--write"])).toMatchObject({
    code: 1,
    stdout: "",
    stderr: expect.stringContaining("supergloo"),
  });
  expect(readFileSync(join(folder, "a.yaml"), "utf8")).toContain("kind: Canary");
  expect((await belay(["migrate", folderWith({ "a.yaml": workload("web:v1") })])).stderr).toContain(
    "nothing to convert",
  );
});

it("neither prints nor writes a value that is encrypted in git", async () => {
  const { ageKeyFile, yaml } = await testSops();
  const chat = flaggerDocument("AlertProvider", "chat", { type: "slack", address: "https://chat.example.com/hunter2" });
  const folder = folderWith({ "chat.yaml": await yaml([chat], /^address$/) });
  const { code, stdout, stderr } = await belay(["migrate", folder, "--age-key-file", ageKeyFile]);
  expect([code, stdout, stderr.includes("hunter2")]).toEqual([1, "", false]);
  expect(stderr).toContain("AlertProvider chat holds encrypted values");
});

it("turns a Rollout's steps and analyses into a Deployment and a policy, and reports what it drops", async () => {
  const steps = [
    { setWeight: 10 },
    { pause: { duration: 30 } },
    { analysis },
    { setWeight: 50 },
    { pause: {} },
    { experiment: {} },
    { setWeight: 100 },
  ];
  const { code, stderr, said, policy, deployment } = await converted(
    rollout({ canary: { steps, canaryService: "web-next", maxSurge: 1 } }, { restartAt: "now" }),
    checks,
  );
  expect([code, said]).toEqual([0, []]);
  expect(deployment.spec).toEqual({ ...workload("web:v1").spec, strategy: { rollingUpdate: { maxSurge: 1 } } });
  expect(policy.stages).toEqual([
    { weight: 10, duration: "1m30s" },
    { weight: 50, approval: true },
  ]);
  expect(policy.analysis).toMatchObject({
    ...{ interval: "20s", failureLimit: 3 },
    metrics: [
      { query: 'r{service="{{ backend }}"}', min: 0.95 },
      { query: 'c{pod=~"{{ pods }}"}', max: 0.999999999 },
    ],
  });
  expect([...stderr.matchAll(/all.yaml:\d+: \w+ \w+: (\S+) is not carried over/g)].map(([, path]) => path)).toEqual([
    "spec.strategy.canary.steps[5].experiment",
    "spec.strategy.canary.canaryService",
    "spec.restartAt",
    "spec.metrics[2].successCondition",
    "spec.metrics[3].provider.kayenta",
  ]);
});

it("turns a blue-green Rollout into a preview that waits for a person, with its Job as a hook", async () => {
  const job = {
    spec: { template: { spec: { containers: [{ name: "c", image: "curl", args: ["http://web-preview/"] }] } } },
  };
  const smoke = argo("AnalysisTemplate", "smoke", { metrics: [{ name: "smoke", provider: { job } }] });
  const prePromotionAnalysis = { templates: [{ templateName: "smoke" }] };
  const blueGreen = {
    activeService: "web",
    previewService: "web-preview",
    autoPromotionEnabled: false,
    scaleDownDelaySeconds: 90,
    prePromotionAnalysis,
  };
  const { said, policy } = await converted(rollout({ blueGreen }), smoke);
  expect(said).toEqual([]);
  expect(policy).toMatchObject({
    strategy: "blue-green",
    keepOld: "90s",
    stages: [{ weight: 0, approval: true }],
    hooks: [{ type: "pre-rollout" }],
  });
  expect(JSON.stringify(policy.hooks[0].job)).toContain("http://$(CANARY_HOST)/");
});

it("gives a workloadRef's Deployment the Rollout's replica count and autoscaler", async () => {
  const referring = argo("Rollout", "front", {
    replicas: 5,
    workloadRef: { name: "web" },
    strategy: { canary: { steps: [{ setWeight: 20 }] } },
  });
  const folder = folderWith({
    "a.yaml": [workload("web:v1", { replicas: 0 }), referring, autoscaler("front", 1, 5, "Rollout")],
  });
  expect((await belay(["migrate", folder, "--write"])).code).toBe(0);
  const { object, policies } = await read({ "a.yaml": readFileSync(join(folder, "a.yaml")) });
  expect([object(KEY).spec.replicas, policies.get(KEY).stages]).toEqual([5, [{ weight: 20 }]]);
  expect(object("autoscaling/HorizontalPodAutoscaler/shop/front").spec.scaleTargetRef).toMatchObject({
    kind: "Deployment",
    name: "web",
  });
});
