import { setMaxListeners } from "node:events";
import { sleep } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import type { StoreConfig } from "../../cluster/records.ts";
import type { ControllerPorts, ControllerSettings } from "../port.ts";
import { fenceCluster } from "./fence.ts";
import { Lease, type LeaseHolder } from "./lease.ts";

/** The right to write, for one term. With `lease: false` it is always there. */
export class LeaderElector {
  readonly #ports: Pick<ControllerPorts, "clock" | "log">;
  readonly #lease: Lease | undefined;
  readonly #retryMs: number;
  readonly #outer: AbortSignal;
  readonly #ended = new AbortController();
  /** Writes through it wait on `confirm`. */
  readonly home: StoreConfig;

  constructor(
    ports: Pick<ControllerPorts, "cluster" | "clock" | "log" | "hasEnded">,
    settings: ControllerSettings,
    outer: AbortSignal,
  ) {
    const { cluster, clock, log, hasEnded } = ports;
    const { namespace, instance, identity, address, lease } = settings;
    const home = { cluster, namespace, instance };
    this.#ports = ports;
    this.#lease = lease ? new Lease({ ...lease, home, clock, log, identity, address, hasEnded }) : undefined;
    this.#retryMs = lease ? lease.retryMs : 0;
    this.#outer = outer;
    this.home = { ...home, cluster: fenceCluster(cluster, this.confirm) };
  }

  /** Aborts when the term is over, for whatever reason. */
  get signal(): AbortSignal {
    return this.#ended.signal;
  }

  get holder(): LeaseHolder | undefined {
    return this.#lease?.holder;
  }

  get valid(): boolean {
    return this.#lease?.valid ?? true;
  }

  readonly confirm = async (): Promise<void> => {
    this.signal.throwIfAborted();
    await this.#lease?.confirm();
    this.signal.throwIfAborted();
  };

  /**
   * Resolves when nobody leads, having written nothing. `waiting` is called whenever somebody still may, and told
   * whether they are known to be alive.
   */
  async waitUntilFree(waiting: (holder: LeaseHolder, alive: boolean) => void): Promise<void> {
    const lease = this.#lease;
    while (lease) {
      const seen = await lease.observe(this.#outer);
      if (seen === "free" || !lease.holder) return;
      waiting(lease.holder, seen === "renewed");
      await sleep(this.#ports.clock, this.#retryMs, this.#outer);
    }
  }

  /** For a command that cannot stand by: it waits for a dead leader's Lease to run out, and refuses beside a live one. */
  async waitUntilFreeOrFail(remedy: string): Promise<void> {
    let told = false;
    await this.waitUntilFree(({ identity }, alive) => {
      if (alive)
        throw new Problem(`${identity} is running as the instance "${this.home.instance}"`, { remedy, exitCode: 2 });
      if (!told) this.#ports.log.info(`${identity} holds the Lease: waiting to see whether it still runs`);
      told = true;
    });
  }

  /** Runs `work` as the term. The Lease is taken at the first `confirm`, and given up when the work ends. */
  async runAsLeader<T>(work: () => Promise<T>): Promise<T> {
    const stopped = (): void => this.#ended.abort(this.#outer.reason);
    const lost = (): void => this.#ended.abort(new Problem("another process has taken the Lease"));
    setMaxListeners(0, this.signal);
    this.#outer.throwIfAborted();
    this.#outer.addEventListener("abort", stopped);
    this.#lease?.lost.addEventListener("abort", lost);
    void this.#lease?.keepRenewing(this.signal);
    try {
      return await work();
    } finally {
      this.#outer.removeEventListener("abort", stopped);
      this.#ended.abort();
      await this.#lease?.release();
    }
  }
}
