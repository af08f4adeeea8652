import { type KubeObject, keyOf, type ObjectRef } from "../../base/object.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { RecordStore, type StoreConfig } from "../../cluster/records.ts";
import { KeyedMutex } from "../keyed-mutex.ts";

/** One object that this instance has applied, or is about to. */
export interface InventoryEntry {
  apiVersion: string;
  uid?: string;
  /** Of what was last applied, without `spec.replicas` and ignored fields. Keyed, like `mark`. */
  digest?: string;
  /** Of Belay's fields as the server stored them, so that a normalised value is no difference. */
  mark?: string;
  /** The count last applied, and what the server made of it. */
  replicas?: { asked: number; stored?: number };
  /** Set once it has left git: it awaits confirmation, may go, or was confirmed by its own name. */
  fate?: "held" | "due" | "named";
}

type Shard = Record<string, InventoryEntry>;

const RECORD_TYPE = "inventory";
/** Small enough that one changed object costs one small write, however large the repository. */
const SHARD_SIZE = 256;

export function refFrom(key: string, { apiVersion }: Pick<InventoryEntry, "apiVersion">): ObjectRef {
  const [, kind = "", namespace, ...name] = key.split("/");
  return { apiVersion, kind, namespace: namespace || undefined, name: name.join("/") };
}

/**
 * Everything that this instance may prune, by `keyOf`. An entry is saved before its object is created.
 * Digests may be saved late: one that is out of date costs a needless apply, never a missed one.
 */
export class Inventory {
  readonly #records: RecordStore<Shard>;
  readonly #entries = new Map<string, InventoryEntry>();
  readonly #shards = new Map<string, Set<string>>();
  readonly #shardOf = new Map<string, string>();
  readonly #dirty = new Set<string>();
  /** Shards whose last write failed, so that their resourceVersion is in doubt. */
  readonly #doubted = new Set<string>();
  readonly #unsaved = new Set<string>();
  readonly #saving = new KeyedMutex();
  readonly #changed: (key: string) => void;
  #arrivals = 0;
  #departures = 0;

  /** `changed` is told of each entry that comes, changes or goes. */
  constructor(home: StoreConfig, changed: (key: string) => void = () => {}) {
    this.#changed = changed;
    this.#records = new RecordStore(home, RECORD_TYPE);
  }

  get entries(): ReadonlyMap<string, InventoryEntry> {
    return this.#entries;
  }

  /** Counts up with each new key. */
  get additions(): number {
    return this.#arrivals;
  }

  /** Counts up whenever a kind, in some API version, may have lost its last object. */
  get removals(): number {
    return this.#departures;
  }

  async load(signal: AbortSignal): Promise<void> {
    for (const [id, shard] of await this.#records.loadAll(signal)) this.#absorb(id, shard);
  }

  /** Resolves once the cluster's records list all of these. */
  async reserve(objects: readonly KubeObject[], signal: AbortSignal): Promise<void> {
    let saved = true;
    for (const object of objects) {
      const key = keyOf(object);
      if (!this.#entries.has(key)) this.set(key, { apiVersion: object.apiVersion });
      saved &&= !this.#unsaved.has(key);
    }
    if (!saved) await this.flush(signal);
  }

  set(key: string, entry: InventoryEntry): void {
    const id = this.#shardOf.get(key) ?? this.#place(key);
    if ((this.#entries.get(key) ?? entry).apiVersion !== entry.apiVersion) this.#departures++;
    this.#entries.set(key, entry);
    this.#dirty.add(id);
    this.#changed(key);
  }

  remove(key: string): void {
    const id = this.#shardOf.get(key);
    if (id === undefined) return;
    this.#shards.get(id)?.delete(key);
    this.#shardOf.delete(key);
    this.#entries.delete(key);
    this.#unsaved.delete(key);
    this.#departures++;
    this.#dirty.add(id);
    this.#changed(key);
  }

  flush(signal: AbortSignal): Promise<void> {
    return this.#saving.run(RECORD_TYPE, async () => {
      await mapConcurrently([...this.#dirty], (id) => this.#save(id, signal));
    });
  }

  #place(key: string): string {
    let index = 0;
    while ((this.#shards.get(String(index))?.size ?? 0) >= SHARD_SIZE) index++;
    const id = String(index);
    this.#shards.set(id, (this.#shards.get(id) ?? new Set<string>()).add(key));
    this.#shardOf.set(key, id);
    this.#unsaved.add(key);
    this.#arrivals++;
    return id;
  }

  #absorb(id: string, shard: Shard): void {
    const keys = this.#shards.get(id) ?? new Set<string>();
    this.#shards.set(id, keys);
    for (const [key, entry] of Object.entries(shard)) {
      if (this.#entries.has(key)) continue;
      keys.add(key);
      this.#arrivals++;
      this.#shardOf.set(key, id);
      this.#entries.set(key, entry);
      this.#changed(key);
    }
  }

  async #save(id: string, signal: AbortSignal): Promise<void> {
    // Another process may have listed objects there. Dropping them would orphan those objects.
    if (this.#doubted.has(id)) this.#absorb(id, (await this.#records.reload(id, signal)) ?? {});
    this.#doubted.delete(id);
    this.#dirty.delete(id);
    const keys = [...(this.#shards.get(id) ?? [])];
    const shard = Object.fromEntries(keys.map((key) => [key, this.#entries.get(key) as InventoryEntry]));
    try {
      await (keys.length > 0 ? this.#records.save(id, shard, signal) : this.#records.remove(id, signal));
    } catch (error) {
      this.#dirty.add(id);
      this.#doubted.add(id);
      throw error;
    }
    for (const key of keys) this.#unsaved.delete(key);
  }
}
