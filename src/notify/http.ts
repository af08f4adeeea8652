import type { Agent } from "node:http";
import type { PeerCertificate } from "node:tls";
import type { Clock } from "../base/clock.ts";
import { describeNetworkError, type HttpReply, sendHttpRequest } from "../base/http.ts";
import { DeliveryError } from "./delivery-error.ts";

const TIMEOUT_MS = 10_000;

export interface JsonRequest {
  url: URL;
  method: string;
  headers: Record<string, string>;
  /** JSON. */
  body?: string;
  proxy?: string;
  ca?: Buffer;
}

/** Gives any answer, and throws when there is none. */
export type Transport = (post: JsonRequest, signal: AbortSignal) => Promise<HttpReply>;

async function agentFor({ url, proxy, ca }: JsonRequest): Promise<Agent | undefined> {
  if (!proxy) return ca && url.protocol === "https:" ? new (await import("node:https")).Agent({ ca }) : undefined;
  const agent = new (await import("https-proxy-agent")).HttpsProxyAgent(proxy);
  const { checkServerIdentity } = await import("node:tls");
  // These are for the connection through the proxy. Left alone, it checks an IP address's certificate against "localhost".
  Object.assign(agent.options, {
    ca,
    checkServerIdentity: (_: string, peer: PeerCertificate) => checkServerIdentity(url.hostname, peer),
  });
  return agent;
}

/** Only a URL's host is ever named: the rest of a chat webhook's is its password. */
export function httpTransport(clock: Clock): Transport {
  return async (post, signal) => {
    const { url, method, body } = post;
    const headers = { ...(body && { "content-type": "application/json" }), ...post.headers };
    const agent = await agentFor(post);
    try {
      return await sendHttpRequest(
        { url, method, headers, body, agent, timeoutMs: TIMEOUT_MS, tls: { rejectUnauthorized: true } },
        clock,
        signal,
      );
    } catch (error) {
      throw new DeliveryError(`${url.host} did not answer (${describeNetworkError(error)})`);
    } finally {
      agent?.destroy();
    }
  };
}
