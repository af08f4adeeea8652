import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { BOOTSTRAP, fluxSource, helmRelease, kustomization } from "../../../compat/flux/documents.ts";
import { archiveOf } from "../../../source/remote/servers.ts";
import { configMap, folderWith, read } from "../../../source/repository.ts";
import { testSops } from "../../../source/sops.ts";
import { errorsOf } from "../../../source/units/documents.ts";
import { claimNetwork } from "../../harness/network.ts";
import { Program } from "../../harness/processes.ts";
import { toolPath } from "../../harness/tools.ts";

const CHART = {
  "web/Chart.yaml": { apiVersion: "v2", name: "web", version: "1.2.3" },
  "web/templates/a.yaml": `apiVersion: v1
kind: ConfigMap
metadata: {name: {{ .Release.Name }}}
data: {version: {{ .Chart.Version | quote }}, values: {{ toJson .Values | quote }}}
`,
};
const readFlux = (files) => read(files, { path: "cluster", interpret: ["flux"] });

it("checks a release without the values of an encrypted Secret, if the command has no key", async () => {
  const valuesFrom = [{ kind: "Secret", name: "values" }];
  const metadata = { name: "values", namespace: "flux-system" };
  const secret = { apiVersion: "v1", kind: "Secret", metadata, stringData: { "values.yaml": "a: 1" } };
  const files = {
    ...CHART,
    "cluster/a.yaml": helmRelease("web", { chart: { spec: { chart: "./web", sourceRef: BOOTSTRAP } }, valuesFrom }),
    "cluster/secret.yaml": await (await testSops()).yaml(secret),
  };
  const source = await read(files, { path: "cluster", interpret: ["flux"], allowEncrypted: true });
  expect([errorsOf(source), source.object("/ConfigMap/flux-system/web").data.values]).toEqual([[], "{}"]);
  expect(source.said).toContainEqual(expect.stringMatching(/^warning: .*flux-system\/values is encrypted/));
});

it("renders a release with generated values, a literal value and a patch", async () => {
  const release = helmRelease("web", {
    chart: { spec: { chart: "./web", sourceRef: BOOTSTRAP } },
    targetNamespace: "shop",
    values: { b: 2 },
    valuesFrom: [
      { kind: "ConfigMap", name: "values" },
      { kind: "ConfigMap", name: "values", valuesKey: "port", targetPath: "port", literal: true },
    ],
    postRenderers: [
      {
        kustomize: {
          patches: [{ patch: "- {op: add, path: /data/patched, value: x}", target: { kind: "ConfigMap" } }],
        },
      },
    ],
  });
  const values = {
    ...configMap("values", { "values.yaml": "a: 1\nb: 1", port: "80" }),
    metadata: { name: "values", namespace: "flux-system" },
  };
  const source = await readFlux({
    ...CHART,
    "cluster/a.yaml": [release, kustomization("config")],
    "config/a.yaml": values,
  });
  expect(errorsOf(source)).toEqual([]);
  expect(source.object("/ConfigMap/shop/shop-web").data).toEqual({
    version: "1.2.3",
    values: '{"a":1,"b":2,"port":"80"}',
    patched: "x",
  });
});

it("adds an OCIRepository's digest to the chart's version, as the labels of running pods have it", async () => {
  const network = await claimNetwork();
  onTestFinished(network.release);
  const host = `${network.host}:5000`;
  const cwd = folderWith({ "web.tgz": archiveOf(CHART) });
  const settings = {
    version: "0.1",
    storage: { filesystem: { rootdirectory: join(cwd, "data") } },
    http: { addr: host },
  };
  const registry = new Program(toolPath("docker-registry"), [
    "serve",
    join(folderWith({ "config.yml": settings }), "config.yml"),
  ]);
  onTestFinished(async () => void (await registry.kill()));
  await registry.until(() => registry.output.includes("listening on"));
  const pushed = spawnSync(toolPath("helm"), ["push", "web.tgz", `oci://${host}/charts`, "--plain-http"], {
    cwd,
    env: { HOME: cwd },
  });
  const [, digest] = /sha256:(\w{12})/.exec(`${pushed.stdout}${pushed.stderr}`);

  const source = await readFlux({
    "cluster/a.yaml": [
      fluxSource("OCIRepository", "web", { url: `oci://${host}/charts/web`, ref: { semver: "1.x" } }),
      helmRelease("web", { chartRef: { kind: "OCIRepository", name: "web" } }),
    ],
  });
  expect(errorsOf(source)).toEqual([]);
  expect(source.object("/ConfigMap/flux-system/web").data.version).toBe(`1.2.3+${digest}`);
});
