// Builds the connection pool for one server, with TLS verification and proxies that work as they do for kubectl.
import { X509Certificate } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { Agent as HttpAgent } from "node:http";
import { type AgentOptions, Agent as HttpsAgent, type RequestOptions } from "node:https";
import { isIP, isIPv6 } from "node:net";
import { delimiter, join } from "node:path";
import { checkServerIdentity, createSecureContext, type PeerCertificate, rootCertificates } from "node:tls";
import { hostOf } from "./proxy.ts";

/** Idle connections are closed from this side first: the API server waits 90 s, and load balancers often 60 s. */
const POOL_OPTIONS = { keepAlive: true, timeout: 45_000 };
/** Where Linux distributions keep their trusted certificates. Go reads the first file that exists. */
const SYSTEM_CA_FILES = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/etc/pki/tls/certs/ca-bundle.crt",
  "/etc/ssl/ca-bundle.pem",
  "/etc/pki/tls/cacert.pem",
  "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
  "/etc/ssl/cert.pem",
];

export interface AgentConfig {
  url: URL;
  proxyUrl?: string;
  /** Without it, the system's certificate authorities are trusted. */
  ca?: string;
  cert?: string;
  key?: string;
  /** The name to expect in the server's certificate, if it is not the URL's host. */
  serverName?: string;
  skipVerify?: boolean;
  env: NodeJS.ProcessEnv;
}

/** The agents that the library returns for a proxy. `proxyRequestOptions` is on those for an HTTP or HTTPS proxy. */
interface ProxyAgent extends HttpsAgent {
  proxyRequestOptions?: RequestOptions;
}

export async function createAgent(config: AgentConfig): Promise<HttpAgent> {
  const isHttps = config.url.protocol === "https:";
  const options = { ...POOL_OPTIONS, ...(isHttps && tlsOptionsOf(config)) };
  if (config.proxyUrl) return createProxyAgent(config.proxyUrl, config, options);
  return isHttps ? new HttpsAgent(options) : new HttpAgent(options);
}

function tlsOptionsOf({ url, ca, cert, key, serverName = hostOf(url), skipVerify, env }: AgentConfig): AgentOptions {
  return {
    // Given as text, the certificates would be parsed for each connection and compared for each request.
    // Go trusts any certificate in the CA bundle. Without a partial chain, OpenSSL trusts only self-signed ones.
    secureContext: createSecureContext({ ca: ca || systemCertificates(env), cert, key, allowPartialTrustChain: true }),
    rejectUnauthorized: !skipVerify,
    // TLS does not allow an IP address as the name that the client sends.
    servername: isIP(serverName) ? "" : serverName,
    checkServerIdentity: (_host, certificate) => verifyServerName(serverName, certificate),
  };
}

/**
 * Some releases of Node compare an IPv6 address as if it were a DNS name, so OpenSSL is asked about addresses first.
 */
function verifyServerName(name: string, certificate: PeerCertificate): Error | undefined {
  if (isIP(name) && new X509Certificate(certificate.raw).checkIP(name)) return undefined;
  return checkServerIdentity(name, certificate);
}

/** Node trusts only its built-in list, whereas kubectl trusts what an administrator has added to the system. */
function systemCertificates(env: NodeJS.ProcessEnv): string[] {
  const read = (file = ""): string => orElse(() => readFileSync(file, "utf8"), "");
  const bundle = env.SSL_CERT_FILE ? read(env.SSL_CERT_FILE) : SYSTEM_CA_FILES.map(read).find(Boolean);
  const inDirectories = (env.SSL_CERT_DIR?.split(delimiter) ?? []).flatMap((directory) =>
    orElse(() => readdirSync(directory), []).map((name) => read(join(directory, name))),
  );
  return [...rootCertificates, read(env.NODE_EXTRA_CA_CERTS), bundle ?? "", ...inDirectories].filter(Boolean);
}

function orElse<T>(call: () => T, fallback: T): T {
  try {
    return call();
  } catch {
    return fallback;
  }
}

async function createProxyAgent(proxyUrl: string, config: AgentConfig, options: AgentOptions): Promise<HttpAgent> {
  // The URL is not quoted, because it may hold a password.
  if (!/^(https?|socks\w*):\/\//i.test(proxyUrl) || !URL.canParse(proxyUrl)) {
    throw new Error("the proxy's address is not an http, https or socks5 URL");
  }
  const { KubeConfig } = await import("@kubernetes/client-node/dist/config.js");
  const library = new KubeConfig();
  // kubectl lets a SOCKS5 proxy resolve the host name, which the library does only for `socks5h`.
  const proxy = new URL(proxyUrl).href.replace(/^socks5:/, "socks5h:");
  library.loadFromClusterAndUser(
    { name: "server", server: config.url.href, proxyUrl: proxy, skipTLSVerify: false },
    { name: "none" },
  );
  const request: RequestOptions = {};
  await library.applyToHTTPSOptions(request);
  const agent = Object.assign(request.agent as ProxyAgent, { keepAlive: true });
  Object.assign(agent.options, options);
  if (proxy.startsWith("https:")) {
    // kubectl verifies an HTTPS proxy with the cluster's TLS settings.
    const ca = [...systemCertificates(config.env), config.ca ?? ""].filter(Boolean);
    const secureContext = createSecureContext({ ca, cert: config.cert, key: config.key, allowPartialTrustChain: true });
    agent.proxyRequestOptions = { secureContext, rejectUnauthorized: !config.skipVerify } as RequestOptions;
  }
  if (proxy.startsWith("http") && isIPv6(hostOf(config.url))) {
    // The library's agent would leave the brackets out of its CONNECT request.
    const connect = agent.createConnection.bind(agent);
    agent.createConnection = (target, callback) => connect({ ...target, host: config.url.hostname }, callback);
  }
  return agent;
}
