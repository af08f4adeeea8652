import { type Clock, sleep } from "../../base/clock.ts";
import type { Log } from "../../base/log.ts";
import { INSTANCE_LABEL, type KubeObject, type ObjectRef, ROLE_LABEL } from "../../base/object.ts";
import { describeError } from "../../base/problem.ts";
import { withTimeout } from "../../base/timeout.ts";
import { ClusterError } from "../../cluster/port.ts";
import type { StoreConfig } from "../../cluster/records.ts";

const ADDRESS_ANNOTATION = "belay/address";
/** The share of the Lease's duration in which its holder writes. The rest lets requests under way land. */
const WRITABLE_FRACTION = 2 / 3;

export interface LeaseTimings {
  /** How long others wait for a silent holder. */
  durationMs: number;
  renewMs: number;
  /** How often a standby looks. */
  retryMs: number;
}

export interface LeaseHolder {
  identity: string;
  /** Where its HTTP server can be reached. */
  address?: string;
}

export interface LeaseOptions extends LeaseTimings, LeaseHolder {
  home: StoreConfig;
  clock: Clock;
  log: Log;
  /** Whether that holder's process is known to have ended. */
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
 * One attempt at leading: watch the Lease until it is free, claim it, keep it, give it up.
 * Every write is conditional on the Lease as last seen, so a claim that succeeds proves that nobody led in between.
 */
export class Lease {
  readonly #options: LeaseOptions;
  readonly #lost = new AbortController();
  #seen: KubeObject | undefined;
  #unchangedSinceMs: number | undefined;
  /** When the last claim that succeeded was sent. */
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
    const identity = specOf(this.#seen).holderIdentity;
    return identity ? { identity, address: this.#seen?.metadata.annotations?.[ADDRESS_ANNOTATION] } : undefined;
  }

  /** Whether no other process can be leading now, by this process's own clock. */
  get valid(): boolean {
    if (this.#claimedMs === undefined || this.lost.aborted) return false;
    const ageMs = this.#options.clock.now() - this.#claimedMs;
    return ageMs >= 0 && ageMs < this.#options.durationMs * WRITABLE_FRACTION;
  }

  /** Reads the Lease, writing nothing. `silent` is a holder that has not been seen to renew, and may be dead. */
  async observe(signal: AbortSignal): Promise<"free" | "silent" | "renewed"> {
    const before = this.#seen;
    const sinceMs = this.#unchangedSinceMs;
    // Time in which the API server gave no answer does not count: the holder could not renew either.
    this.#unchangedSinceMs = undefined;
    this.#seen = await this.#read(signal);
    const changed = this.#seen?.metadata.resourceVersion !== before?.metadata.resourceVersion;
    const nowMs = this.#options.clock.now();
    this.#unchangedSinceMs = changed ? nowMs : (sinceMs ?? nowMs);
    if (!this.holder || nowMs - this.#unchangedSinceMs >= this.#patienceMs(nowMs)) return "free";
    return changed && before ? "renewed" : "silent";
  }

  /** Resolves when this process may write, first taking or renewing the Lease if it must. Throws a ClusterError. */
  async confirm(): Promise<void> {
    if (!this.valid && !this.lost.aborted) await this.#claim();
    if (!this.valid) throw new ClusterError(0, "Unreachable", "this process does not hold the Lease");
  }

  /** Renews a claimed Lease until it is lost or the signal aborts. While renewals fail, `confirm` lets nothing through. */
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

  /** Lets a standby take over at once. If this fails, the Lease runs out by itself. */
  async release(): Promise<void> {
    await this.#claiming?.catch(() => undefined);
    const held = this.#claimedMs !== undefined && !this.lost.aborted;
    this.#lost.abort();
    if (!held) return;
    const { leaseTransitions, leaseDurationSeconds } = specOf(this.#seen);
    await this.#write({ leaseTransitions, leaseDurationSeconds }).catch((error) =>
      this.#options.log.warn(`cannot give up the Lease: ${describeError(error)}`),
    );
  }

  /**
   * How long a holder may be silent. Clocks differ, so its timestamp alone never frees the Lease, and nor does a
   * guess that its process has ended. Either shortens the wait to one missed renewal.
   */
  #patienceMs(nowMs: number): number {
    const { durationMs, renewMs, hasEnded } = this.#options;
    const { holderIdentity = "", leaseDurationSeconds, renewTime = "" } = specOf(this.#seen);
    const fullMs = leaseDurationSeconds ? leaseDurationSeconds * 1000 : durationMs;
    const silentMs = nowMs - Date.parse(renewTime);
    const missedMs = Math.min(fullMs, 1.5 * renewMs * (fullMs / durationMs));
    if (hasEnded?.(holderIdentity)) return silentMs >= missedMs ? 0 : missedMs;
    return silentMs >= fullMs + missedMs ? missedMs : fullMs;
  }

  #claim(): Promise<void> {
    this.#claiming ??= this.#claimOrLearn().finally(() => {
      this.#claiming = undefined;
    });
    return this.#claiming;
  }

  async #claimOrLearn(): Promise<void> {
    try {
      await this.#stamp();
    } catch (error) {
      if (!(error instanceof ClusterError) || (error.status !== 409 && error.status !== 404)) throw error;
      // The conflict may be with this process's own write, whose reply was lost.
      this.#seen = await this.#read();
      const { holderIdentity, acquireTime } = specOf(this.#seen);
      if (holderIdentity === this.#options.identity && acquireTime === this.#acquireTime) await this.#stamp();
      else this.#lost.abort();
    }
  }

  async #stamp(): Promise<void> {
    const { clock, identity, address, durationMs } = this.#options;
    const sentMs = clock.now();
    const before = specOf(this.#seen);
    this.#acquireTime ??= microTime(sentMs);
    const taking = this.#seen !== undefined && before.acquireTime !== this.#acquireTime;
    const spec: LeaseSpec = {
      holderIdentity: identity,
      leaseDurationSeconds: Math.ceil(durationMs / 1000),
      acquireTime: this.#acquireTime,
      renewTime: microTime(sentMs),
      leaseTransitions: (before.leaseTransitions ?? 0) + (taking ? 1 : 0),
    };
    await this.#write(spec, address);
    this.#claimedMs = sentMs;
  }

  #read(signal?: AbortSignal): Promise<KubeObject | undefined> {
    const { home } = this.#options;
    return this.#call((limit) => home.cluster.get(leaseRef(home), { signal: limit }), signal);
  }

  async #write(spec: LeaseSpec, address?: string): Promise<void> {
    const { cluster, instance } = this.#options.home;
    const { apiVersion, kind, namespace, name } = leaseRef(this.#options.home);
    const resourceVersion = this.#seen?.metadata.resourceVersion;
    const labels = { [INSTANCE_LABEL]: instance, [ROLE_LABEL]: "lease" };
    const annotations = address ? { [ADDRESS_ANNOTATION]: address } : undefined;
    const lease = { apiVersion, kind, metadata: { namespace, name, resourceVersion, labels, annotations }, spec };
    this.#seen = await this.#call((signal) =>
      resourceVersion ? cluster.update(lease, { signal }) : cluster.create(lease, { signal }),
    );
  }

  /** One hanging request must not use up the Lease. */
  #call<T>(request: (signal: AbortSignal) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const { clock, durationMs } = this.#options;
    const timeoutError = new ClusterError(0, "Unreachable", "the API server did not answer in time");
    return withTimeout({ clock, timeoutMs: durationMs / 3, timeoutError, signal }, request);
  }
}
