import { readFileSync, writeFileSync } from "node:fs";
import { describe, expect, it, onTestFinished } from "vitest";
import { systemClock } from "../../../src/base/clock.ts";
import { connectCluster } from "../../../src/cluster/connect.ts";
import { loadConnectionConfig } from "../../../src/cluster/connection/config.ts";
import { VirtualClock } from "../../../src/sandbox/clock.ts";
import { recordingLog } from "../scripted-server.ts";
import { describeKubeconfigCases, execPlugin, homeWith, kubeconfigOf } from "./kubeconfig-cases.ts";
import { INTERMEDIATE_CA, idToken, oidcProvider, ROOT_CA, recordingApi } from "./servers.ts";

const connect = (options) => connectCluster({ env: {}, log: recordingLog(), clock: systemClock, ...options });

describeKubeconfigCases(connect);

describe("in a pod", () => {
  const podEnv = (port) => ({ KUBERNETES_SERVICE_HOST: "127.0.0.1", KUBERNETES_SERVICE_PORT: String(port) });

  it("trusts a cluster CA that is an intermediate", async () => {
    const api = await recordingApi();
    const path = homeWith({ "ca.crt": INTERMEDIATE_CA.cert, token: "pod\n" });
    await connect({ env: podEnv(api.port), serviceAccountDirectory: path() });
    expect(api.requests).toEqual([{ path: "/api/v1", authorization: "Bearer pod" }]);
  });

  it("warns when KUBECONFIG is set and the service account is used all the same", async () => {
    const [api, log, path] = [await recordingApi(), recordingLog(), homeWith({ token: "pod" })];
    await connect({ env: { ...podEnv(api.port), KUBECONFIG: path("absent") }, serviceAccountDirectory: path(), log });
    expect(log.lines).toEqual([expect.stringMatching(/^warn: KUBECONFIG .* selects no cluster/)]);
  });

  it("uses the service account if the kubeconfig selects no cluster, but never in place of a misspelled one", () => {
    const withContext = (context) => ({ "current-context": "a", contexts: [{ name: "a", context }] });
    const path = homeWith({
      token: "pod",
      empty: "",
      namespace: withContext({ namespace: "shop" }),
      cluster: withContext({ cluster: "typo" }),
      context: { "current-context": "typo" },
    });
    const load = (name, options = {}) =>
      loadConnectionConfig({
        env: { ...podEnv(443), KUBECONFIG: path(name) },
        serviceAccountDirectory: path(),
        ...options,
      });
    for (const name of ["absent", "empty", "namespace"]) expect(load(name).source).toBe("service-account");
    for (const name of ["cluster", "context"]) expect(() => load(name)).toThrow('"typo"');
    expect(() => load("empty", { kubeconfig: path("empty") })).toThrow("has no current context");
    expect(() => load("empty", { context: "prod" })).toThrow('"prod" is not in');
  });
});

describe("renewing credentials", () => {
  /** Returns a function that advances the clock, sends a request and returns the token that it carried. */
  async function connectAs(userAt: (nowMs: number) => object | Promise<object>) {
    const api = await recordingApi();
    const clock = new VirtualClock();
    const path = homeWith({ config: kubeconfigOf(api.url, {}, await userAt(clock.now())) });
    const cluster = await connect({ kubeconfig: path("config"), clock });
    const tokenAfter = async (delayMs: number) => {
      await clock.advance(delayMs);
      await cluster.read("/api/v1");
      return api.requests.at(-1).authorization.slice("Bearer ".length);
    };
    return { tokenAfter, clock, path };
  }

  it("runs a plugin again as soon as its token expires", async () => {
    const expiry = (nowMs) => JSON.stringify(new Date(nowMs + 20_000));
    const { tokenAfter } = await connectAs((nowMs) => ({
      exec: execPlugin(`{ token: crypto.randomUUID(), expirationTimestamp: ${expiry(nowMs)} }`),
    }));
    const first = await tokenAfter(0);
    expect(await tokenAfter(19_000)).toBe(first);
    expect(await tokenAfter(1000)).not.toBe(first);
  });

  it("keeps a plugin's token that has no expiry", async () => {
    const { tokenAfter } = await connectAs(() => ({ exec: execPlugin("{ token: crypto.randomUUID() }") }));
    expect(await tokenAfter(0)).toBe(await tokenAfter(3_600_000));
  });

  const oidcUser = (config) => ({ "auth-provider": { name: "oidc", config } });

  it("takes an OIDC token that kubectl has saved meanwhile, and says when none can be had", async () => {
    const { tokenAfter, clock, path } = await connectAs((nowMs) =>
      oidcUser({ "id-token": idToken("a", nowMs + 30_000) }),
    );
    const [first, second] = [await tokenAfter(0), idToken("b", clock.now() + 90_000)];
    writeFileSync(path("config"), readFileSync(path("config"), "utf8").replace(first, second));
    expect(await tokenAfter(30_000)).toBe(second);
    await expect(tokenAfter(60_000)).rejects.toThrow("id-token is missing or expired");
  });

  it("uses a refreshed OIDC token even if the kubeconfig is locked", async () => {
    let fresh: string;
    const { tokenAfter, path } = await connectAs(async (nowMs) => {
      fresh = idToken("new", nowMs + 3_600_000);
      const client = { "client-id": "belay", "client-secret": "s3cret", "refresh-token": "old-refresh" };
      const provider = {
        "idp-issuer-url": await oidcProvider(fresh, "header"),
        "idp-certificate-authority-data": btoa(ROOT_CA.cert),
      };
      return oidcUser({ ...client, ...provider, "id-token": idToken("old", nowMs + 30_000) });
    });
    writeFileSync(path("config.lock"), "held");
    expect(await tokenAfter(30_000)).toBe(fresh);
    expect(readFileSync(path("config"), "utf8")).toContain("old-refresh");
    expect(readFileSync(path("config.lock"), "utf8")).toBe("held");
  });
});

it.each([
  ["IfAvailable", true],
  ["Always", true],
  ["Never", false],
])("on a terminal, a plugin of interactiveMode %s is told interactive: %s", async (interactiveMode, expected) => {
  const { isTTY } = process.stdin;
  onTestFinished(() => void Object.assign(process.stdin, { isTTY }));
  process.stdin.isTTY = true;
  const api = await recordingApi();
  const exec = execPlugin("{ token: String(JSON.parse(process.env.KUBERNETES_EXEC_INFO).spec.interactive) }", {
    interactiveMode,
  });
  await connect({ kubeconfig: homeWith({ config: kubeconfigOf(api.url, {}, { exec }) })("config") });
  expect(api.requests[0].authorization).toBe(`Bearer ${expected}`);
});

it.each([
  [{}, { "as-groups": "hunter2" }, /in user "test", as-groups is missing or has the wrong type/],
  [{}, { exec: { args: ["hunter2"] } }, /exec.command is missing/],
  [{ "proxy-url": "ftp://ann:hunter2@127.0.0.1" }, {}, /not an http, https or socks5 URL/],
])("names a wrong field of the cluster %j or the user %j without quoting it", async (cluster, user, message) => {
  const path = homeWith({ config: kubeconfigOf((await recordingApi()).url, cluster, user) });
  const error = await connect({ kubeconfig: path("config") }).catch((error) => error);
  expect(error).toMatchObject({ exitCode: 2, message: expect.stringMatching(message) });
  expect(error.message).not.toContain("hunter2");
});
