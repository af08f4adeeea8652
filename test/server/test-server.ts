import { writeFileSync } from "node:fs";
import { request } from "node:http";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import type { ServerOptions } from "../../src/server/port.ts";
import { serve } from "../../src/server/serve.ts";
import { silentLog, tempDir } from "../git/remote.ts";
import { type Scenario, type ScenarioOptions, scenario } from "../support/scenario.ts";

export const WEB = "/api/workloads/shop/Deployment/web";
export const tokenOf = (name: string) => `${name}-0123456789abcdef`;
export const as = (name: string) => ({ authorization: `Bearer ${tokenOf(name)}` });

/** Writes a tokens file in which each entry's token is `tokenOf(name)`. */
export function writeTokens(file: string, tokens: Record<string, object>) {
  const entries = Object.entries(tokens).map(([name, rest]) => ({ name, token: tokenOf(name), ...rest }));
  writeFileSync(file, JSON.stringify({ tokens: entries }));
}

/** Unlike fetch, this can send any header, including Host and Origin. */
export function send(url: string, method: string, headers = {}, body?: string) {
  return new Promise<{ status: number; headers; text: string; body }>((resolve, reject) => {
    const sent = request(url, { method, headers, agent: false }, async (reply) => {
      const text = Buffer.concat(await reply.toArray()).toString();
      const json = reply.headers["content-type"]?.startsWith("application/json");
      resolve({ status: reply.statusCode, headers: reply.headers, text, body: json && JSON.parse(text) });
    });
    sent.on("error", reject).end(body);
  });
}

type Options = Partial<ServerOptions> & { tokens?: Record<string, object> };

export async function serveShop(shop: Scenario, { tokens, ...options }: Options = {}) {
  const tokensFile = tokens && join(tempDir(), "tokens.yaml");
  if (tokens) writeTokens(tokensFile, tokens);
  const listen = { host: "127.0.0.1", port: 0 };
  const controller = options.controller ?? shop.process.controller;
  const { url, close } = await serve({ controller, clock: shop.clock, log: silentLog, listen, tokensFile, ...options });
  onTestFinished(close);
  return {
    shop,
    url,
    tokensFile,
    get: (path: string, headers = {}) => send(url + path, "GET", headers),
    post: (path: string, body: unknown = {}, headers = {}) =>
      send(url + path, "POST", { "content-type": "application/json", ...headers }, JSON.stringify(body)),
  };
}

/** Starts the real server on loopback, for a scenario that runs in virtual time. */
export async function servedShop(shop: ScenarioOptions = {}, options: Options = {}) {
  return serveShop(await scenario(shop), options);
}
