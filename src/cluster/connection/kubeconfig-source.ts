// Gets a kubeconfig user's credentials from @kubernetes/client-node, and adds the fields that kubectl supports and the
// library does not: `tokenFile`, and impersonation of groups, a UID and extra fields.
import { readFileSync } from "node:fs";
import type { OutgoingHttpHeaders } from "node:http";
import type { RequestOptions } from "node:https";
import { KubeConfig } from "@kubernetes/client-node/dist/config.js";
import type { Clock } from "../../base/clock.ts";
import type { ConnectionConfig } from "./config.ts";
import type { CredentialSource, LoadedCredentials } from "./credential-source.ts";
import { ExecPlugin } from "./exec-plugin.ts";
import type { KubeconfigUser } from "./kubeconfig-schema.ts";
import { OidcProvider } from "./oidc.ts";

export class KubeconfigSource implements CredentialSource {
  readonly #config: ConnectionConfig;
  readonly #library: KubeConfig;
  readonly #exec: ExecPlugin | undefined;
  readonly #oidc: OidcProvider | undefined;

  constructor(config: ConnectionConfig, env: NodeJS.ProcessEnv, clock: Clock) {
    const { user } = config;
    this.#config = config;
    this.#library = loadIntoLibrary(config);
    // As with kubectl, a plugin or provider is not asked if the user has credentials of its own.
    const hasHeader = user.token || user.tokenFile || user.username;
    if (user.exec && !hasHeader && !hasClientCertificate(user)) {
      this.#exec = new ExecPlugin(user.exec, config.cluster, env, clock);
    }
    if (user["auth-provider"]?.name === "oidc" && !hasHeader) this.#oidc = new OidcProvider(config, env, clock);
  }

  async load(): Promise<LoadedCredentials> {
    const { cluster, user } = this.#config;
    const options: RequestOptions & { headers: OutgoingHttpHeaders } = { headers: {} };
    await this.#library.applyToHTTPSOptions(options);
    const [ca, cert, key] = [options.ca, options.cert, options.key].map((pem) => pem?.toString());
    const issued = await (this.#exec?.load(ca) ?? this.#oidc?.load());
    const headers = { ...options.headers, ...issued?.headers, ...impersonationHeaders(user) };
    if (options.auth && !headers.Authorization) headers.Authorization = basicAuth(options.auth);
    const token = readTokenFile(user);
    if (token) headers.Authorization = `Bearer ${token}`;
    const { username, password } = new URL(cluster.server);
    // With kubectl too, a login in the server's URL takes precedence.
    if (username) headers.Authorization = basicAuth(decodeURIComponent(`${username}:${password}`));
    return { ca, cert, key, ...issued, headers };
  }

  invalidate(): void {
    this.#exec?.invalidate();
  }
}

/** Loads only the selected cluster and user, adjusted where the library would read them differently from kubectl. */
function loadIntoLibrary({ cluster, user }: ConnectionConfig): KubeConfig {
  const fileUnlessInline = (file: string | undefined, data: string | undefined): string | undefined =>
    data ? undefined : file;
  const certificate = hasClientCertificate(user) && {
    "client-certificate": fileUnlessInline(user["client-certificate"], user["client-certificate-data"]),
    "client-certificate-data": user["client-certificate-data"],
    "client-key": fileUnlessInline(user["client-key"], user["client-key-data"]),
    "client-key-data": user["client-key-data"],
  };
  const selectedUser = {
    ...certificate,
    token: user.token?.trim(),
    username: user.username,
    password: user.password ?? "",
    as: user.as,
    "auth-provider": user["auth-provider"]?.name === "oidc" ? undefined : user["auth-provider"],
  };
  const isHttps = /^https:/i.test(cluster.server);
  const selectedCluster = {
    server: cluster.server,
    "certificate-authority": isHttps
      ? fileUnlessInline(cluster["certificate-authority"], cluster["certificate-authority-data"])
      : undefined,
    "certificate-authority-data": cluster["certificate-authority-data"],
    // The library rejects plain HTTP without this. The agent that it builds is not used.
    "insecure-skip-tls-verify": !isHttps,
  };
  const name = "selected";
  const library = new KubeConfig();
  library.loadFromString(
    JSON.stringify({
      "current-context": name,
      contexts: [{ name, context: { cluster: name, user: name } }],
      clusters: [{ name, cluster: selectedCluster }],
      users: [{ name, user: selectedUser }],
    }),
  );
  return library;
}

function hasClientCertificate(user: KubeconfigUser): boolean {
  return Boolean(user["client-certificate"] || user["client-certificate-data"]);
}

function basicAuth(login: string): string {
  return `Basic ${Buffer.from(login).toString("base64")}`;
}

/** The file takes precedence over `token`, which is used only while the file cannot be read. */
function readTokenFile({ token, tokenFile }: KubeconfigUser): string | undefined {
  try {
    return tokenFile && readFileSync(tokenFile, "utf8").trim();
  } catch (error) {
    if (token) return undefined;
    throw error;
  }
}

function impersonationHeaders(user: KubeconfigUser): OutgoingHttpHeaders {
  const headers: OutgoingHttpHeaders = {};
  // Node sends each character of a header as one byte, and the API server expects UTF-8.
  const toUtf8 = (text: string): string => Buffer.from(text).toString("latin1");
  if (user.as) headers["Impersonate-User"] = toUtf8(user.as);
  if (user["as-uid"]) headers["Impersonate-Uid"] = toUtf8(user["as-uid"]);
  if (user["as-groups"]?.length) headers["Impersonate-Group"] = user["as-groups"].map(toUtf8);
  for (const [key, values] of Object.entries(user["as-user-extra"] ?? {})) {
    const escaped = encodeURIComponent(key).replaceAll("(", "%28").replaceAll(")", "%29");
    if (values?.length) headers[`Impersonate-Extra-${escaped}`] = values.map(toUtf8);
  }
  return headers;
}
