import { backoffMs } from "../base/clock.ts";
import type { KubeObject } from "../base/object.ts";
import { ClusterError } from "../cluster/port.ts";
import { Agenda } from "./agenda.ts";
import type { Applier, Knowledge, Need, Outcome } from "./applier.ts";
import { Fights } from "./fights.ts";
import { UnservedKind } from "./kinds.ts";
import { refusalOf } from "./refusal.ts";
import type { Drift, SyncListener } from "./report.ts";
import type { Standing } from "./standing.ts";
import { type Item, nameOf } from "./survey.ts";

export interface TenderHost {
  signal: AbortSignal;
  /** Undefined while there is nothing to keep the cluster equal to. */
  standing(): Standing | undefined;
  tell(call: (listener: SyncListener) => void): void;
  /** An object was written, or its refusal has come or gone, outside any pass. */
  progressed(): void;
}

/** Long enough for the reply to Belay's own write, or a new autoscaler, to explain what a watch has shown. */
const BEFORE_REPAIR_MS = 200;
const FIRST_RETRY_MS = 1000;
/** For what others may put right at any time: an outage, a missing kind or namespace. */
const LONGEST_RETRY_MS = 30_000;
/** For what most likely needs another commit. */
const LONGEST_REFUSED_RETRY_MS = 600_000;

/** Looks after single objects: applies them for a pass, retries them, and repairs their drift. */
export class Tender {
  readonly #known: Knowledge;
  readonly #applier: Applier;
  readonly #host: TenderHost;
  /** Apart, so that retries which each wait for a dead webhook never hold up a repair. */
  readonly #retries: Agenda;
  readonly #repairs: Agenda;
  readonly #fights = new Fights();

  constructor(known: Knowledge, applier: Applier, host: TenderHost) {
    this.#known = known;
    this.#applier = applier;
    this.#host = host;
    this.#retries = new Agenda(known.clock, known.log);
    this.#repairs = new Agenda(known.clock, known.log);
  }

  /** A new commit may have brought what a refused object lacked, but it does not end an outage. */
  resting(standing: Standing, [key, { object }]: Item, newRevision: boolean): boolean {
    const refusal = standing.refusals.get(key);
    if (refusal) return this.#retries.has(key) && (refusal.transient || !newRevision);
    const fighting = this.#fights.pauseMs(key, this.#known.clock.now()) > 0;
    return fighting && this.#applier.prepared(object) && this.#applier.need(object) === "repair";
  }

  async converge(standing: Standing, [key, declared]: Item, only?: Need): Promise<void> {
    const { signal } = this.#host;
    const latest = (): KubeObject => this.#host.standing()?.source.objects.get(key)?.object ?? declared.object;
    try {
      const outcome = await this.#applier.apply(latest, { signal, only, bulk: true });
      this.#retries.drop(key);
      standing.refusals.delete(key);
      if (outcome?.need === "repair") this.#repaired(key, outcome.drift);
      else if (outcome) standing.written[outcome.created ? "created" : "changed"].add(nameOf(declared));
    } catch (error) {
      signal.throwIfAborted();
      this.#refuse(standing, [key, declared], error);
    }
  }

  /** A release has written the object, and may have repaired it on the way. */
  ensured(key: string, { drift }: Outcome): void {
    this.#host.standing()?.refusals.delete(key);
    if (drift) this.#repaired(key, drift);
    this.#host.progressed();
  }

  /** The object has changed in the cluster, by its key there. */
  suspect(keyInCluster: string): void {
    const [key] = this.#drifted(keyInCluster) ?? [];
    if (key === undefined) return;
    const pauseMs = this.#fights.pauseMs(key, this.#known.clock.now());
    this.#repairs.plan(key, Math.max(BEFORE_REPAIR_MS, pauseMs), async () => {
      const [standing, item] = [this.#host.standing(), this.#drifted(keyInCluster)];
      if (!standing || !item) return;
      await this.converge(standing, item, "repair");
      this.#host.progressed();
    });
  }

  close(): void {
    this.#retries.close();
    this.#repairs.close();
  }

  #drifted(keyInCluster: string): Item | undefined {
    const standing = this.#host.standing();
    const applied = this.#known.inventory.entries.get(keyInCluster)?.digest !== undefined;
    const item = applied ? standing?.find(keyInCluster) : undefined;
    if (!item || standing?.refusals.has(item[0])) return undefined;
    const { object } = item[1];
    return this.#applier.prepared(object) && this.#applier.need(object) === "repair" ? item : undefined;
  }

  #repaired(key: string, drift: Drift | undefined): void {
    if (!drift) return;
    const round = this.#fights.repaired(key, this.#known.clock.now());
    if (round === "calm") this.#host.tell((listener) => listener.drift?.(drift));
    if (round === "begun") this.#host.tell((listener) => listener.fight?.(drift));
  }

  #refuse(standing: Standing, [key, declared]: Item, error: unknown): void {
    const before = standing.refusals.get(key);
    const why = refusalOf(error, declared);
    const attempts = (before?.attempts ?? 0) + 1;
    const transient = error instanceof ClusterError && error.transient;
    standing.refusals.set(key, { ...why, declared, attempts, transient });
    if (why.reason !== before?.reason) this.#known.log.warn({ object: nameOf(declared) }, `not applied: ${why.reason}`);

    const missing = error instanceof UnservedKind || (error instanceof ClusterError && error.status === 404);
    const mostMs = transient || missing ? LONGEST_RETRY_MS : LONGEST_REFUSED_RETRY_MS;
    this.#retries.drop(key);
    this.#retries.plan(key, backoffMs(attempts - 1, FIRST_RETRY_MS, mostMs), () => this.#retry(key));
  }

  async #retry(key: string): Promise<void> {
    const standing = this.#host.standing();
    const refusal = standing?.refusals.get(key);
    if (!standing || !refusal) return;
    await this.converge(standing, [key, refusal.declared]);
    if (standing.refusals.get(key)?.reason !== refusal.reason) this.#host.progressed();
  }
}
