// The `oidc` auth provider of a kubeconfig. @kubernetes/client-node's version ignores the client secret and the
// identity provider's CA, and does not save a rotated refresh token, without which the user's kubectl would stop
// working.
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import type { Clock } from "../../base/clock.ts";
import { type HttpReply, type HttpRequest, isSuccess, sendHttpRequest } from "../../base/http.ts";
import { createAgent } from "./agent.ts";
import type { ConnectionConfig } from "./config.ts";
import type { LoadedCredentials } from "./credential-source.ts";
import { KubeconfigFiles } from "./kubeconfig-files.ts";
import type { KubeconfigUser } from "./kubeconfig-schema.ts";
import { proxyFromEnvironment } from "./proxy.ts";

/** An ID token is refreshed this long before it expires. */
const EXPIRY_MARGIN_MS = 10_000;
const TIMEOUT_MS = 30_000;

type OidcSettings = Record<string, string | undefined>;

export class OidcProvider {
  readonly #userEntry: ConnectionConfig["userEntry"];
  readonly #env: NodeJS.ProcessEnv;
  readonly #clock: Clock;
  #settings: OidcSettings;

  constructor({ user, userEntry }: ConnectionConfig, env: NodeJS.ProcessEnv, clock: Clock) {
    this.#userEntry = userEntry;
    this.#settings = settingsOf(user);
    this.#env = env;
    this.#clock = clock;
  }

  async load(): Promise<LoadedCredentials> {
    const isExpired = (): boolean => expiryOf(this.#settings) <= this.#clock.now();
    if (isExpired()) {
      // kubectl may have refreshed the tokens since they were read, which can invalidate the older refresh token.
      const saved = this.#readSaved();
      if (expiryOf(saved) > expiryOf(this.#settings)) this.#settings = saved;
    }
    if (isExpired()) await this.#refresh();
    return {
      headers: { Authorization: `Bearer ${this.#settings["id-token"]}` },
      expiresAtMs: expiryOf(this.#settings),
    };
  }

  async #refresh(): Promise<void> {
    const { "idp-issuer-url": issuer, "client-id": clientId, "refresh-token": refreshToken } = this.#settings;
    if (!issuer || !clientId || !refreshToken) {
      throw new Error(
        "the OIDC id-token is missing or expired, and a refresh needs refresh-token, client-id and idp-issuer-url",
      );
    }
    const discovery = await this.#send(`${issuer.replace(/\/$/, "")}/.well-known/openid-configuration`);
    const endpoint = fieldOf(discovery, "token_endpoint");
    if (!endpoint) throw new Error(`the OIDC provider ${issuer} names no token endpoint (HTTP ${discovery.status})`);
    const post = (fields: Record<string, string>, headers: Record<string, string> = {}): Promise<HttpReply> =>
      this.#send(endpoint, {
        method: "POST",
        headers: { ...headers, "content-type": "application/x-www-form-urlencoded" },
        body: String(new URLSearchParams({ grant_type: "refresh_token", refresh_token: refreshToken, ...fields })),
      });
    const secret = this.#settings["client-secret"] ?? "";
    // Providers take the client's login either in a header or in the form. kubectl tries both, in this order.
    const login = Buffer.from(`${encodeURIComponent(clientId)}:${encodeURIComponent(secret)}`).toString("base64");
    let reply = await post({}, { authorization: `Basic ${login}` });
    if (!isSuccess(reply)) reply = await post({ client_id: clientId, ...(secret && { client_secret: secret }) });
    const idToken = fieldOf(reply, "id_token");
    if (!idToken) throw new Error(`the OIDC provider ${issuer} issued no new id-token (HTTP ${reply.status})`);
    const tokens = { "id-token": idToken, "refresh-token": fieldOf(reply, "refresh_token") || refreshToken };
    this.#settings = { ...this.#settings, ...tokens };
    this.#save(tokens);
  }

  async #send(address: string, request: Partial<HttpRequest> = {}): Promise<HttpReply> {
    const url = new URL(address);
    const { "idp-certificate-authority": caFile, "idp-certificate-authority-data": caData } = this.#settings;
    const ca = caData ? Buffer.from(caData, "base64").toString() : caFile && readFileSync(caFile, "utf8");
    const agent = await createAgent({ url, ca, proxyUrl: proxyFromEnvironment(url, this.#env), env: this.#env });
    const defaults = { url, method: "GET", headers: {}, timeoutMs: TIMEOUT_MS, agent };
    const { signal } = new AbortController();
    return sendHttpRequest({ ...defaults, ...request }, this.#clock, signal).finally(() => agent.destroy());
  }

  /** Empty if the kubeconfig can no longer be read. */
  #readSaved(): OidcSettings {
    try {
      return settingsOf(
        this.#userEntry && KubeconfigFiles.read([this.#userEntry.file]).user(this.#userEntry.name)?.user,
      );
    } catch {
      return {};
    }
  }

  /** Replaces the old tokens in the kubeconfig and changes nothing else. It holds the lock file that kubectl uses. */
  #save(tokens: Record<string, string>): void {
    if (!this.#userEntry) return;
    const { file } = this.#userEntry;
    try {
      writeFileSync(`${file}.lock`, "", { flag: "wx" });
      try {
        const saved = this.#readSaved();
        const before = readFileSync(file, "utf8");
        const after = Object.entries(tokens).reduce(
          (text, [key, token]) => replaceValue(text, key, saved[key], token),
          before,
        );
        if (after !== before) writeFileSync(file, after);
      } finally {
        rmSync(`${file}.lock`);
      }
    } catch {
      // The kubeconfig is locked or read-only, as a mounted Secret is. The new tokens still serve this process.
    }
  }
}

function settingsOf(user: KubeconfigUser | undefined): OidcSettings {
  const entries = Object.entries(user?.["auth-provider"]?.config ?? {});
  return Object.fromEntries(entries.map(([key, value]) => [key, String(value ?? "")]));
}

/** When the ID token should be refreshed. It is 0 if there is no token or it is not a JWT. */
function expiryOf(settings: OidcSettings): number {
  try {
    const claims = JSON.parse(Buffer.from(settings["id-token"]?.split(".")[1] ?? "", "base64url").toString());
    return Number(claims.exp) * 1000 - EXPIRY_MARGIN_MS || 0;
  } catch {
    return 0;
  }
}

/** A field of a successful JSON reply. A parser's error is dropped, because it would quote the reply. */
function fieldOf(reply: HttpReply, name: string): string | undefined {
  try {
    const value: unknown = JSON.parse(reply.body)[name];
    return isSuccess(reply) && typeof value === "string" ? value : undefined;
  } catch {
    return undefined;
  }
}

/** Replaces `key: before` with `key: "after"` in YAML or JSON text. */
function replaceValue(text: string, key: string, before: string | undefined, after: string): string {
  if (!before || before === after) return text;
  const pattern = new RegExp(`(${key}["']?\\s*:\\s*)(["']?)${before.replace(/\W/g, "\\$&")}\\2(?=[\\s,}]|$)`, "g");
  return text.replace(pattern, (_, prefix: string) => prefix + JSON.stringify(after));
}
