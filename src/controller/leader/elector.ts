import { setMaxListeners } from "node:events";
import { sleep } from "../../base/clock.ts";
import { Problem } from "../../base/problem.ts";
import type { StoreConfig } from "../../cluster/records.ts";
import type { ControllerPorts, ControllerSettings } from "../port.ts";
import { fenceCluster } from "./fence.ts";
import { Lease, type LeaseHolder } from "./lease.ts";

/** Acquires the Lease for one period of leadership, and fences writes with it. With `lease: false` it always leads. */
export class LeaderElector {
  readonly #ports: Pick<ControllerPorts, "clock" | "log">;
  readonly #lease: Lease | undefined;
  readonly #retryMs: number;
  readonly #processSignal: AbortSignal;
  readonly #ended = new AbortController();
  /** Every write through this store's cluster waits for `confirm` first. */
  readonly store: StoreConfig;

  constructor(
    ports: Pick<ControllerPorts, "cluster" | "clock" | "log" | "hasEnded">,
    settings: ControllerSettings,
    processSignal: AbortSignal,
  ) {
    const { cluster, clock, log, hasEnded } = ports;
    const { namespace, instance, identity, address, lease } = settings;
    const store = { cluster, namespace, instance };
    this.#ports = ports;
    this.#lease = lease ? new Lease({ ...lease, store, clock, log, identity, address, hasEnded }) : undefined;
    this.#retryMs = lease ? lease.retryMs : 0;
    this.#processSignal = processSignal;
    this.store = { ...store, cluster: fenceCluster(cluster, this.confirm) };
  }

  /** Aborts when the leadership ends, for whatever reason. */
  get signal(): AbortSignal {
    return this.#ended.signal;
  }

  get holder(): LeaseHolder | undefined {
    return this.#lease?.holder;
  }

  get valid(): boolean {
    return this.#lease?.valid ?? true;
  }

  /** Resolves if this process may write now, and rejects if it may not. */
  readonly confirm = async (): Promise<void> => {
    this.signal.throwIfAborted();
    await this.#lease?.confirm();
    this.signal.throwIfAborted();
  };

  /**
   * Resolves once no process leads, and writes nothing. Until then `waiting` is called after each read of the Lease,
   * with `alive` set if the holder has just been seen to renew it.
   */
  async waitUntilFree(onHeld: (holder: LeaseHolder, alive: boolean) => void): Promise<void> {
    const lease = this.#lease;
    while (lease) {
      const state = await lease.observe(this.#processSignal);
      if (state === "free" || !lease.holder) return;
      onHeld(lease.holder, state === "renewed");
      await sleep(this.#ports.clock, this.#retryMs, this.#processSignal);
    }
  }

  /**
   * For a command that cannot stand by. It waits for a dead leader's Lease to expire, and throws if the leader is
   * alive.
   */
  async waitUntilFreeOrFail(remedy: string): Promise<void> {
    let logged = false;
    await this.waitUntilFree(({ identity }, alive) => {
      if (alive)
        throw new Problem(`${identity} is running as the instance "${this.store.instance}"`, { remedy, exitCode: 2 });
      if (!logged) this.#ports.log.info(`${identity} holds the Lease: waiting to see whether it still runs`);
      logged = true;
    });
  }

  /** Runs `work` as the leader. The Lease is taken at the first `confirm`, and released when the work ends. */
  async runAsLeader<T>(work: () => Promise<T>): Promise<T> {
    const stopped = (): void => this.#ended.abort(this.#processSignal.reason);
    const lost = (): void => this.#ended.abort(new Problem("another process has taken the Lease"));
    setMaxListeners(0, this.signal);
    this.#processSignal.throwIfAborted();
    this.#processSignal.addEventListener("abort", stopped);
    this.#lease?.lost.addEventListener("abort", lost);
    void this.#lease?.keepRenewing(this.signal);
    try {
      return await work();
    } finally {
      this.#processSignal.removeEventListener("abort", stopped);
      this.#ended.abort();
      await this.#lease?.release();
    }
  }
}
