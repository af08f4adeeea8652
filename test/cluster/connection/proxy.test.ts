import { expect, it } from "vitest";
import { proxyFromEnvironment } from "../../../src/cluster/connection/proxy.ts";

it.each([
  ["https://api.test", "", true],
  ["https://api.test", "*", false],
  ["https://api.test", "other.test, API.test", false],
  ["https://a.api.test", "api.test", false],
  ["https://myapi.test", "api.test", true],
  ["https://api.test", ".api.test", true],
  ["https://a.api.test", "*.api.test", false],
  ["https://api.test", "api.test:443", false],
  ["https://api.test:6443", "api.test:443", true],
  ["https://192.0.2.7", "192.0.2.0/24", false],
  ["https://192.0.2.7", "192.0.2.0/30,192.0.2.0/99,2.7", true],
  ["https://192.0.2.7:6443", "192.0.2.7:6443", false],
  ["https://[2001:db8::1]", "2001:db8::/32", false],
  ["https://[2001:db8::1]", "[2001:db8:0::1]:443", false],
  ["https://localhost", "", false],
  ["https://127.1.2.3", "", false],
  ["https://[::1]", "", false],
])("%s with NO_PROXY=%s uses the proxy: %s", (url, NO_PROXY, isProxied) => {
  const proxy = proxyFromEnvironment(new URL(url), { HTTPS_PROXY: "proxy.test:3128", NO_PROXY });
  expect(proxy).toBe(isProxied ? "http://proxy.test:3128" : undefined);
});

it("chooses the variable by the server's scheme", () => {
  const env = { http_proxy: "http://plain.test", https_proxy: "socks5://secure.test" };
  const proxies = ["http://api.test", "https://api.test"].map((url) => proxyFromEnvironment(new URL(url), env));
  expect(proxies).toEqual(["http://plain.test", "socks5://secure.test"]);
});
