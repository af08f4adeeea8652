import { onTestFinished } from "vitest";
import { secretReader } from "../../src/cluster/secrets.ts";
import { createHooks } from "../../src/hooks/runner.ts";
import { hook } from "../../src/policy/schema/hooks.ts";
import { SandboxCluster } from "../../src/sandbox/cluster.ts";
import { recordingLog, SkippingClock } from "../cluster/scripted-server.ts";

export const CONTEXT = {
  policy: "web-canary",
  workload: { kind: "Deployment", namespace: "default", name: "web" },
  release: "r1",
  checksum: "abc123",
  phase: "Progressing",
  callId: "call-1",
};

export const parseHook = (fields: object) => hook.parse({ name: "check", ...fields });

export function setUpHooks({ clock = new SkippingClock(), cluster = new SandboxCluster(clock), ...options } = {}) {
  const log = recordingLog();
  const life = new AbortController();
  onTestFinished(() => life.abort());
  const restart = () =>
    createHooks({
      cluster,
      instance: "prod",
      clock,
      log,
      readSecret: secretReader(cluster, "kube-system"),
      ...options,
    });
  const hooks = restart();
  return {
    clock,
    cluster,
    log,
    life,
    hooks,
    restart,
    call: (fields: object, context = {}) => hooks.call(parseHook(fields), { ...CONTEXT, ...context }, life.signal),
    putSecret: (stringData: object) =>
      cluster.apply({ apiVersion: "v1", kind: "Secret", metadata: { namespace: "default", name: "keys" }, stringData }),
  };
}
