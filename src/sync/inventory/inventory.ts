import { type KubeObject, keyOf, type ObjectRef } from "../../base/object.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { RecordStore, type StoreConfig } from "../../cluster/records.ts";
import { KeyedMutex } from "../keyed-mutex.ts";
import type { InventoryEntry } from "./entry.ts";
import { decodeEntry, encodeEntry, type StoredShard, storedShard } from "./shard-record.ts";

const RECORD_TYPE = "inventory";
/** The inventory is split into records of this many entries, so that one changed object costs one small write. */
const SHARD_SIZE = 256;

export function refFrom(key: string, { apiVersion }: Pick<InventoryEntry, "apiVersion">): ObjectRef {
  const [, kind = "", namespace, ...name] = key.split("/");
  return { apiVersion, kind, namespace: namespace || undefined, name: name.join("/") };
}

/**
 * The objects that this instance manages and may therefore prune, by `keyOf`. An entry is saved before its object is
 * created. Its hashes may be saved later: an outdated hash causes a needless apply, but never a missed one.
 */
export class Inventory {
  readonly #records: RecordStore<StoredShard>;
  readonly #entries = new Map<string, InventoryEntry>();
  readonly #shards = new Map<string, Set<string>>();
  readonly #shardOf = new Map<string, string>();
  readonly #dirty = new Set<string>();
  /** Shards whose last write failed. The write may still have happened, so they are reloaded before the next one. */
  readonly #needsReload = new Set<string>();
  readonly #unsaved = new Set<string>();
  readonly #saving = new KeyedMutex();
  readonly #onChange: (key: string) => void;
  #additions = 0;
  #removals = 0;

  /** `onChange` is called with the key of each entry that is added, changed or removed. */
  constructor(store: StoreConfig, onChange: (key: string) => void = () => {}) {
    this.#onChange = onChange;
    this.#records = new RecordStore(store, RECORD_TYPE, { schema: storedShard });
  }

  get entries(): ReadonlyMap<string, InventoryEntry> {
    return this.#entries;
  }

  /** Increases with each new key. */
  get additions(): number {
    return this.#additions;
  }

  /** Increases whenever some API version of a kind may have lost its last object. */
  get removals(): number {
    return this.#removals;
  }

  async load(signal: AbortSignal): Promise<void> {
    for (const [id, shard] of await this.#records.loadAll(signal)) this.#mergeShard(id, shard);
  }

  /** Adds entries for these objects, and resolves once all of those entries are saved in the cluster. */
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
    const id = this.#shardOf.get(key) ?? this.#assignShard(key);
    if ((this.#entries.get(key) ?? entry).apiVersion !== entry.apiVersion) this.#removals++;
    this.#entries.set(key, entry);
    this.#dirty.add(id);
    this.#onChange(key);
  }

  remove(key: string): void {
    const id = this.#shardOf.get(key);
    if (id === undefined) return;
    this.#shards.get(id)?.delete(key);
    this.#shardOf.delete(key);
    this.#entries.delete(key);
    this.#unsaved.delete(key);
    this.#removals++;
    this.#dirty.add(id);
    this.#onChange(key);
  }

  flush(signal: AbortSignal): Promise<void> {
    return this.#saving.run(RECORD_TYPE, async () => {
      await mapConcurrently([...this.#dirty], (id) => this.#save(id, signal));
    });
  }

  #assignShard(key: string): string {
    let index = 0;
    while ((this.#shards.get(String(index))?.size ?? 0) >= SHARD_SIZE) index++;
    const id = String(index);
    this.#shards.set(id, (this.#shards.get(id) ?? new Set<string>()).add(key));
    this.#shardOf.set(key, id);
    this.#unsaved.add(key);
    this.#additions++;
    return id;
  }

  #mergeShard(id: string, shard: StoredShard): void {
    const keys = this.#shards.get(id) ?? new Set<string>();
    this.#shards.set(id, keys);
    for (const [key, entry] of Object.entries(shard)) {
      if (this.#entries.has(key)) continue;
      keys.add(key);
      this.#additions++;
      this.#shardOf.set(key, id);
      this.#entries.set(key, decodeEntry(entry));
      this.#onChange(key);
    }
  }

  async #save(id: string, signal: AbortSignal): Promise<void> {
    // Another process may have added entries to the shard. Overwriting them would orphan their objects.
    if (this.#needsReload.has(id)) this.#mergeShard(id, (await this.#records.reload(id, signal)) ?? {});
    this.#needsReload.delete(id);
    this.#dirty.delete(id);
    const keys = [...(this.#shards.get(id) ?? [])];
    const shard = Object.fromEntries(keys.map((key) => [key, encodeEntry(this.#entries.get(key) as InventoryEntry)]));
    try {
      await (keys.length > 0 ? this.#records.save(id, shard, signal) : this.#records.remove(id, signal));
    } catch (error) {
      this.#dirty.add(id);
      this.#needsReload.add(id);
      throw error;
    }
    for (const key of keys) this.#unsaved.delete(key);
  }
}
