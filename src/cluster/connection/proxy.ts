// Chooses a proxy from HTTPS_PROXY, HTTP_PROXY and NO_PROXY by the rules of Go's net/http, which kubectl follows.
import { BlockList, isIP } from "node:net";

/** The URL's host name, without the brackets of an IPv6 address. */
export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, "");
}

/** The proxy's URL, or undefined for a direct connection. Loopback addresses never use a proxy. */
export function proxyFromEnvironment(url: URL, env: NodeJS.ProcessEnv): string | undefined {
  const variable = (name: string): string => env[name] || env[name.toLowerCase()] || "";
  const isHttps = url.protocol === "https:";
  const proxy = variable(isHttps ? "HTTPS_PROXY" : "HTTP_PROXY");
  const [host, port] = [hostOf(url), url.port || (isHttps ? "443" : "80")];
  if (!proxy || host === "localhost") return undefined;
  const exceptions = ["127.0.0.0/8", "::1", ...variable("NO_PROXY").toLowerCase().split(",")];
  if (exceptions.some((rule) => matchesNoProxyRule(rule.trim(), host, port))) return undefined;
  return proxy.includes("://") ? proxy : `http://${proxy}`;
}

/** A rule is `*`, a CIDR range, or an address or domain with an optional port. `.domain` matches only subdomains. */
function matchesNoProxyRule(rule: string, host: string, port: string): boolean {
  if (rule === "*") return true;
  const [, network, prefixLength] = /^(.+)\/(\d+)$/.exec(rule) ?? [];
  if (network) return isInRange(host, network, Number(prefixLength));
  const [, name = rule, rulePort = port] = /^\[(.+)\]:(\d+)$/.exec(rule) ?? /^([^:]+):(\d+)$/.exec(rule) ?? [];
  if (!name || rulePort !== port) return false;
  if (isIP(name) || isIP(host)) return isInRange(host, name, isIP(name) === 4 ? 32 : 128);
  const domain = name.replace(/^\*\./, ".");
  return domain.startsWith(".") ? host.endsWith(domain) : host === domain || host.endsWith(`.${domain}`);
}

function isInRange(address: string, network: string, prefixLength: number): boolean {
  const version = isIP(network);
  if (version === 0 || isIP(address) !== version || prefixLength > (version === 4 ? 32 : 128)) return false;
  const family = version === 4 ? "ipv4" : "ipv6";
  const range = new BlockList();
  range.addSubnet(network, prefixLength, family);
  return range.check(address, family);
}
