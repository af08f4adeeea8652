// Kubeconfigs, and what a client must do with each. The fast suite runs them with Belay and the real-cluster suite
// with kubectl, so the two are held to the same expectations.
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { delimiter, dirname } from "node:path";
import { describe, expect, it } from "vitest";
import { tempFiles } from "../scripted-server.ts";
import { issue } from "./certificates.ts";
import {
  CLIENT,
  INTERMEDIATE_CA,
  idToken,
  oidcProvider,
  ROOT_CA,
  recordingApi,
  recordingProxy,
  SERVER,
} from "./servers.ts";

/** Requests /api/v1, and rejects if that fails. */
export type Connect = (options: { env: Record<string, string>; context?: string }) => Promise<unknown>;

const EXEC_V1 = "client.authentication.k8s.io/v1";
const base64 = (text: string) => Buffer.from(text).toString("base64");

/** A plugin that prints these fields as its status. `status` is JavaScript. */
export function execPlugin(status: string, fields: object = {}) {
  const script = `console.log(JSON.stringify({ apiVersion: "${EXEC_V1}", kind: "ExecCredential", status: ${status} }))`;
  return { apiVersion: EXEC_V1, interactiveMode: "Never", command: process.execPath, args: ["-e", script], ...fields };
}

export function kubeconfigOf(server: string, cluster: object = {}, user: object = { token: "t" }) {
  return {
    "current-context": "test",
    contexts: [{ name: "test", context: { cluster: "test", user: "test" } }],
    clusters: [{ name: "test", cluster: { server, "certificate-authority": "ca.crt", ...cluster } }],
    users: [{ name: "test", user }],
  };
}

/** A folder with these files, the root CA and a client certificate. An object is written as JSON. */
export function homeWith(files: Record<string, unknown>) {
  const path = tempFiles({ "ca.crt": ROOT_CA.cert, "client.crt": CLIENT.cert, "client.key": CLIENT.key });
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(
      path(name),
      typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
    chmodSync(path(name), 0o700);
  }
  return path;
}

export function describeKubeconfigCases(connect: Connect): void {
  const run = async (files: Record<string, unknown>, { env = {}, list = ["config"], context = undefined } = {}) => {
    const path = homeWith(files);
    const variables = typeof env === "function" ? env(path) : env;
    const KUBECONFIG = list.map((name) => name && path(name)).join(delimiter);
    await connect({ env: { HOME: path(), KUBECONFIG, ...variables }, context });
    return path;
  };
  const WITH_TOKEN = { path: "/api/v1", authorization: "Bearer t" };
  const NO_CA = { "certificate-authority": undefined };

  describe("loading", () => {
    it("ignores incomplete entries that the context does not use", async () => {
      const api = await recordingApi();
      const config = kubeconfigOf(api.url);
      config.contexts.unshift(
        { name: "no-cluster", context: { user: "test" } },
        { name: "empty", context: null },
        { name: "" },
      );
      config.clusters.unshift(
        { name: "no-server", cluster: {} },
        { name: "lost", cluster: { "certificate-authority": "absent" } },
      );
      config.users.unshift(
        { name: "empty", user: null },
        { name: "lost", user: { tokenFile: "absent", "token-file": "absent" } },
      );
      await run({ config });
      expect(api.requests.at(-1)).toEqual(WITH_TOKEN);
    });

    it("takes each entry whole from the first file that has it, with paths relative to that file", async () => {
      const api = await recordingApi();
      const { contexts, clusters, users } = kubeconfigOf(
        api.url,
        { "certificate-authority": "../ca.crt" },
        { tokenFile: "token" },
      );
      const late = { ...kubeconfigOf(`${api.url}/late`, {}, { token: "late", as: "late" }), "current-context": "late" };
      const files = {
        empty: "",
        a: { "current-context": "", contexts },
        "b/config": { "current-context": "test", clusters },
        "c/config": { users },
        "c/token": "t",
        late,
      };
      await run(files, { list: ["absent", "", "empty", "a", "b/config", "a", "c/config", "late"] });
      expect(api.requests.at(-1)).toEqual(WITH_TOKEN);
    });

    it("prefers --context to a current context that does not exist", async () => {
      const api = await recordingApi();
      await run({ config: { ...kubeconfigOf(api.url), "current-context": "gone" } }, { context: "test" });
      expect(api.requests.at(-1)).toEqual(WITH_TOKEN);
    });

    it.each([".kube/config", ".kube/.kubeconfig"])("reads ~/%s when KUBECONFIG is empty", async (file) => {
      const api = await recordingApi();
      await run({ [file]: kubeconfigOf(api.url, { "certificate-authority": "../ca.crt" }) }, { list: [] });
      expect(api.requests.at(-1)).toEqual(WITH_TOKEN);
    });

    it.each([
      ["UTF-8", (text) => text],
      ["UTF-16", (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16()],
    ])("reads YAML 1.1 in %s, with merge keys, repeated keys and unindented brackets", async (_, encode) => {
      const api = await recordingApi();
      const yaml = `current-context: other
current-context: test
defaults: &defaults {insecure-skip-tls-verify: yes}
clusters:
- name: test
  cluster:
    <<: *defaults
    server: ${api.url}
    certificate-authority-data: ""
    proxy-url: null
contexts: [
{name: test, context: {cluster: test, user: test}}
]
users:
- {name: test, user: {token: t}}
---
`;
      await run({ config: encode(yaml) });
      expect(api.requests.at(-1)).toEqual(WITH_TOKEN);
    });
  });

  describe("the server's address", () => {
    it("keeps a path and drops a query", async () => {
      const api = await recordingApi();
      await run({ config: kubeconfigOf(`${api.url}/k8s/clusters/c-1/?a=b`) });
      expect(api.requests.at(-1)).toEqual({ ...WITH_TOKEN, path: "/k8s/clusters/c-1/api/v1" });
    });

    it("with no scheme is plain HTTP, to which no credentials are sent", async () => {
      const api = await recordingApi({ tls: false });
      await run({ config: kubeconfigOf(`127.0.0.1:${api.port}`) });
      expect(api.requests.at(-1)).toEqual({ path: "/api/v1" });
    });

    it("over plain HTTP needs no user", async () => {
      const api = await recordingApi({ tls: false });
      await run({ config: { ...kubeconfigOf(api.url), users: null } });
      expect(api.requests.at(-1)).toEqual({ path: "/api/v1" });
    });

    it("may hold a login", async () => {
      const api = await recordingApi();
      await run({ config: kubeconfigOf(api.url.replace("//", "//ann:p%40ss@")) });
      expect(api.requests.at(-1).authorization).toBe(`Basic ${base64("ann:p@ss")}`);
    });
  });

  describe("trust", () => {
    const trusting = (pem: string) => ({ ...NO_CA, "certificate-authority-data": base64(pem) });

    it.each([
      ["an intermediate CA", trusting(INTERMEDIATE_CA.cert)],
      ["the server's own certificate", trusting(SERVER.cert)],
      ["a bundle with comments", trusting(`# old\n${issue("other").cert}# new\n${ROOT_CA.cert}`)],
      ["insecure-skip-tls-verify", { ...NO_CA, "insecure-skip-tls-verify": true }],
    ])("is given by %s", async (_, cluster) => {
      const api = await recordingApi();
      await run({ config: kubeconfigOf(api.url, cluster) });
      expect(api.requests.at(-1)).toEqual(WITH_TOKEN);
    });

    it.each([
      ["SSL_CERT_FILE", "certs/ca.pem"],
      ["SSL_CERT_DIR", "certs"],
    ])("is given by the system's certificates in %s", async (variable, name) => {
      const api = await recordingApi();
      await run(
        { config: kubeconfigOf(api.url, NO_CA), "certs/ca.pem": ROOT_CA.cert },
        { env: (path) => ({ [variable]: path(name) }) },
      );
      expect(api.requests.at(-1)).toEqual(WITH_TOKEN);
    });

    it.each([
      ["api.test", "api.test"],
      ["::1", undefined],
    ])("checks the certificate against the tls-server-name %s", async (name, sent) => {
      const api = await recordingApi({ tls: issue("server", { issuer: ROOT_CA, hosts: [name] }) });
      await run({ config: kubeconfigOf(api.url, { "tls-server-name": name }) });
      expect(api.requests.at(-1)).toEqual({ ...WITH_TOKEN, serverName: sent });
    });

    it.each([
      ["no CA", NO_CA],
      ["another intermediate of the same root", trusting(issue("sibling", { issuer: ROOT_CA }).cert)],
      ["another CA of the same name", trusting(issue("intermediate").cert)],
      ["another host name", { "tls-server-name": "other.test" }],
      ["another address", { "tls-server-name": "127.0.0.2" }],
    ])("is not given by %s", async (_, cluster) => {
      const api = await recordingApi();
      await expect(run({ config: kubeconfigOf(api.url, cluster) })).rejects.toThrow(/certificate/);
      expect(api.requests).toEqual([]);
    });
  });

  describe("the user", () => {
    const certificateFiles = { "client-certificate": "client.crt", "client-key": "client.key" };
    const certificateData = { "client-certificate-data": base64(CLIENT.cert), "client-key-data": base64(CLIENT.key) };
    const issuedCertificate = JSON.stringify({ clientCertificateData: CLIENT.cert, clientKeyData: CLIENT.key });
    const failingPlugin = execPlugin("process.exit(1)");
    const impersonation = {
      as: "zoë",
      "as-uid": "7",
      "as-groups": ["a", "b"],
      "as-user-extra": { "example.com/scope": ["x", "y"] },
    };

    it.each([
      ["a token file in preference to a token", { token: "t", tokenFile: "token" }, { authorization: "Bearer filed" }],
      ["a token if the token file is missing", { token: "t", tokenFile: "absent" }, { authorization: "Bearer t" }],
      ["a password", { username: "ann", password: "p:w" }, { authorization: `Basic ${base64("ann:p:w")}` }],
      ["a name with no password", { username: "ann" }, { authorization: `Basic ${base64("ann:")}` }],
      ["certificate files", certificateFiles, { client: "carol" }],
      [
        "certificate data and a token",
        { ...certificateData, token: "t" },
        { client: "carol", authorization: "Bearer t" },
      ],
      ["a token beside a stray key", { token: "t", "client-key": "absent" }, { authorization: "Bearer t" }],
      ["a plugin's token", { exec: execPlugin('{ token: "issued" }') }, { authorization: "Bearer issued" }],
      ["a plugin's certificate", { exec: execPlugin(issuedCertificate) }, { client: "carol" }],
      ["a token, without running the plugin", { token: "t", exec: failingPlugin }, { authorization: "Bearer t" }],
      ["a certificate, without running the plugin", { ...certificateFiles, exec: failingPlugin }, { client: "carol" }],
      [
        "impersonation",
        { token: "t", ...impersonation },
        {
          authorization: "Bearer t",
          "impersonate-user": "zoë",
          "impersonate-uid": "7",
          "impersonate-group": "a|b",
          "impersonate-extra-example.com%2fscope": "x|y",
        },
      ],
    ])("logs in with %s", async (_, user, expected) => {
      const api = await recordingApi();
      await run({ config: kubeconfigOf(api.url, {}, user), token: "filed" });
      expect(api.requests.at(-1)).toEqual({ path: "/api/v1", ...expected });
    });

    it.each(["header", "form"])(
      "refreshes an OIDC token with the client's login in the %s, and saves it",
      async (loginIn) => {
        const api = await recordingApi();
        const fresh = idToken("new", Date.now() + 3_600_000);
        const config = {
          "idp-issuer-url": await oidcProvider(fresh, loginIn),
          "idp-certificate-authority-data": base64(ROOT_CA.cert),
          "client-id": "belay",
          "client-secret": "s3cret",
          "id-token": idToken("old", Date.now() - 1000),
          "refresh-token": "old-refresh",
        };
        const path = await run({ config: kubeconfigOf(api.url, {}, { "auth-provider": { name: "oidc", config } }) });
        expect(api.requests.at(-1).authorization).toBe(`Bearer ${fresh}`);
        const saved = readFileSync(path("config"), "utf8");
        expect([fresh, "new-refresh", "old-refresh"].map((token) => saved.includes(token))).toEqual([
          true,
          true,
          false,
        ]);
      },
    );
  });

  describe("an exec plugin", () => {
    const reporting = (expression: string, fields?: object) => execPlugin(`{ token: btoa(${expression}) }`, fields);
    const reported = (api) => atob(api.requests.at(-1).authorization.slice("Bearer ".length));

    it("is told about the cluster, with its config extension and a CA that is a file", async () => {
      const api = await recordingApi();
      const proxyUrl = `http://${(await recordingProxy("http", api.port)).address}`;
      const extension = { audience: "prod", scopes: ["a"] };
      const fields = { "tls-server-name": "api.test", "proxy-url": proxyUrl, "disable-compression": true };
      const extensions = [
        { name: "other", extension: { a: 1 } },
        { name: "client.authentication.k8s.io/exec", extension },
      ];
      const exec = reporting("process.env.KUBERNETES_EXEC_INFO", { provideClusterInfo: true });
      await run({ config: kubeconfigOf(api.url, { ...fields, extensions }, { exec }) });
      const cluster = {
        server: api.url,
        ...fields,
        "certificate-authority-data": base64(ROOT_CA.cert),
        config: extension,
      };
      expect(JSON.parse(reported(api))).toEqual({
        apiVersion: EXEC_V1,
        kind: "ExecCredential",
        spec: { interactive: false, cluster },
      });
    });

    it("is told nothing about the cluster unless it asks, and is not interactive without a terminal", async () => {
      const api = await recordingApi();
      const exec = reporting("process.env.KUBERNETES_EXEC_INFO", { interactiveMode: "IfAvailable", env: null });
      await run({ config: kubeconfigOf(api.url, {}, { exec }) });
      expect(JSON.parse(reported(api)).spec).toEqual({ interactive: false });
    });

    it("gets the caller's environment, overridden by its own", async () => {
      const api = await recordingApi();
      const exec = reporting("[process.env.A, process.env.B, process.env.C]", {
        env: [
          { name: "B", value: "own" },
          { name: "C", value: "" },
        ],
      });
      await run({ config: kubeconfigOf(api.url, {}, { exec }) }, { env: { A: "a", B: "b", C: "c" } });
      expect(reported(api)).toBe("a,own,");
    });

    it.each(["./bin/login", "bin/login", "login"])(
      "is found as %s, and may leave a process running",
      async (command) => {
        const api = await recordingApi();
        const output = JSON.stringify({ apiVersion: EXEC_V1, kind: "ExecCredential", status: { token: "t" } });
        // The background process ends when the test's folder is deleted.
        const login = `#!/bin/sh\n(while [ -f "$0" ]; do /bin/sleep 0.1; done) >/dev/null &\necho '${output}'`;
        const exec = execPlugin("", { command, args: null, env: [{ name: "PATH", value: "/absent" }] });
        await run(
          { config: kubeconfigOf(api.url, {}, { exec }), "bin/login": login },
          { env: (path) => ({ PATH: path("bin") }) },
        );
        expect(api.requests.at(-1)).toEqual(WITH_TOKEN);
      },
    );

    it.each([
      ["no credentials", execPlugin("{}"), /token/],
      ["a certificate without its key", execPlugin(JSON.stringify({ clientCertificateData: CLIENT.cert })), /not both/],
      ["nothing, as it is not installed", execPlugin("", { command: "absent", installHint: "Get it." }), /Get it\./],
    ])("fails when it returns %s", async (_, exec, message) => {
      const api = await recordingApi();
      await expect(
        run({ config: kubeconfigOf(api.url, {}, { exec }) }, { env: (path) => ({ PATH: path() }) }),
      ).rejects.toThrow(message);
      expect(api.requests).toEqual([]);
    });
  });

  describe("a proxy", () => {
    it.each(["http", "https", "socks5"])("at a proxy-url of scheme %s resolves the server's name", async (scheme) => {
      const api = await recordingApi();
      const { address, tunnels } = await recordingProxy(scheme, api.port);
      await run(
        { config: kubeconfigOf("https://api.test:6443", { "proxy-url": `${scheme}://${address}` }) },
        { env: { NO_PROXY: "*" } },
      );
      expect([tunnels.at(-1), api.requests.at(-1)]).toEqual([
        "api.test:6443",
        { ...WITH_TOKEN, serverName: "api.test" },
      ]);
    });

    it("gets its login, and an IPv6 address in brackets", async () => {
      const api = await recordingApi();
      const { address, tunnels } = await recordingProxy("http", api.port);
      await run({ config: kubeconfigOf(`https://[::1]:${api.port}`, { "proxy-url": `http://ann:p%40ss@${address}` }) });
      expect([tunnels.at(-1), api.requests.at(-1)]).toEqual([
        `[::1]:${api.port} Basic ${base64("ann:p@ss")}`,
        WITH_TOKEN,
      ]);
    });

    it.each(["http", "socks5"])(
      "of scheme %s does not turn off the check of the server's certificate",
      async (scheme) => {
        const api = await recordingApi();
        const { address } = await recordingProxy(scheme, api.port);
        const config = kubeconfigOf("https://other.test", { "proxy-url": `${scheme}://${address}` });
        await expect(run({ config })).rejects.toThrow(/certificate/);
        expect(api.requests).toEqual([]);
      },
    );

    it.each(["HTTPS_PROXY", "https_proxy"])("is taken from %s, except for loopback", async (variable) => {
      const api = await recordingApi();
      const { address, tunnels } = await recordingProxy("http", api.port);
      const env = { [variable]: address, NO_PROXY: "other.test,.api.test" };
      await run({ config: kubeconfigOf(api.url) }, { env });
      expect(tunnels).toEqual([]);
      await run({ config: kubeconfigOf("https://api.test") }, { env });
      expect(tunnels.at(-1)).toBe("api.test:443");
    });
  });
}
