import { readFileSync } from "node:fs";
import type { Agent, OutgoingHttpHeaders } from "node:http";
import type { Clock } from "../../base/clock.ts";
import { describeError } from "../../base/problem.ts";
import { ClusterError } from "../port.ts";
import { createAgent } from "./agent.ts";
import type { ConnectionConfig } from "./config.ts";
import type { CredentialSource, LoadedCredentials } from "./credential-source.ts";
import { proxyFromEnvironment } from "./proxy.ts";

/** Token and certificate files rotate, so they are read again this often. */
const RELOAD_INTERVAL_MS = 60_000;
/** Credentials that seem to have expired already, as with a wrong clock, are still used for this long. */
const MIN_LIFETIME_MS = 1000;

/** The headers and the connection pool with which requests are sent, until the credentials are next loaded. */
export interface ApiSession {
  headers: OutgoingHttpHeaders;
  agent: Agent;
}

/** Keeps the credentials for one API server up to date, with a pool of connections that use them. */
export class ClusterCredentials {
  readonly #config: ConnectionConfig;
  readonly #env: NodeJS.ProcessEnv;
  readonly #clock: Clock;
  #source: CredentialSource | undefined;
  #pool: { agent: Agent; certificates: string } | undefined;
  #session: ApiSession | undefined;
  #loading: Promise<ApiSession> | undefined;
  #reloadAtMs = 0;

  constructor(config: ConnectionConfig, env: NodeJS.ProcessEnv, clock: Clock) {
    this.#config = config;
    this.#env = env;
    this.#clock = clock;
  }

  /** The session, unless it has to be loaded first. This saves most requests from awaiting `current`. */
  get cached(): ApiSession | undefined {
    return this.#clock.now() < this.#reloadAtMs ? this.#session : undefined;
  }

  async current(): Promise<ApiSession> {
    const { cached } = this;
    if (cached) return cached;
    this.#loading ??= this.#load().finally(() => {
      this.#loading = undefined;
    });
    return this.#loading;
  }

  /** Call this after a 401. Many requests of one session may fail together, and only the first causes a reload. */
  invalidate(session: ApiSession): void {
    if (this.#session !== session) return;
    this.#session = undefined;
    this.#source?.invalidate?.();
  }

  async #load(): Promise<ApiSession> {
    try {
      this.#source ??= await this.#createSource();
      const credentials = await this.#source.load();
      this.#session = { headers: credentials.headers, agent: await this.#agentFor(credentials) };
      const nowMs = this.#clock.now();
      const lifetimeMs = Math.max(MIN_LIFETIME_MS, (credentials.expiresAtMs ?? Infinity) - nowMs);
      this.#reloadAtMs = nowMs + Math.min(RELOAD_INTERVAL_MS, lifetimeMs);
      return this.#session;
    } catch (error) {
      throw new ClusterError(0, "NoCredentials", `cannot load the credentials: ${describeError(error)}`);
    }
  }

  async #createSource(): Promise<CredentialSource> {
    if (this.#config.source === "service-account") return serviceAccountSource(this.#config);
    // Imported only now, so that a pod does not spend time and memory on @kubernetes/client-node.
    const { KubeconfigSource } = await import("./kubeconfig-source.ts");
    return new KubeconfigSource(this.#config, this.#env, this.#clock);
  }

  /** Certificates belong to a connection, so new ones need a new pool. The old pool's connections close when idle. */
  async #agentFor({ ca, cert, key }: LoadedCredentials): Promise<Agent> {
    const certificates = `${ca}${cert}`;
    if (this.#pool?.certificates === certificates) return this.#pool.agent;
    const { cluster, source } = this.#config;
    const url = new URL(cluster.server);
    // A pod reaches its own API server directly. Its HTTPS_PROXY is meant for git and chart downloads.
    const proxyUrl =
      source === "kubeconfig" ? (cluster["proxy-url"] ?? proxyFromEnvironment(url, this.#env)) : undefined;
    const tls = {
      ca,
      cert,
      key,
      serverName: cluster["tls-server-name"],
      skipVerify: cluster["insecure-skip-tls-verify"],
    };
    this.#pool = { agent: await createAgent({ url, proxyUrl, env: this.#env, ...tls }), certificates };
    return this.#pool.agent;
  }
}

function serviceAccountSource({ cluster, user }: ConnectionConfig): CredentialSource {
  const read = (file = ""): string => readFileSync(file, "utf8");
  return {
    load: async () => ({
      headers: { Authorization: `Bearer ${read(user.tokenFile).trim()}` },
      ca: read(cluster["certificate-authority"]),
    }),
  };
}
