import { readFileSync } from "node:fs";
import { Agent, type OutgoingHttpHeaders } from "node:http";
import { type RequestOptions, Agent as SecureAgent } from "node:https";
import { createSecureContext } from "node:tls";
import type { KubeConfig } from "@kubernetes/client-node";
import type { Clock } from "../../base/clock.ts";
import { describeError } from "../../base/problem.ts";
import { ClusterError } from "../port.ts";
import type { ConnectionConfig } from "./config.ts";
import { ExecPlugin } from "./exec-plugin.ts";

/** Token and certificate files rotate, so they are read again this often. */
const FRESH_MS = 60_000;
/** Idle connections close from this side first: the API server waits 90 s, and load balancers often 60 s. */
const POOL = { keepAlive: true, timeout: 45_000 };

export interface Session {
  headers: OutgoingHttpHeaders;
  agent: Agent;
}

type Options = RequestOptions & { headers: OutgoingHttpHeaders };

/** Who we are to the API server, and the pool of connections made as that identity. */
export class ClusterCredentials {
  readonly #access: ConnectionConfig;
  readonly #env: Record<string, string | undefined>;
  readonly #clock: Clock;
  #plugin: ExecPlugin | undefined;
  #library: KubeConfig | undefined;
  #pool: { agent: Agent; certificates: string } | undefined;
  #session: Session | undefined;
  #loading: Promise<Session> | undefined;
  #loadedAtMs = 0;

  constructor(access: ConnectionConfig, env: Record<string, string | undefined>, clock: Clock) {
    this.#access = access;
    this.#env = env;
    this.#clock = clock;
  }

  /** What `current` would give, when it has nothing to load. */
  get cached(): Session | undefined {
    return this.#clock.now() - this.#loadedAtMs < FRESH_MS ? this.#session : undefined;
  }

  async current(): Promise<Session> {
    const { cached } = this;
    if (cached) return cached;
    this.#loading ??= this.#load().finally(() => {
      this.#loading = undefined;
    });
    return this.#loading;
  }

  /** After a 401. Many calls may be refused together, and only the first of them causes a reload. */
  invalidate(session: Session): void {
    if (this.#session !== session) return;
    this.#session = undefined;
    this.#plugin = undefined;
  }

  async #load(): Promise<Session> {
    const { server, user } = this.#access;
    try {
      const options: Options = { headers: {} };
      if (user.authProvider || server.proxyUrl) await this.#askLibrary(options);
      this.#readFiles(options);
      if (user.exec) {
        this.#plugin ??= new ExecPlugin(this.#access, this.#env, this.#clock);
        await this.#plugin.authenticate(options);
      }
      this.#session = { headers: options.headers, agent: this.#agent(options) };
      this.#loadedAtMs = this.#clock.now();
      return this.#session;
    } catch (error) {
      throw new ClusterError(0, "NoCredentials", `cannot load the credentials: ${describeError(error)}`);
    }
  }

  #readFiles(options: Options): void {
    const { server, user } = this.#access;
    const pem = (data: string | undefined, file: string | undefined): string | undefined => {
      if (data) return Buffer.from(data, "base64").toString();
      return file ? readFileSync(file, "utf8") : undefined;
    };
    options.ca = pem(server.caData, server.caFile);
    options.cert = pem(user.certData, user.certFile);
    options.key = pem(user.keyData, user.keyFile);
    const { headers } = options;
    const token = user.tokenFile ? readFileSync(user.tokenFile, "utf8") : user.token;
    if (user.username)
      headers.Authorization = `Basic ${Buffer.from(`${user.username}:${user.password}`).toString("base64")}`;
    if (token) headers.Authorization = `Bearer ${String(token).trim()}`;
    if (user.impersonateUser) headers["Impersonate-User"] = user.impersonateUser;
    if (user.impersonateGroups) headers["Impersonate-Group"] = user.impersonateGroups;
  }

  /** The whole library is large, so only an `auth-provider` or a `proxy-url` loads it. */
  async #askLibrary(options: Options): Promise<void> {
    if (!this.#library) {
      const { KubeConfig } = await import("@kubernetes/client-node");
      this.#library = new KubeConfig();
      this.#library.loadFromClusterAndUser(this.#access.server, { ...this.#access.user, exec: undefined });
    }
    await this.#library.applyToHTTPSOptions(options);
  }

  /** A client certificate belongs to a connection, so a new one needs a new pool. The old pool drains by itself. */
  #agent({ ca, cert, key, agent: proxied }: Options): Agent {
    const { server, skipTLSVerify, tlsServerName, proxyUrl } = this.#access.server;
    const certificates = `${ca}${cert}`;
    if (this.#pool?.certificates === certificates) return this.#pool.agent;
    // Given as text, the certificates would be parsed for each connection and compared for each request.
    const secureContext = createSecureContext({ ca, cert, key });
    const tls = { secureContext, rejectUnauthorized: !skipTLSVerify, servername: tlsServerName };
    const direct = (): Agent => (server.startsWith("https:") ? new SecureAgent({ ...POOL, ...tls }) : new Agent(POOL));
    const agent = proxyUrl ? (proxied as SecureAgent) : direct();
    if (proxyUrl) Object.assign(Object.assign(agent as SecureAgent, { keepAlive: true }).options, POOL, tls);
    this.#pool = { agent, certificates };
    return agent;
  }
}
