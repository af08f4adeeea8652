import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { onTestFinished, vi } from "vitest";
import { connectCluster } from "../../src/cluster/connect.ts";
import { VirtualClock } from "../../src/sandbox/clock.ts";

export interface Exchange {
  url: URL;
  request: IncomingMessage;
  body: string;
  response: ServerResponse;
  reply(status: number, body?: unknown, headers?: Record<string, string>): void;
}

export const eventually = <T>(assertion: () => T) => vi.waitFor(assertion, { timeout: 30_000, interval: 2 });

/** Virtual time for code that does real I/O: short waits are recorded and skipped, and timeouts need `advance`. */
export class SkippingClock extends VirtualClock {
  readonly waitsMs: number[] = [];

  override after(delayMs: number, callback: () => void): () => void {
    if (delayMs >= 10_000) return super.after(delayMs, callback);
    this.waitsMs.push(delayMs);
    const immediate = setImmediate(callback);
    return () => clearImmediate(immediate);
  }
}

export function recordingLog() {
  const lines: string[] = [];
  const record = (level: string) => (line: unknown) => lines.push(`${level}: ${line}`);
  return { lines, debug() {}, info: record("info"), warn: record("warn"), error: record("error") };
}

/** A loopback server. The test answers each request, either at once in `answer` or later through `next`. */
export async function scriptedServer(answer: (exchange: Exchange) => unknown = () => {}) {
  const exchanges: Exchange[] = [];
  const server = createServer({ keepAliveTimeout: 0 }, async (request, response) => {
    const reply = (status, body = "", headers = {}) =>
      void response.writeHead(status, headers).end(typeof body === "string" ? body : JSON.stringify(body));
    const body = await text(request).catch(() => "");
    const exchange = { url: new URL(request.url, "http://server"), request, body, response, reply };
    exchanges.push(exchange);
    answer(exchange);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => server.close().closeAllConnections();
  onTestFinished(close);
  const { port } = server.address();
  let taken = 0;
  return {
    port,
    url: `http://127.0.0.1:${port}`,
    exchanges,
    close,
    /** The oldest request that is not answered and that `next` has not returned yet. */
    next: () =>
      eventually(() => {
        while (exchanges[taken]?.response.writableEnded) taken++;
        if (!exchanges[taken]) throw new Error("no request came");
        return exchanges[taken++];
      }),
  };
}

/** Writes files into a folder that is deleted when the test ends, and returns a function from name to path. */
export function tempFiles(files: Record<string, string | Buffer> = {}) {
  const directory = mkdtempSync(join(tmpdir(), "belay-test-"));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(directory, name), content);
  return (name = "") => join(directory, name);
}

export function kubeconfigText(server: string, user: object = { token: "t" }, name = "test"): string {
  return JSON.stringify({
    "current-context": name,
    contexts: [{ name, context: { cluster: name, user: name } }],
    clusters: [{ name, cluster: { server } }],
    users: [{ name, user }],
  });
}

export const status = (code: number, reason: string, message = reason) => ({ kind: "Status", code, reason, message });

const CORE = ["Namespace", "ConfigMap", "Secret"].map((kind) => ({
  kind,
  name: `${kind.toLowerCase()}s`,
  namespaced: kind !== "Namespace",
}));

/** The real client in virtual time, against a server that by itself answers only the discovery of v1. */
export async function scriptedApi({ user = { token: "t" } as object, files = {} } = {}) {
  const server = await scriptedServer(
    ({ url, reply }) => url.pathname === "/api/v1" && reply(200, { resources: CORE }),
  );
  const path = tempFiles({ ...files, config: kubeconfigText(server.url, user) });
  const clock = new SkippingClock();
  const log = recordingLog();
  const api = await connectCluster({ kubeconfig: path("config"), env: {}, log, clock });
  return { ...server, api, clock, log, path };
}
