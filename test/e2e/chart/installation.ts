import { mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BELAY_ARGV } from "../../support/cli.ts";
import type { TestCluster } from "../harness/cluster.ts";
import { Program } from "../harness/processes.ts";
import { CHART, helm } from "./helm.ts";

/** Installs the chart in a new namespace that enforces restricted pod security, and waits for its pods. */
export async function install(real: TestCluster, values: object, secrets: Record<string, object> = {}) {
  const namespace = await real.namespace("belay");
  await real.kubectl(["label", "namespace", namespace, "pod-security.kubernetes.io/enforce=restricted"]);
  for (const [name, stringData] of Object.entries(secrets)) {
    await real.api.create({ apiVersion: "v1", kind: "Secret", metadata: { namespace, name }, stringData });
  }
  const place = [`--namespace=${namespace}`, `--kubeconfig=${real.kubeconfig}`];
  await helm(["install", "belay", CHART, "--wait", ...place], values);
  const pods = await real.api.list({ apiVersion: "v1", kind: "Pod", namespace });
  const replicas = await Promise.all(pods.map((pod) => startContainer(real, pod)));
  return { namespace, replicas, uninstall: () => helm(["uninstall", "belay", ...place], {}) };
}

/**
 * Does a kubelet's part, since the test cluster runs no container: the pod's own arguments, its volumes as folders, and
 * a token that is bound to it. It gets a loopback address, and listens on that alone.
 */
async function startContainer(real: TestCluster, { metadata, spec }) {
  const { namespace, name } = metadata;
  const [{ args, volumeMounts }] = spec.containers;
  const root = mkdtempSync(join(real.directory, "pod-"));
  for (const { name: volume, mountPath } of volumeMounts) {
    mkdirSync(join(root, mountPath), { recursive: true });
    const sources = spec.volumes.find((each) => each.name === volume).projected?.sources ?? [];
    for (const { secret } of sources.filter((source) => source.secret)) {
      const { data } = await real.api.get({ apiVersion: "v1", kind: "Secret", namespace, name: secret.name });
      for (const { key, path } of secret.items) writeFileSync(join(root, mountPath, path), data[key], "base64");
    }
  }
  const ip = real.spareAddress();
  const local = args.map((argument: string) =>
    argument
      .replace(/=(\/(etc|var\/lib)\/belay)/, `=${root}$1`)
      .replace("--listen=:", `--listen=${ip}:`)
      .replace("$(POD_IP)", ip),
  );
  const bound = ["--bound-object-kind=Pod", `--bound-object-name=${name}`];
  const token = await real.kubectl(["create", "token", spec.serviceAccountName, `--namespace=${namespace}`, ...bound]);
  const env = { PATH: process.env.PATH, TMPDIR: join(root, "tmp"), KUBECONFIG: real.kubeconfigWithToken(token.trim()) };
  const program = real.adopt(new Program(process.execPath, [...BELAY_ARGV, ...local], env));
  const url = `http://${ip}:8080`;
  const { startupProbe, livenessProbe, readinessProbe } = spec.containers[0];
  for (const { httpGet } of [startupProbe, livenessProbe, readinessProbe]) {
    await program.until(async () => (await fetch(`${url}${httpGet.path}`)).ok);
  }
  return { name, url, program, leads: () => program.output.includes("leading as") };
}
