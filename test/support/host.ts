import type { Clock } from "../../src/base/clock.ts";
import type { Cluster, WatchHandler } from "../../src/cluster/port.ts";

export interface OutsideCall {
  port: string;
  method: string;
  args: unknown[];
}

/** Stands between a process and the world. It may fail a call, delay it, or lose its reply. */
export type Wire = (call: OutsideCall, perform: () => Promise<unknown>, host: Host) => Promise<unknown>;

/** More calls than this with no time passing is a busy loop, which would otherwise hang the test. */
const MAX_CALLS_AT_ONCE = 50_000;

/** What an operating system is to one process: it can freeze it or kill it, between any two effects. */
export class Host {
  readonly clock: Clock;
  state: "running" | "frozen" | "dead" = "running";
  /** Set when the process was killed for spinning. */
  spinning: string | undefined;
  /** While set, watch events wait here, as on a connection that has silently died. */
  heldEvents: (() => void)[] | undefined;
  readonly #wire: Wire;
  readonly #timers = new Set<() => void>();
  readonly #sockets = new Set<AbortController>();
  #whileFrozen: (() => void)[] = [];
  #burst = { atMs: 0, calls: 0 };

  constructor(clock: Clock, wire: Wire = (_, perform) => perform()) {
    this.#wire = wire;
    this.clock = {
      now: () => clock.now(),
      after: (delayMs, callback) => {
        const cancel = () => {
          this.#timers.delete(cancel);
          stop();
        };
        const stop = clock.after(delayMs, () => this.#deliver(() => this.#timers.delete(cancel) && callback()));
        this.#timers.add(cancel);
        return cancel;
      },
    };
  }

  get timers(): number {
    return this.#timers.size;
  }

  /** Nothing more happens in the process: its calls never return and its timers never fire. */
  kill(): void {
    this.state = "dead";
    for (const cancel of this.#timers) cancel();
    for (const socket of this.#sockets) socket.abort();
  }

  freeze(): void {
    if (this.state === "running") this.state = "frozen";
  }

  thaw(): void {
    if (this.state !== "frozen") return;
    this.state = "running";
    for (const act of this.#whileFrozen.splice(0)) this.#deliver(act);
  }

  releaseEvents(): void {
    const held = this.heldEvents ?? [];
    this.heldEvents = undefined;
    for (const event of held) this.#deliver(event);
  }

  /** The port as this process reaches it. Every method must be asynchronous. */
  connect<Port extends object>(name: string, port: Port): Port {
    const method =
      (key: string) =>
      async (...args: unknown[]) => {
        const call = { port: name, method: key, args };
        this.#countCall(call);
        if (this.state !== "running") await this.running();
        try {
          return await this.#wire(call, () => port[key](...args), this);
        } finally {
          if (this.state !== "running") await this.running();
        }
      };
    return new Proxy(port, { get: (_, key: string) => (typeof port[key] === "function" ? method(key) : port[key]) });
  }

  connectCluster(cluster: Cluster): Cluster {
    const connected = this.connect("cluster", cluster);
    const watch: Cluster["watch"] = async (query, watcher, signal) => {
      signal.throwIfAborted();
      const socket = new AbortController();
      const close = () => {
        socket.abort();
        this.#sockets.delete(socket);
      };
      signal.addEventListener("abort", close, { once: true });
      this.#sockets.add(socket);
      let listed = false;
      const hear = (event: () => void) => {
        const unlessClosed = () => socket.signal.aborted || event();
        if (listed && this.heldEvents) this.heldEvents.push(unlessClosed);
        else this.#deliver(unlessClosed);
      };
      const relay: WatchHandler = {
        changed: (object) => hear(() => watcher.changed(object)),
        deleted: (ref) => hear(() => watcher.deleted(ref)),
      };
      await connected.watch(query, relay, socket.signal);
      listed = true;
    };
    return new Proxy(connected, { get: (_, key) => (key === "watch" ? watch : connected[key]) });
  }

  /** Resolves when the process next runs, which for a dead one is never. */
  running(): Promise<void> {
    return new Promise((resolve) => this.#deliver(resolve));
  }

  #deliver(act: () => unknown): void {
    if (this.state === "running") act();
    else if (this.state === "frozen") this.#whileFrozen.push(act);
  }

  #countCall({ port, method, args }: OutsideCall): void {
    if (this.#burst.atMs !== this.clock.now()) this.#burst = { atMs: this.clock.now(), calls: 0 };
    if (++this.#burst.calls < MAX_CALLS_AT_ONCE) return;
    this.spinning = `the controller spins on ${port}.${method} ${JSON.stringify(args[0])?.slice(0, 300)}`;
    this.kill();
  }
}
