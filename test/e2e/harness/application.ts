import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { Counter, Histogram, Registry } from "prom-client";
import type { Behaviour } from "../../../src/sandbox/behaviour.ts";
import { listen } from "./network.ts";

const RATE_WINDOW_MS = 5000;

/** What a pod says of itself in each reply's JSON body, beside the `path` and `headers` that it was sent. */
export interface Identity {
  /** The first container's image, without its registry and path: `web:v2`. */
  version: string;
  pod: string;
  /** Its environment and mounted keys, as they were when it started. */
  config: Record<string, string>;
}

/** The process in a stand-in pod: an HTTP server that exports its metrics as podinfo does. */
export class Application {
  /** From each declared port to the one listened on. They differ only where this user may not have the declared one. */
  readonly ports = new Map<number, number>();
  /** Requests taken, scrapes aside. */
  served = 0;
  readonly #identity: Identity;
  readonly #behaviour: () => Behaviour;
  readonly #servers: Server[] = [];
  readonly #registry = new Registry();
  readonly #requests = new Counter({
    name: "http_requests_total",
    help: "Requests answered.",
    labelNames: ["status"],
    registers: [this.#registry],
  });
  readonly #durations = new Histogram({
    name: "http_request_duration_seconds",
    help: "Time taken to answer.",
    labelNames: ["status"],
    registers: [this.#registry],
  });
  readonly #expected = new Set<Promise<unknown>>();
  readonly #working = new Set<ServerResponse>();
  #arrivalsMs: number[] = [];
  /** Errors are spread evenly rather than drawn, so that no test depends on luck. */
  #errorsOwed = 0;

  constructor(identity: Identity, behaviour: () => Behaviour) {
    this.#identity = identity;
    this.#behaviour = behaviour;
  }

  async start(address: string, ports: number[]): Promise<void> {
    for (const port of ports) {
      const server = createServer({ keepAliveTimeout: 0 }, (request, response) => this.#answer(request, response));
      this.#servers.push(server);
      this.ports.set(port, await listen(server, address, port).catch(() => listen(server, address, 0)));
    }
  }

  /** Notes a request that is on its way here. */
  expect<T>(exchange: Promise<T>): Promise<T> {
    this.#expected.add(exchange);
    return exchange.finally(() => this.#expected.delete(exchange));
  }

  /**
   * Cuts the requests that it is working on, as a process that dies does. Those sent earlier and still unread are
   * answered first: on a busy machine they can wait for seconds, which says nothing about the release under test.
   */
  stop(): void {
    for (const response of this.#working) response.destroy();
    void Promise.allSettled(this.#expected).then(() => {
      for (const server of this.#servers) server.close().closeAllConnections();
    });
  }

  requestsPerSecond(): number {
    this.#arrivalsMs = this.#arrivalsMs.filter((atMs) => atMs > Date.now() - RATE_WINDOW_MS);
    return this.#arrivalsMs.length / (RATE_WINDOW_MS / 1000);
  }

  #answer(request: IncomingMessage, response: ServerResponse): void {
    request.resume();
    if (request.url === "/metrics") {
      void this.#registry.metrics().then((text) => response.end(text));
      return;
    }
    const { errorRate, latencyMs } = this.#behaviour();
    this.served++;
    this.#arrivalsMs.push(Date.now());
    this.#errorsOwed += errorRate;
    const status = this.#errorsOwed >= 1 ? 500 : 200;
    this.#errorsOwed %= 1;
    this.#working.add(response);
    const reply = (): void => {
      this.#working.delete(response);
      this.#requests.inc({ status });
      // The declared latency, not the measured one, which would show how busy the machine is.
      this.#durations.observe({ status }, (latencyMs + 1) / 1000);
      const { version, pod } = this.#identity;
      response.writeHead(status, { "content-type": "application/json", "x-version": version, "x-pod": pod });
      response.end(JSON.stringify({ ...this.#identity, path: request.url, headers: request.headers }));
    };
    if (latencyMs > 0) setTimeout(reply, latencyMs);
    else reply();
  }
}
