import { execFileSync } from "node:child_process";
import { copyFileSync, mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { connect as dial } from "node:net";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { systemClock } from "../../../src/base/clock.ts";
import { refOf } from "../../../src/base/object.ts";
import { connectCluster } from "../../../src/cluster/connect.ts";
import { recordingLog } from "../../cluster/scripted-server.ts";
import { configMap } from "../../contract/objects.ts";
import { startCluster, type TestCluster } from "../harness/cluster.ts";
import { listen } from "../harness/network.ts";
import { scratchDirectory } from "../harness/processes.ts";
import { toolPath } from "../harness/tools.ts";

const CONFIG_MAP = { apiVersion: "v1", kind: "ConfigMap" };
const keys = scratchDirectory();
const [cert, key] = [join(keys.path, "client.crt"), join(keys.path, "client.key")];
let real: TestCluster;

beforeAll(async () => {
  const request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/O=system:masters/CN=carol"];
  execFileSync(toolPath("openssl"), [...request, "-keyout", key, "-out", cert], { stdio: "ignore" });
  real = await startCluster({ users: ["alice"], apiServerFlags: [`--client-ca-file=${cert}`] });
});
afterAll(() => Promise.all([real?.stop(), keys.remove()]));

const connect = (options) => connectCluster({ env: {}, log: recordingLog(), clock: systemClock, ...options });

function withServer(kubeconfig: string, fields: object): string {
  const config = JSON.parse(readFileSync(kubeconfig, "utf8"));
  Object.assign(config.clusters[0].cluster, fields);
  writeFileSync(kubeconfig, JSON.stringify(config));
  return kubeconfig;
}

it("sends fields that a typed client would drop, and names in their own case", async () => {
  const namespace = await real.namespace();
  const spec = { podSelector: {}, ingress: [{ from: [{ podSelector: { matchLabels: { app: "web" } } }] }] };
  const policy = {
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { namespace, name: "a" },
    spec,
  };
  const role = {
    apiVersion: "rbac.authorization.k8s.io/v1",
    kind: "ClusterRole",
    metadata: { name: "system:My Role?" },
  };
  for (const object of [policy, role]) {
    await real.api.apply(object);
    expect(await real.api.get(refOf(object))).toMatchObject(object);
  }
  await expect(real.api.apply({ ...policy, spec: { podSelecter: {} } })).rejects.toThrow(/podSelecter/);
});

it("applies text that is fine in JSON and special in YAML", async () => {
  const data = { text: "a\u0085b\u007f\u009f \u2028 c\ufeff\uffff\u0000\t😀 \\/" };
  expect((await real.api.apply(configMap(await real.namespace(), "a", data))).data).toEqual(data);
});

it("quotes no value of a Secret, whatever is wrong with it", async () => {
  const identity = { apiVersion: "v1", kind: "Secret", metadata: { namespace: await real.namespace(), name: "a" } };
  await real.api.create({ ...identity, stringData: { stored: "hunter2-stored" } });
  const faults = [
    { stringData: { pin: 7654321 } },
    { stringData: { pin: 7654321.5e20 } },
    { stringData: { nested: { password: "hunter2" } } },
    { stringData: ["hunter2"] },
    { stringData: "hunter2" },
    { data: { plain: "hunter2!" } },
    { data: { pin: 7654321 } },
    { stringdata: { password: "hunter2" } },
    { stringData: { "bad key": "hunter2" } },
    { stringData: { ".dockerconfigjson": "hunter2" }, type: "kubernetes.io/dockerconfigjson" },
  ];
  for (const fault of faults) {
    const secret = { ...identity, ...fault };
    const { api } = real;
    for (const write of [() => api.apply(secret), () => api.update(secret), () => api.patch(refOf(secret), fault)]) {
      const { status, message, causes } = await write().catch((error) => error);
      expect(status).toBeGreaterThanOrEqual(400);
      expect(JSON.stringify([message, causes])).not.toMatch(/hunter2|aHVudGVy|654321/);
    }
  }
});

it("follows a watch through a restart of the API server, and is quiet at rest", async () => {
  const namespace = await real.namespace();
  const api = await connect({ kubeconfig: real.kubeconfigFor("belay") });
  await Promise.all(Array.from({ length: 600 }, (_, index) => real.api.create(configMap(namespace, `c${index}`))));
  const present = new Set();
  const watcher = {
    changed: ({ metadata }) => present.add(metadata.name),
    deleted: ({ name }) => present.delete(name),
  };
  await api.watch({ ...CONFIG_MAP, namespace }, watcher, real.signal);
  expect(present.size).toBe(600);
  await api.delete(refOf(configMap(namespace, "c0")));
  await expect.poll(() => present.size).toBe(599);
  const verbs = real.requests("belay").flatMap(({ verb, resource }) => (resource ? [verb] : []));
  expect(verbs.sort()).toEqual(["delete", "list", "list", "list", "watch"]);
  expect(real.writes("belay")).toMatchObject([{ verb: "delete", name: "c0" }]);

  await real.restartApiServer();
  await real.api.delete(refOf(configMap(namespace, "c1")));
  await real.api.create(configMap(namespace, "new"));
  await expect.poll(() => [present.has("c1"), present.has("new"), present.size]).toEqual([false, true, 599]);
});

it("logs in with a client certificate, from files or from a plugin", async () => {
  const status = { clientCertificateData: readFileSync(cert, "utf8"), clientKeyData: readFileSync(key, "utf8") };
  const exec = { command: "/usr/bin/printf", args: ["%s", JSON.stringify({ status })] };
  for (const user of [{ "client-certificate": cert, "client-key": key }, { exec }]) {
    await connect({ kubeconfig: real.controlPlane.kubeconfig(user) });
  }
  expect(real.requests("carol")).toHaveLength(2);
});

it("logs in as a pod's service account, and has only its permissions", async () => {
  const namespace = await real.namespace();
  const serviceAccountDirectory = mkdtempSync(join(real.directory, "account-"));
  writeFileSync(
    join(serviceAccountDirectory, "token"),
    await real.kubectl(["create", "token", "default", "-n", namespace]),
  );
  copyFileSync(join(real.directory, "apiserver.crt"), join(serviceAccountDirectory, "ca.crt"));
  const { hostname, port } = new URL(real.controlPlane.server);
  const api = await connect({
    serviceAccountDirectory,
    env: { KUBERNETES_SERVICE_HOST: hostname, KUBERNETES_SERVICE_PORT: port },
  });
  await expect(api.list(CONFIG_MAP)).rejects.toThrow(`"system:serviceaccount:${namespace}:default" cannot list`);
});

it("impersonates the user that the kubeconfig names", async () => {
  const api = await connect({
    kubeconfig: real.controlPlane.kubeconfig({ token: real.controlPlane.token("admin"), as: "alice" }),
  });
  await expect(api.list(CONFIG_MAP)).rejects.toMatchObject({ status: 403, message: expect.stringContaining("alice") });
});

it("keeps one tunnel open through the kubeconfig's proxy", async () => {
  const { hostname, port } = new URL(real.controlPlane.server);
  const tunnels = [];
  const proxy = createServer().on("connect", (_, socket) => {
    tunnels.push(socket);
    socket.on("error", () => {}).write("HTTP/1.1 200 OK\r\n\r\n");
    socket.pipe(dial(Number(port), hostname).on("error", () => {})).pipe(socket);
  });
  onTestFinished(() => {
    proxy.close();
    for (const socket of tunnels) socket.destroy();
  });
  const proxyUrl = `http://127.0.0.1:${await listen(proxy, "127.0.0.1", 0)}`;
  const api = await connect({ kubeconfig: withServer(real.kubeconfigFor("admin"), { "proxy-url": proxyUrl }) });
  for (const name of ["default", "kube-system"])
    expect(await api.get({ apiVersion: "v1", kind: "Namespace", name })).toBeDefined();
  expect(tunnels).toHaveLength(1);
});

it("explains a wrong token, no token and an untrusted certificate", async () => {
  const refused = { exitCode: 2, message: expect.stringContaining("does not accept the credentials") };
  await expect(connect({ kubeconfig: real.kubeconfigWithToken("wrong") })).rejects.toMatchObject(refused);
  await expect(connect({ kubeconfig: real.controlPlane.kubeconfig({}) })).rejects.toMatchObject(refused);
  const untrusted = withServer(real.kubeconfigFor("admin"), { "certificate-authority": cert });
  await expect(connect({ kubeconfig: untrusted })).rejects.toMatchObject({
    exitCode: 2,
    remedy: expect.stringContaining("certificate authority"),
  });
});
