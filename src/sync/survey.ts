import { describeRef, type KubeObject, refOf } from "../base/object.ts";
import { formatPlace } from "../base/problem.ts";
import type { Declared, Source } from "../source/port.ts";
import { type Applier, type Knowledge, removesItself } from "./applier.ts";
import { isAutoscaler } from "./autoscalers.ts";
import { turnOf } from "./order.ts";
import type { Health, Note } from "./report.ts";
import { Tally } from "./tally.ts";

export type Item = [key: string, declared: Declared];

/** An object's health, with what a report says of it. */
export type Condition = "healthy" | "unknown" | { state: "progressing" | "failed"; note: Note };

const ABSENT: Health = { state: "progressing", reason: "it is not in the cluster" };

export function nameOf({ object }: Declared): string {
  return describeRef(refOf(object));
}

export function noteOn(declared: Declared, { reason = "", remedy }: Partial<Note>): Note {
  return { object: nameOf(declared), reason, ...(remedy && { remedy }), at: formatPlace(declared.at) };
}

function hasWave(object: KubeObject): boolean {
  const { wave } = turnOf(object);
  return wave !== 0 && Number.isFinite(wave);
}

function present<T>(answers: ReadonlyMap<string, T | undefined>): T[] {
  return [...answers.values()].filter((answer) => answer !== undefined);
}

/**
 * What a sync must know of all declared objects, at the cost of those that have changed since it last asked.
 * It must be told of each change to an object's inventory entry, its sighting or what `holds` makes of it.
 */
export class Survey {
  readonly #known: Knowledge;
  readonly #applier: Applier;
  readonly #due = new Tally<Item | undefined>((declared, key) => (this.#isDue(declared) ? [key, declared] : undefined));
  readonly #conditions = new Tally<Condition>((declared) => this.#conditionOf(declared));
  /** The few objects that bear on others. */
  readonly #notable = new Tally<Declared | undefined>((declared) =>
    hasWave(declared.object) || isAutoscaler(declared.object) ? declared : undefined,
  );

  constructor(known: Knowledge, applier: Applier) {
    this.#known = known;
    this.#applier = applier;
  }

  doubt(key: string): void {
    this.#due.doubt(key);
    this.#conditions.doubt(key);
  }

  /** The objects that need a write, or of which that cannot be told yet. */
  due({ objects }: Source): Item[] {
    const { holds, live, autoscalers } = this.#known;
    if (!holds.follow) this.#due.doubtAll();
    const due = present(this.#due.over(objects, live.lapses + autoscalers.changes));
    // Nothing tells when a kind comes to be watched.
    for (const [key] of due) this.#due.doubt(key);
    return due;
  }

  /** In the source's order, and good until the next call. */
  conditions({ objects }: Source): ReadonlyMap<string, Condition> {
    return this.#conditions.over(objects, this.#known.kinds.size);
  }

  hasWaves({ objects }: Source): boolean {
    return present(this.#notable.over(objects)).some(({ object }) => hasWave(object));
  }

  autoscalers({ objects }: Source): Declared[] {
    return present(this.#notable.over(objects)).filter(({ object }) => isAutoscaler(object));
  }

  #isDue({ object }: Declared): boolean {
    return !this.#applier.prepared(object) || this.#applier.need(object) !== "nothing";
  }

  #conditionOf(declared: Declared): Condition {
    const { state, reason } = this.#healthOf(declared.object);
    return state === "healthy" || state === "unknown" ? state : { state, note: noteOn(declared, { reason }) };
  }

  #healthOf(object: KubeObject): Health {
    const key = this.#applier.keyInCluster(object);
    const seen = this.#known.live.get(key);
    if (seen) return seen.health;
    return removesItself(object) && this.#known.inventory.entries.get(key)?.digest ? { state: "unknown" } : ABSENT;
  }
}
