import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it } from "vitest";
import { tempDir, testRemote } from "../../git/remote.ts";
import { belay } from "../../support/cli.ts";
import { configMap, secret } from "../../support/manifests.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { corpus } from "../harness/corpus.ts";

let real: TestCluster;
beforeAll(async () => {
  real = await startCluster({ controllers: true });
});
afterAll(() => real.stop());

function filesOf(folder: string): Record<string, string> {
  const paths = readdirSync(corpus(folder), { recursive: true }).map((path) => join(folder, String(path)));
  const files = paths.filter((path) => statSync(corpus(path)).isFile());
  return Object.fromEntries(files.map((path) => [path, readFileSync(corpus(path), "utf8")]));
}

/** A repository, and an instance that puts what names no namespace into one of its own. */
async function instance() {
  const namespace = await real.namespace("repo");
  const remote = testRemote();
  const flags = ["--name", namespace, "--default-namespace", namespace, "--kubeconfig", real.kubeconfigFor("belay")];
  const once = (...more: string[]) => belay(["run", "--once", "--repo", remote.url, ...flags, ...more]);
  const plan = (...more: string[]) => {
    const cwd = tempDir();
    remote.git("--work-tree", cwd, "restore", "--source=main", ".");
    return belay(["plan", ...flags, ...more], { cwd });
  };
  const expectQuietRun = async () => {
    const [writes, refs] = [real.writes("belay").length, remote.git("for-each-ref")];
    expect(await once()).toMatchObject({ code: 0, stdout: expect.stringContaining("nothing to apply") });
    expect([real.writes("belay").slice(writes), remote.git("for-each-ref")]).toEqual([[], refs]);
  };
  const file = (object) => JSON.stringify({ ...object, metadata: { name: object.metadata.name } });
  return { namespace, remote, once, plan, expectQuietRun, file };
}

it("syncs Online Boutique, and a second run writes nothing to the cluster or to git", async () => {
  const { namespace, remote, once, expectQuietRun } = await instance();
  remote.push(filesOf("repos/online-boutique"));
  expect(await once()).toMatchObject({ code: 0, stdout: expect.stringContaining("35 objects, 35 created") });
  expect(await real.api.list({ apiVersion: "apps/v1", kind: "Deployment", namespace })).toHaveLength(12);
  await expectQuietRun();
});

it("syncs an operator, its instance and a dozen projects' CRDs from one commit, as kubectl would", async () => {
  const { namespace, remote, once, plan, expectQuietRun } = await instance();
  const { "crds/smi-linkerd.yaml": _, ...files } = { ...filesOf("repos"), ...filesOf("crds") };
  const spec = { instances: 1, storage: { size: "1Gi" } };
  const database = { apiVersion: "postgresql.cnpg.io/v1", kind: "Cluster", metadata: { name: "db" }, spec };
  remote.push({ ...files, "a-database.json": JSON.stringify(database) });
  const { code, stdout, stderr } = await once();
  expect(code, stdout + stderr).toBe(0);
  expect(await real.api.get({ ...database, namespace, name: "db" })).toMatchObject({ spec });
  await expectQuietRun();
  expect(await plan()).toMatchObject({ code: 0, stdout: expect.stringContaining("No changes") });

  const dir = tempDir();
  const manifests = Object.entries(files).filter(([path]) => !path.endsWith("kustomization.yaml"));
  for (const [path, text] of manifests) writeFileSync(join(dir, path.replaceAll("/", "-")), text);
  await real.kubectl(["config", "set-context", "--current", "--namespace", namespace]);
  expect(await real.kubectl(["diff", "--server-side", "--force-conflicts", "-f", dir])).toBe("");
});

it("keeps a moved object, and holds the deletions after the source folder is renamed until a commit confirms them", async () => {
  const { namespace, remote, once, file } = await instance();
  const live = () => real.api.get({ apiVersion: "v1", kind: "ConfigMap", namespace, name: "c" });
  const text = file(configMap("c", {}));
  remote.push({ "a/c.yaml": text });
  await once();
  const { uid } = (await live()).metadata;
  remote.push({ "a/c.yaml": null, "b/d.yaml": text });
  expect(await once()).toMatchObject({ code: 0 });
  remote.push({ "b/d.yaml": null, "b/d.yaml.bak": text });
  expect((await once()).stdout).toMatch(/ConfigMap\/c: .*Belay-Prune: all/);
  expect((await live()).metadata.uid).toBe(uid);
  remote.push({}, { message: "Tear it down\n\nBelay-Prune: all" });
  expect([(await once()).code, await live()]).toEqual([0, undefined]);
});

it("never reveals a Secret's value, whatever goes wrong with the Secret", async () => {
  const { namespace, remote, once, plan, file } = await instance();
  const said: unknown[] = [];
  const runAll = async () => said.push(await plan(), await plan("-o", "json"), await once("--log-level", "debug"));
  await real.kubectl(["apply", "-n", namespace, "-f-"], { input: file(secret("s", { key: "MARKER-adopted" })) });
  remote.push({ "s.json": file(secret("s", { key: "MARKER-1" })) });
  await runAll();
  await real.kubectl(["patch", "-n", namespace, "secret/s", "-p", '{"stringData": {"key": "MARKER-drift"}}']);
  await runAll();
  remote.push({
    "s.json": file({ ...secret("s", { key: "MARKER-2" }), type: "example.com/other" }),
    "config.json": file({
      ...secret("config", { ".dockerconfigjson": "MARKER" }),
      type: "kubernetes.io/dockerconfigjson",
    }),
  });
  await runAll();
  remote.push({ "number.json": file(secret("number", { pin: 987654321 } as never)) });
  await runAll();
  remote.push({ "number.json": null, "raw.json": file({ ...secret("raw", {}), data: { key: "MARKER!" } }) });
  await runAll();
  const everything = JSON.stringify([
    said,
    remote.git("log", "--patch", `belay/${namespace}`),
    await real.kubectl(["get", "events", "-A", "-o", "json"]),
  ]);
  for (const reported of ["data.key", "immutable", "Secret/config", "number", "raw"])
    expect(everything).toContain(reported);
  expect(everything).not.toMatch(/MARKER|TUFSS0VS|987654321/);
});
