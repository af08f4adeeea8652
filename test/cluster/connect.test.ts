import { mkdirSync, writeFileSync } from "node:fs";
import { delimiter } from "node:path";
import { describe, expect, it } from "vitest";
import { systemClock } from "../../src/base/clock.ts";
import { describeError } from "../../src/base/problem.ts";
import { connectCluster } from "../../src/cluster/connect.ts";
import { loadConnectionConfig } from "../../src/cluster/connection/config.ts";
import { kubeconfigText, recordingLog, scriptedServer, status, tempFiles } from "./scripted-server.ts";

async function failureOf(options) {
  const error = await connectCluster({ env: {}, log: recordingLog(), clock: systemClock, ...options }).catch(
    (error) => error,
  );
  expect(error).toMatchObject({ name: "Problem", exitCode: 2, remedy: expect.any(String) });
  return describeError(error);
}

describe("finding the cluster", () => {
  const config = (name) => kubeconfigText(`https://${name}.example`, {}, name);

  it("prefers the flag, then KUBECONFIG, then the home folder, then the pod's account", () => {
    const path = tempFiles({ flag: config("flag"), listed: config("listed"), token: "t" });
    mkdirSync(path(".kube"));
    writeFileSync(path(".kube/config"), config("home"));
    const server = (env, kubeconfig?) =>
      loadConnectionConfig({ env, kubeconfig, serviceAccountDirectory: path() }).cluster.server;
    const pod = { KUBERNETES_SERVICE_HOST: "::1", KUBERNETES_SERVICE_PORT: "6443" };
    const all = { ...pod, HOME: path(), KUBECONFIG: path("listed") };
    expect(server(all, path("flag"))).toBe("https://flag.example");
    expect(server(all)).toBe("https://listed.example");
    expect(server({ ...pod, HOME: path() })).toBe("https://home.example");
    expect(server(pod)).toBe("https://[::1]:6443");
  });

  it("merges the files of KUBECONFIG as kubectl does: missing ones skipped, the first winning", () => {
    const path = tempFiles({ a: config("a"), b: config("b"), again: kubeconfigText("https://late.example", {}, "a") });
    const env = { KUBECONFIG: ["absent", "a", "b", "again"].map((name) => path(name)).join(delimiter) };
    expect(loadConnectionConfig({ env }).cluster.server).toBe("https://a.example");
    expect(loadConnectionConfig({ env, context: "b" }).cluster.server).toBe("https://b.example");
  });

  it("reads a kubeconfig that PowerShell saved, with paths relative to it", () => {
    const user = { "client-certificate": "me.crt", exec: { command: "./login" } };
    const path = tempFiles({
      config: Buffer.from(`\ufeff${kubeconfigText("https://a.example", user)}\r\n`, "utf16le"),
    });
    expect(loadConnectionConfig({ env: {}, kubeconfig: path("config") }).user).toMatchObject({
      "client-certificate": path("me.crt"),
      exec: { command: path("login") },
    });
  });
});

describe("a wrong setup is explained in one message", () => {
  it("when nothing is configured, instead of trying a default address", () => {
    expect(() => loadConnectionConfig({ env: { HOME: tempFiles()() } })).toThrow(/no cluster is configured/);
    const pod = { env: { KUBERNETES_SERVICE_HOST: "127.0.0.1" }, serviceAccountDirectory: tempFiles()() };
    expect(() => loadConnectionConfig(pod)).toThrow(/no service account token/);
  });

  it.each([
    ["a missing file", undefined, {}, /kubeconfig .*config does not exist/],
    ["an empty file", "# nothing\n", {}, /has no current context/],
    ["a syntax error", "users:\n- user:\n    token: hunter2\n   x: [", {}, /config:4: this is not a valid kubeconfig/],
    [
      "an unknown context",
      kubeconfigText("https://a.example"),
      { context: "prod" },
      /"prod" is not in .*--context: test/,
    ],
    ["a server with a path and no scheme", kubeconfigText("a.example:6443/path"), {}, /not an http or https URL/],
  ])("for %s", async (_, content, options, expected) => {
    const path = tempFiles(content === undefined ? {} : { config: content });
    const message = await failureOf({ kubeconfig: path("config"), ...options });
    expect(message).toMatch(expected);
    expect(message).not.toContain("hunter2");
  });

  const plugin = (script) => ({ exec: { command: "/bin/sh", args: ["-c", script] } });

  it.each([
    [
      "rejected credentials",
      { token: "hunter2" },
      [401, status(401, "Unauthorized")],
      /does not accept the credentials/,
    ],
    ["a web page", {}, [200, "<html>hunter2"], /does not answer in JSON/],
    ["another sort of server", {}, [404, "hunter2"], /is not a Kubernetes API server/],
    ["a server that is down", {}, undefined, /cannot reach the API server at http:\/\/127.0.0.1:\d+: .*ECONNREFUSED/],
    ["a missing token file", { tokenFile: "absent" }, [200], /cannot load the credentials: .*absent/],
    ["a missing plugin", { exec: { command: "./absent", installHint: "Get it." } }, [200], /not installed. Get it./],
    ["a failing plugin", plugin("echo log in first >&2; exit 1"), [200], /failed: log in first/],
    ["a plugin that prints a bare token", plugin("echo hunter2"), [200], /printed no ExecCredential/],
  ])("for %s", async (_, user, answer, expected) => {
    const server = await scriptedServer(({ reply }) => reply(...answer));
    if (!answer) server.close();
    const message = await failureOf({ kubeconfig: tempFiles({ config: kubeconfigText(server.url, user) })("config") });
    expect(message).toMatch(expected);
    expect(message).not.toContain("hunter2");
  });
});
