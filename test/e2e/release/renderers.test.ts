import { afterAll, beforeAll, describe, it } from "vitest";
import { toYaml } from "../../../src/yaml/print.ts";
import { service, workload } from "../../support/manifests.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { asFiles, openShop } from "./shop.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 1, prometheus: true });
});
afterAll(() => real?.stop());

const policy = { stages: [{ weight: 50, duration: "3s" }] };
const inFolder = (folder: string, files: Record<string, string>) =>
  Object.fromEntries(Object.entries(files).map(([name, text]) => [`${folder}/${name}`, text]));
const reverted = (shop) => shop.until(() => shop.reverts().length > 0 || shop.log().includes("revert-blocked"));

describe.concurrent("a failed release", () => {
  it("made through Kustomize is reverted in the kustomization alone", async ({ expect, onTestFinished }) => {
    const kustomization = (
      tag: string,
      literal: string,
      team: string,
    ) => `resources: [web.deployment.yaml, web.service.yaml]
commonAnnotations: {} # none yet
labels:
  - pairs: { team: ${team} }
images:
  - name: web
    newTag: ${tag} # bumped by CI
configMapGenerator:
  - name: settings
    literals: [${literal}]
`;
    const path = "web/kustomization.yaml";
    const base = inFolder(
      "web",
      asFiles([workload("web:base", { replicas: 2, configMaps: ["settings"] }), service("web")]),
    );
    const shop = await openShop(real, onTestFinished, {
      files: { ...base, [path]: kustomization("v1", "MODE=a", "red") },
      pods: 2,
      policy,
    });
    const generated = async () =>
      (await real.api.list({ apiVersion: "v1", kind: "ConfigMap", namespace: shop.namespace, labels: "team" })).map(
        ({ data }) => data,
      );

    shop.remote.push({ [path]: kustomization("v2-errors30", "MODE=b", "blue") });
    await shop.untilLogged("stage");
    expect(await generated()).toContainEqual({ MODE: "a" });
    await reverted(shop);
    expect(`${shop.file(path)}\n`).toBe(kustomization("v1", "MODE=a", "blue"));
    await expect.poll(generated).toEqual([{ MODE: "a" }]);

    shop.remote.push({ [path]: kustomization("v1", "MODE=c", "blue") });
    await shop.untilLogged("promoted");
    await expect.poll(generated).toEqual([{ MODE: "c" }]);
    expect(shop.load.dropped).toEqual([]);
  });

  it("made through Helm values is reverted in the values file alone", async ({ expect, onTestFinished }) => {
    const values = (tag: string, team: string) => `# What runs in the shop.\r\ntag: "${tag}"\r\nteam: ${team}\r\n`;
    const web = workload("web:TAG", { replicas: 2, annotations: { team: "TEAM" } });
    const templates = asFiles([web, service("web")]);
    templates["web.deployment.yaml"] = templates["web.deployment.yaml"]
      .replace("TAG", "{{ .Values.tag }}")
      .replace("TEAM", "{{ .Values.team }}");
    const release = {
      apiVersion: "belay/v1",
      kind: "HelmChart",
      metadata: { name: "web" },
      spec: { chart: "chart", valuesFiles: ["values.yaml"] },
    };
    const files = {
      ...inFolder("chart/templates", templates),
      "chart/Chart.yaml": "apiVersion: v2\nname: web\nversion: 1.0.0\n",
      "release.yaml": toYaml(release),
      "values.yaml": values("v1", "red"),
    };
    const shop = await openShop(real, onTestFinished, { files, pods: 2, policy });
    shop.remote.push({ "values.yaml": values("v2-errors30", "blue") });
    await reverted(shop);
    expect(`${shop.file("values.yaml")}\r\n`).toBe(values("v1", "blue"));
    await expect.poll(() => shop.ready()).toEqual({ "web:v1": 2 });
    expect((await shop.live("Deployment")).metadata.annotations.team).toBe("blue");
  });
});
