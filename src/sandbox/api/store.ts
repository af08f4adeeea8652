import { groupOf, type KubeObject, type ObjectRef } from "../../base/object.ts";
import type { KindRef, ListQuery } from "../../cluster/port.ts";
import { freeze } from "./json.ts";
import { parseSelector } from "./selector.ts";

/** `before` is absent for a creation and `after` for a removal. */
export type StoreListener = (object: KubeObject, change: { before?: KubeObject; after?: KubeObject }) => void;

interface KindBucket {
  byNamespace: Map<string, Map<string, KubeObject>>;
  listeners: Set<StoreListener>;
}

/**
 * The sandbox's etcd: it stores frozen objects and validates nothing. Listeners are called synchronously on each write.
 */
export class Store {
  readonly #buckets = new Map<string, KindBucket>();
  readonly #dependants = new Map<string, Map<string, KubeObject>>();
  /** Starts above zero because, in a real cluster, no object has one of the first few resource versions. */
  #revision = 100;

  /** Increases by one with every write. */
  get revision(): number {
    return this.#revision;
  }

  get<T extends KubeObject = KubeObject>(ref: ObjectRef): T | undefined {
    return this.#bucketOf(ref)
      .byNamespace.get(ref.namespace ?? "")
      ?.get(ref.name) as T | undefined;
  }

  list<T extends KubeObject = KubeObject>(query: ListQuery): T[] {
    const { byNamespace } = this.#bucketOf(query);
    const selects = parseSelector(query.labels);
    const found: KubeObject[] = [];
    for (const byName of query.namespace ? [byNamespace.get(query.namespace)] : byNamespace.values()) {
      for (const object of query.name ? [byName?.get(query.name)] : (byName?.values() ?? [])) {
        if (object && selects(object.metadata.labels)) found.push(object);
      }
    }
    return found as T[];
  }

  /** Every object of every kind, in one namespace or in all of them. */
  all(namespace?: string): KubeObject[] {
    return [...this.#buckets.values()]
      .flatMap(({ byNamespace }) => (namespace ? (byNamespace.get(namespace) ?? []) : [...byNamespace.values()]))
      .flatMap((byName) => [...byName.values()]);
  }

  /** The objects that name this one as an owner, oldest first. */
  dependants<T extends KubeObject = KubeObject>(owner: KubeObject, kind?: KindRef): T[] {
    const all = [...(this.#dependants.get(owner.metadata.uid ?? "")?.values() ?? [])];
    return (kind ? all.filter((object) => object.kind === kind.kind) : all) as T[];
  }

  put<T extends KubeObject>(object: T): T {
    const after = freeze({ ...object, metadata: { ...object.metadata, resourceVersion: String(++this.#revision) } });
    const { namespace = "", name, uid = "", ownerReferences = [] } = after.metadata;
    const bucket = this.#bucketOf(after);
    const byName = bucket.byNamespace.get(namespace) ?? new Map<string, KubeObject>();
    const before = byName.get(name);
    bucket.byNamespace.set(namespace, byName.set(name, after));
    if (before && before.metadata.ownerReferences !== after.metadata.ownerReferences) this.#unindexOwners(before);
    for (const owner of ownerReferences) {
      this.#dependants.set(owner.uid, (this.#dependants.get(owner.uid) ?? new Map()).set(uid, after));
    }
    for (const listener of bucket.listeners) listener(after, { before, after });
    return after;
  }

  remove(before: KubeObject): void {
    const bucket = this.#bucketOf(before);
    if (!bucket.byNamespace.get(before.metadata.namespace ?? "")?.delete(before.metadata.name)) return;
    this.#revision++;
    this.#unindexOwners(before);
    for (const listener of bucket.listeners) listener(before, { before });
  }

  listen(kind: KindRef, listener: StoreListener, signal?: AbortSignal): void {
    if (signal?.aborted) return;
    const { listeners } = this.#bucketOf(kind);
    listeners.add(listener);
    signal?.addEventListener("abort", () => listeners.delete(listener), { once: true });
  }

  #unindexOwners({ metadata }: KubeObject): void {
    for (const owner of metadata.ownerReferences ?? []) {
      const dependants = this.#dependants.get(owner.uid);
      dependants?.delete(metadata.uid ?? "");
      if (dependants?.size === 0) this.#dependants.delete(owner.uid);
    }
  }

  #bucketOf({ apiVersion, kind }: KindRef): KindBucket {
    const key = `${groupOf(apiVersion)}/${kind}`;
    let bucket = this.#buckets.get(key);
    if (!bucket) {
      bucket = { byNamespace: new Map(), listeners: new Set() };
      this.#buckets.set(key, bucket);
    }
    return bucket;
  }
}
