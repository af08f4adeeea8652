import { type Clock, sleep } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import { INSTANCE_LABEL, type KubeObject, type ObjectRef, ROLE_LABEL } from "../../base/object.ts";
import { describeError } from "../../base/problem.ts";
import { withTimeout } from "../../base/timeout.ts";
import { ClusterError } from "../../cluster/port.ts";
import type { StoreConfig } from "../../cluster/records.ts";

const ADDRESS_ANNOTATION = "belay/address";
/** The holder writes only in this part of the Lease's duration. The rest is for requests in flight to finish. */
const WRITABLE_FRACTION = 2 / 3;

export interface LeaseTimings {
  /** How long other processes wait for a holder that has stopped renewing. */
  durationMs: number;
  renewMs: number;
  /** How often a standby reads the Lease. */
  retryMs: number;
}

export interface LeaseHolder {
  identity: string;
  /** Where the holder's HTTP server can be reached. */
  address?: string;
}

export interface LeaseOptions extends LeaseTimings, LeaseHolder {
  store: StoreConfig;
  clock: Clock;
  log: Log;
  /** Whether the process with this identity is known to have exited. */
  hasEnded?(identity: string): boolean;
}

interface LeaseSpec {
  holderIdentity?: string;
  leaseDurationSeconds?: number;
  acquireTime?: string;
  renewTime?: string;
  leaseTransitions?: number;
}

const specOf = (lease: KubeObject | undefined): LeaseSpec => (lease?.spec ?? {}) as LeaseSpec;
const microTime = (timeMs: number): string => new Date(timeMs).toISOString().replace("Z", "000Z");

export function leaseRef({ namespace, instance }: StoreConfig): ObjectRef {
  return { apiVersion: "coordination.k8s.io/v1", kind: "Lease", namespace, name: `belay.${instance}` };
}

/**
 * One attempt at leading: read the Lease until it is free, claim it, renew it, and release it. Every write is
 * conditional on the Lease as it was last read, so a successful claim proves that no other process led in between.
 */
export class Lease {
  readonly #options: LeaseOptions;
  readonly #lost = new AbortController();
  #lastRead: KubeObject | undefined;
  #unchangedSinceMs: number | undefined;
  /** When the last successful claim or renewal was sent. */
  #claimedMs: number | undefined;
  #acquireTime: string | undefined;
  #claiming: Promise<void> | undefined;

  constructor(options: LeaseOptions) {
    this.#options = options;
  }

  /** Aborts when another process is seen to have taken the Lease. */
  get lost(): AbortSignal {
    return this.#lost.signal;
  }

  get holder(): LeaseHolder | undefined {
    const identity = specOf(this.#lastRead).holderIdentity;
    return identity ? { identity, address: this.#lastRead?.metadata.annotations?.[ADDRESS_ANNOTATION] } : undefined;
  }

  /** Whether, by this process's own clock, no other process can be leading now. */
  get valid(): boolean {
    if (this.#claimedMs === undefined || this.lost.aborted) return false;
    const ageMs = this.#options.clock.now() - this.#claimedMs;
    return ageMs >= 0 && ageMs < this.#options.durationMs * WRITABLE_FRACTION;
  }

  /** Reads the Lease without writing. `silent` means that the holder has not been seen to renew, and may be dead. */
  async observe(signal: AbortSignal): Promise<"free" | "silent" | "renewed"> {
    const before = this.#lastRead;
    const sinceMs = this.#unchangedSinceMs;
    // If this read fails, the wait starts again, because the holder could not renew during an outage either.
    this.#unchangedSinceMs = undefined;
    this.#lastRead = await this.#read(signal);
    const changed = this.#lastRead?.metadata.resourceVersion !== before?.metadata.resourceVersion;
    const nowMs = this.#options.clock.now();
    this.#unchangedSinceMs = changed ? nowMs : (sinceMs ?? nowMs);
    if (!this.holder || nowMs - this.#unchangedSinceMs >= this.#expiryWaitMs(nowMs)) return "free";
    return changed && before ? "renewed" : "silent";
  }

  /**
   * Resolves if this process may write, after taking or renewing the Lease if necessary. Throws a ClusterError if not.
   */
  async confirm(): Promise<void> {
    if (!this.valid && !this.lost.aborted) await this.#claim();
    if (!this.valid) throw new ClusterError(0, "Unreachable", "this process does not hold the Lease");
  }

  /**
   * Renews a claimed Lease until it is lost or the signal aborts. If renewals keep failing, `confirm` starts to throw.
   */
  async keepRenewing(signal: AbortSignal): Promise<void> {
    const { clock, log, renewMs } = this.#options;
    let failing = false;
    while (!signal.aborted && !this.lost.aborted) {
      try {
        await sleep(clock, renewMs, signal);
        if (this.#claimedMs !== undefined) await this.#claim();
        failing = false;
      } catch (error) {
        if (!failing && !signal.aborted) log.warn(`cannot renew the Lease: ${describeError(error)}`);
        failing = true;
      }
    }
  }

  /** Lets a standby take over at once. If the write fails, the Lease expires by itself. */
  async release(): Promise<void> {
    await this.#claiming?.catch(() => undefined);
    const held = this.#claimedMs !== undefined && !this.lost.aborted;
    this.#lost.abort();
    if (!held) return;
    const { leaseTransitions, leaseDurationSeconds } = specOf(this.#lastRead);
    await this.#write({ leaseTransitions, leaseDurationSeconds }).catch((error) =>
      this.#options.log.warn(`cannot release the Lease: ${describeError(error)}`),
    );
  }

  /**
   * Returns how long the Lease must stay unchanged before it counts as free. Clocks differ between hosts, so an old
   * `renewTime` alone never frees it, and neither does a guess that the holder has exited. Either one shortens the wait
   * to one missed renewal, and the two together end it.
   */
  #expiryWaitMs(nowMs: number): number {
    const { durationMs, renewMs, hasEnded } = this.#options;
    const { holderIdentity = "", leaseDurationSeconds, renewTime = "" } = specOf(this.#lastRead);
    const fullMs = leaseDurationSeconds ? leaseDurationSeconds * 1000 : durationMs;
    const silentMs = nowMs - Date.parse(renewTime);
    const missedMs = Math.min(fullMs, 1.5 * renewMs * (fullMs / durationMs));
    if (hasEnded?.(holderIdentity)) return silentMs >= missedMs ? 0 : missedMs;
    return silentMs >= fullMs + missedMs ? missedMs : fullMs;
  }

  #claim(): Promise<void> {
    this.#claiming ??= this.#claimOrDetectLoss().finally(() => {
      this.#claiming = undefined;
    });
    return this.#claiming;
  }

  async #claimOrDetectLoss(): Promise<void> {
    try {
      await this.#writeClaim();
    } catch (error) {
      if (!(error instanceof ClusterError) || (error.status !== 409 && error.status !== 404)) throw error;
      // The conflict may come from this process's own earlier write, whose reply was lost.
      this.#lastRead = await this.#read();
      const { holderIdentity, acquireTime } = specOf(this.#lastRead);
      if (holderIdentity === this.#options.identity && acquireTime === this.#acquireTime) await this.#writeClaim();
      else this.#lost.abort();
    }
  }

  async #writeClaim(): Promise<void> {
    const { clock, identity, address, durationMs } = this.#options;
    const sentMs = clock.now();
    const before = specOf(this.#lastRead);
    this.#acquireTime ??= microTime(sentMs);
    const isNewHolder = this.#lastRead !== undefined && before.acquireTime !== this.#acquireTime;
    const spec: LeaseSpec = {
      holderIdentity: identity,
      leaseDurationSeconds: Math.ceil(durationMs / 1000),
      acquireTime: this.#acquireTime,
      renewTime: microTime(sentMs),
      leaseTransitions: (before.leaseTransitions ?? 0) + (isNewHolder ? 1 : 0),
    };
    await this.#write(spec, address);
    this.#claimedMs = sentMs;
  }

  #read(signal?: AbortSignal): Promise<KubeObject | undefined> {
    const { store } = this.#options;
    return this.#withRequestTimeout((limit) => store.cluster.get(leaseRef(store), { signal: limit }), signal);
  }

  async #write(spec: LeaseSpec, address?: string): Promise<void> {
    const { cluster, instance } = this.#options.store;
    const { apiVersion, kind, namespace, name } = leaseRef(this.#options.store);
    const resourceVersion = this.#lastRead?.metadata.resourceVersion;
    const labels = { [INSTANCE_LABEL]: instance, [ROLE_LABEL]: "lease" };
    const annotations = address ? { [ADDRESS_ANNOTATION]: address } : undefined;
    const lease = { apiVersion, kind, metadata: { namespace, name, resourceVersion, labels, annotations }, spec };
    this.#lastRead = await this.#withRequestTimeout((signal) =>
      resourceVersion ? cluster.update(lease, { signal }) : cluster.create(lease, { signal }),
    );
  }

  /** Limits each request's time, so that one hanging request cannot use up the Lease's whole duration. */
  #withRequestTimeout<T>(request: (signal: AbortSignal) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const { clock, durationMs } = this.#options;
    const timeoutError = new ClusterError(0, "Unreachable", "the API server did not answer in time");
    return withTimeout({ clock, timeoutMs: durationMs / 3, timeoutError, signal }, request);
  }
}
