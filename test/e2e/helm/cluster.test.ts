import { execFile } from "node:child_process";
import { createHash, X509Certificate } from "node:crypto";
import { mkdtempSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { loadAll } from "js-yaml";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { toYaml } from "../../../src/yaml/print.ts";
import { testRemote } from "../../git/remote.ts";
import { folderWith } from "../../source/repository.ts";
import { belay } from "../../support/cli.ts";
import { service } from "../../support/manifests.ts";
import { runBelay } from "../harness/belay.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { asFiles, openShop } from "../release/shop.ts";
import { chart, configMap, countedHelm, crd, GENERATED, helmChart, LOOKED_UP } from "./charts.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ nodes: 1, prometheus: true });
});
afterAll(() => real?.stop());

const run = promisify(execFile);
const decoded = (data = {}) =>
  Object.fromEntries(
    Object.entries<string>(data).map(([key, value]) => [key, Buffer.from(value, "base64").toString()]),
  );

/** A repository with one release, in a namespace and an instance of its own. */
async function openRelease(files: Record<string, string>, spec: object = {}) {
  const namespace = await real.namespace("helm");
  const remote = testRemote(mkdtempSync(join(real.directory, "git-")));
  const flags = ["--name", namespace, "--namespace", `belay-${namespace}`, "--default-namespace", namespace];
  const get = (kind: string, name: string) =>
    real.api.get({ apiVersion: kind === "Deployment" ? "apps/v1" : "v1", kind, namespace, name });
  const shop = {
    namespace,
    remote,
    flags,
    printed: "",
    setValues: (values: object) => remote.push({ "web.yaml": toYaml(helmChart({ ...spec, values })) }),
    /** Each call is a new controller, as after a restart. */
    async once(...more: string[]) {
      const args = [
        "run",
        "--once",
        "--repo",
        remote.url,
        "--kubeconfig",
        real.kubeconfigFor("belay"),
        "--log-level=debug",
      ];
      const { code, stdout, stderr } = await belay([...args, ...flags, ...more]);
      shop.printed += stdout + stderr;
      return { code, stdout };
    },
    async sync() {
      const { code, stdout } = await shop.once();
      expect(code, stdout).toBe(0);
      return shop.state();
    },
    data: async (name: string) => (await get("ConfigMap", name))?.data as Record<string, string>,
    async state() {
      const [web, db] = [await get("Deployment", "web"), await get("Deployment", "db")];
      return {
        web: decoded((await get("Secret", "web"))?.data),
        db: decoded((await get("Secret", "db"))?.data),
        tls: decoded((await get("Secret", "tls"))?.data),
        ca: (await shop.data("trust"))?.["ca.crt"],
        templates: { web: web?.spec.template, db: db?.spec.template },
      };
    },
    loseRecords: () => real.kubectl(["delete", "secret", "-n", `belay-${namespace}`, "-l", "belay/role=record"]),
  };
  remote.push({ ...files, "web.yaml": toYaml(helmChart(spec)) });
  return shop;
}

function expectAgreement({ web, tls, ca }) {
  expect(web.url).toContain(`:${web.password}@`);
  expect(web.hash).toBe(createHash("sha256").update(web.password).digest("hex"));
  expect(web.other).not.toBe(web.password);
  expect(new Set(web.token).size).toBeGreaterThan(3);
  expect(new X509Certificate(tls["tls.crt"]).verify(new X509Certificate(ca).publicKey)).toBe(true);
}

const checksum = (template) => template.metadata.annotations["checksum/secret"];
const ALL = chart({ ...GENERATED, ...LOOKED_UP });

test("generated values agree, and last through restarts, changes and lost records", async () => {
  const shop = await openRelease(ALL);
  const first = await shop.sync();
  expectAgreement(first);

  const writes = real.writes("belay").length;
  expect(await shop.sync()).toEqual(first);
  expect(real.writes("belay").slice(writes)).toEqual([]);

  shop.setValues({ host: "db-b", mode: "b" });
  const changed = await shop.sync();
  expect(changed).toMatchObject({ tls: first.tls, db: { password: first.db.password } });
  expect(changed.web).toEqual({ ...first.web, url: first.web.url.replace("db-a", "db-b") });
  for (const name of ["web", "db"]) expect(checksum(changed.templates[name])).not.toBe(checksum(first.templates[name]));

  shop.setValues({});
  expect(await shop.sync()).toEqual(first);

  await shop.loseRecords();
  expect(await shop.sync()).toEqual(first);

  await real.kubectl(["delete", "secret", "web", "-n", shop.namespace]);
  expect(await shop.sync()).toEqual(first);

  shop.setValues({ hosts: ["new.test"] });
  const renamed = await shop.sync();
  expectAgreement(renamed);
  expect(new X509Certificate(renamed.tls["tls.crt"]).subjectAltName).toBe("DNS:new.test");

  const history = shop.remote.git("log", "--all", "-p");
  for (const value of [first.web.password, first.web.token, first.db.password, checksum(first.templates.web)]) {
    for (const form of [value, btoa(value)]) expect(history + shop.printed).not.toContain(form);
  }
}, 240_000);

test("a release that helm installed is adopted with its passwords and with no restart", async () => {
  const shop = await openRelease(ALL);
  const cwd = folderWith(ALL);
  const env = { PATH: process.env.PATH, HOME: cwd, KUBECONFIG: real.kubeconfig };
  await run("helm", ["install", "web", "./chart", "-n", shop.namespace], { cwd, env });
  const installed = await shop.state();
  expect(await shop.sync()).toEqual(installed);
  expect(await shop.sync()).toEqual(installed);

  shop.setValues({ host: "db-b" });
  const changed = await shop.sync();
  expect(changed.web).toEqual({ ...installed.web, url: installed.web.url.replace("db-a", "db-b") });
  expect(checksum(changed.templates.web)).not.toBe(checksum(installed.templates.web));
  expect(changed.templates.db).toEqual(installed.templates.db);
}, 240_000);

test("adopting a release from helm runs no hook again, and the next change does", async () => {
  const hook = `apiVersion: batch/v1
kind: Job
metadata: {name: migrate, annotations: {helm.sh/hook: "pre-install,pre-upgrade"}}
spec: {template: {spec: {restartPolicy: Never, containers: [{name: job, image: "tool:v1"}]}}}`;
  const files = chart({ ...LOOKED_UP, "migrate.yaml": hook });
  const shop = await openRelease(files);
  const cwd = folderWith(files);
  const env = { PATH: process.env.PATH, HOME: cwd, KUBECONFIG: real.kubeconfig };
  await run("helm", ["install", "web", "./chart", "-n", shop.namespace], { cwd, env });
  const jobUid = () => real.kubectl(["get", "job", "migrate", "-n", shop.namespace, "-o", "jsonpath={.metadata.uid}"]);
  const installed = await jobUid();
  await shop.sync();
  expect(await jobUid()).toBe(installed);

  shop.setValues({ tag: "v2" });
  await shop.sync();
  expect(await jobUid()).not.toBe(installed);
}, 240_000);

test("an object that a chart gives only while lookup misses it is not pruned", async () => {
  const secret = "apiVersion: v1\nkind: Secret\nmetadata: {name: db}\nstringData: {password: x{{ randAlphaNum 9 }} }";
  const once = `{{ if not (lookup "v1" "Secret" .Release.Namespace "db") }}\n${secret}\n{{ end }}`;
  const shop = await openRelease(chart({ "a.yaml": once, "b.yaml": configMap("b") }));
  const first = await shop.sync();
  expect(first.db.password).toHaveLength(10);
  expect(await shop.sync()).toEqual(first);
});

test("a chart that asks the cluster gives the same text and CRDs as under helm, and its errors", async () => {
  const asks = '{{ $_ := lookup "v1" "Secret" "default" "none" }}';
  const files = chart(
    {
      "a.yaml": `${asks}\n---${configMap("a", "text: |", "  ends with a space ")}---\n${configMap("b", "text: |-", "  b ")}---\n${configMap("c", "a: b")}`,
    },
    { "crds/a.yaml": crd("own.test", "Gadget") },
  );
  const shop = await openRelease(files);
  await shop.sync();
  const { stdout } = await run("helm", ["template", "chart"], { cwd: folderWith(files) });
  expect([await shop.data("a"), await shop.data("b"), await shop.data("c")]).toEqual(
    loadAll(stdout)
      .filter(Boolean)
      .map(({ data }) => data),
  );
  expect(await real.kubectl(["get", "crd", "-o", "name"])).toContain("gadgets.own.test");
  shop.remote.push({ "chart/templates/z.yaml": "a: [" });
  expect((await shop.once()).stdout).toContain("YAML parse error on web/templates/z.yaml");
});

test("lookup finds neither Belay's Secrets nor other namespaces, and its values stay out of errors", async () => {
  const elsewhere = await real.namespace("elsewhere");
  const count = (namespace: string) => `{{ len (lookup "v1" "Secret" ${namespace} "").items | quote }}`;
  const seen = configMap(
    "seen",
    `own: ${count(".Release.Namespace")}`,
    `belay: ${count('(print "belay-" .Release.Namespace)')}`,
    `elsewhere: ${count(`"${elsewhere}"`)}`,
    `all: ${count('""')}`,
    '{{ if .Values.fail }}{{ fail (print "bad " (b64dec (lookup "v1" "Secret" .Release.Namespace "a").data.a)) }}{{ end }}',
  );
  const shop = await openRelease(chart({ "a.yaml": seen }));
  await real.kubectl(["create", "namespace", `belay-${shop.namespace}`]);
  for (const namespace of [shop.namespace, `belay-${shop.namespace}`, elsewhere]) {
    await real.api.create({
      apiVersion: "v1",
      kind: "Secret",
      metadata: { namespace, name: "a" },
      stringData: { a: "marker-7" },
    });
  }
  const limited = `--namespaces=${shop.namespace},belay-${shop.namespace}`;
  await shop.once(limited);
  expect(await shop.data("seen")).toEqual({ own: "1", belay: "0", elsewhere: "0", all: "1" });
  expect(shop.printed).toMatch(/lookup of elsewhere-\d+\/Secret\/\* finds nothing: this instance is limited/);
  shop.setValues({ fail: true });
  expect((await shop.once(limited)).stdout).toContain("bad ***");
  expect(shop.remote.git("log", "--all", "-p") + shop.printed).not.toContain("marker-7");
});

test("a chart follows the cluster's kinds and objects, and one edit renders one chart", async () => {
  const has = (entry: string) => `{{ .Capabilities.APIVersions.Has "${entry}" | quote }}`;
  const seen = configMap(
    "seen",
    "version: {{ .Capabilities.KubeVersion.Version }}",
    `budget: ${has("policy/v1/PodDisruptionBudget")}`,
    `removed: ${has("policy/v1beta1")}`,
    `later: ${has("later.test/v1/Widget")}`,
    'found: {{ dig "data" "a" "nothing" (lookup "v1" "ConfigMap" .Release.Namespace "outside") }}',
    "given: {{ .Values.given | default 0 | quote }}",
  );
  const plain = (a: number) => ({
    "plain.yaml": toYaml(helmChart({ chart: "plain", values: { a } }, { name: "plain" })),
  });
  const shop = await openRelease(
    {
      ...chart({ "a.yaml": seen }),
      ...chart({ "a.yaml": configMap("plain", "a: v{{ .Values.a }}") }, {}, "plain"),
      ...plain(1),
    },
    { valuesFrom: [{ kind: "ConfigMap", name: "outside", optional: true }] },
  );
  const helm = countedHelm();
  const daemon = runBelay(real, shop.remote.url, shop.flags, helm.env);
  onTestFinished(() => void daemon.kill());
  const { gitVersion } = (await real.api.read("/version")) as { gitVersion: string };
  const atFirst = {
    version: gitVersion,
    budget: "true",
    removed: "false",
    later: "false",
    found: "nothing",
    given: "0",
  };
  await daemon.until(() => shop.data("seen"));
  expect(await shop.data("seen")).toEqual(atFirst);

  const before = helm.runs().length;
  shop.remote.push(plain(2));
  await daemon.until(async () => (await shop.data("plain")).a === "v2");
  expect(helm.runs().slice(before)).toEqual(["plain"]);

  await real.kubectl(["apply", "-f", "-"], { input: crd("later.test", "Widget") });
  await daemon.until(async () => (await shop.data("seen")).later === "true");
  const metadata = { namespace: shop.namespace, name: "outside" };
  await real.api.create({
    apiVersion: "v1",
    kind: "ConfigMap",
    metadata,
    data: { a: "here", "values.yaml": "given: 7" },
  });
  await daemon.until(async () => (await shop.data("seen")).given === "7");
  expect(await shop.data("seen")).toEqual({ ...atFirst, later: "true", found: "here", given: "7" });
  expect(helm.runs().slice(before + 1)).not.toContain("plain");
}, 240_000);

test("a failed release is reverted with the same passwords, through a restart, and nothing else starts one", async () => {
  const values = (tag: string, host: string) => ({ "values.yaml": `tag: ${tag}\nhost: ${host}\n` });
  const files = {
    ...chart({ ...GENERATED, ...asFiles([service("web")]) }),
    ...values("v1", "db-a"),
    "web.yaml": toYaml(helmChart({ valuesFiles: ["values.yaml"] })),
  };
  const shop = await openShop(real, onTestFinished, {
    files,
    pods: 1,
    policy: { stages: [{ weight: 50, duration: "3s" }] },
  });
  const state = async () => [(await shop.live("Secret")).data, (await shop.live("Deployment")).spec.template];
  const before = await state();
  shop.remote.push(values("v2-errors30", "db-b"));
  await shop.untilLogged("started");
  await shop.restart();
  await shop.until(() => shop.reverts().length > 0 || shop.log().includes("revert-blocked"));
  expect(shop.file("values.yaml")).toBe("tag: v1\nhost: db-a");
  await shop.until(async () => (await shop.leftovers()) === "");
  expect(await state()).toEqual(before);
  expect(shop.log().filter((event) => event === "started")).toHaveLength(1);
  const [{ password }, { metadata }] = before;
  const written = shop.remote.git("log", "--all", "-p") + shop.belay.output;
  for (const value of [password, atob(password), checksum({ metadata })]) expect(written).not.toContain(value);
}, 240_000);
