import { describeRef, type KubeObject, refOf } from "../../base/object.ts";
import { formatLocation } from "../../base/problem.ts";
import type { DeclaredObject, Source } from "../../source/port.ts";
import { applyPositionOf } from "../order.ts";
import type { Health, SyncNote } from "../report.ts";
import { type Applier, isSelfDeletingJob, type SyncDeps } from "./applier.ts";
import { isAutoscaler } from "./autoscalers.ts";
import { PerObjectCache } from "./per-object-cache.ts";

export type DeclaredEntry = [key: string, declared: DeclaredObject];

/** An object's health, with what a report says of it. */
export type ObjectCondition = "healthy" | "unknown" | { state: "progressing" | "failed"; note: SyncNote };

const ABSENT: Health = { state: "progressing", reason: "it is not in the cluster" };

export function nameOf({ object }: DeclaredObject): string {
  return describeRef(refOf(object));
}

export function noteOn(declared: DeclaredObject, { reason = "", remedy }: Partial<SyncNote>): SyncNote {
  return { object: nameOf(declared), reason, ...(remedy && { remedy }), at: formatLocation(declared.at) };
}

function hasWave(object: KubeObject): boolean {
  const { wave } = applyPositionOf(object);
  return wave !== 0 && Number.isFinite(wave);
}

function definedValues<T>(answers: ReadonlyMap<string, T | undefined>): T[] {
  return [...answers.values()].filter((answer) => answer !== undefined);
}

/**
 * What a sync must know of all declared objects, at the cost of those that have changed since it last asked.
 * It must be told of each change to an object's inventory entry, its sighting or what `holds` makes of it.
 */
export class ObjectIndex {
  readonly #known: SyncDeps;
  readonly #applier: Applier;
  readonly #due = new PerObjectCache<DeclaredEntry | undefined>((declared, key) =>
    this.#isDue(declared) ? [key, declared] : undefined,
  );
  readonly #conditions = new PerObjectCache<ObjectCondition>((declared) => this.#conditionOf(declared));
  /** The few objects that bear on others. */
  readonly #notable = new PerObjectCache<DeclaredObject | undefined>((declared) =>
    hasWave(declared.object) || isAutoscaler(declared.object) ? declared : undefined,
  );

  constructor(known: SyncDeps, applier: Applier) {
    this.#known = known;
    this.#applier = applier;
  }

  invalidate(key: string): void {
    this.#due.invalidate(key);
    this.#conditions.invalidate(key);
  }

  /** The objects that need a write, or of which that cannot be told yet. */
  due({ objects }: Source): DeclaredEntry[] {
    const { overlay, live, autoscalers } = this.#known;
    if (!overlay.onChange) this.#due.invalidateAll();
    const due = definedValues(this.#due.valuesFor(objects, live.watchStops + autoscalers.generation));
    // Nothing tells when a kind comes to be watched.
    for (const [key] of due) this.#due.invalidate(key);
    return due;
  }

  /** In the source's order, and good until the next call. */
  conditions({ objects }: Source): ReadonlyMap<string, ObjectCondition> {
    return this.#conditions.valuesFor(objects, this.#known.kinds.size);
  }

  hasWaves({ objects }: Source): boolean {
    return definedValues(this.#notable.valuesFor(objects)).some(({ object }) => hasWave(object));
  }

  autoscalers({ objects }: Source): DeclaredObject[] {
    return definedValues(this.#notable.valuesFor(objects)).filter(({ object }) => isAutoscaler(object));
  }

  #isDue({ object }: DeclaredObject): boolean {
    return !this.#applier.isPrepared(object) || this.#applier.writeNeeded(object) !== "nothing";
  }

  #conditionOf(declared: DeclaredObject): ObjectCondition {
    const { state, reason } = this.#healthOf(declared.object);
    return state === "healthy" || state === "unknown" ? state : { state, note: noteOn(declared, { reason }) };
  }

  #healthOf(object: KubeObject): Health {
    const key = this.#applier.keyInCluster(object);
    const seen = this.#known.live.get(key);
    if (seen) return seen.health;
    return isSelfDeletingJob(object) && this.#known.inventory.entries.get(key)?.digest ? { state: "unknown" } : ABSENT;
  }
}
