import type { ObjectRef } from "../../base/object.ts";
import type { SyncDeps } from "../context.ts";
import { refFrom } from "../inventory/inventory.ts";
import { kindId } from "../kind-id.ts";

/** Keeps a watch on each kind that the inventory holds, and on no other. */
export class InventoryWatches {
  readonly #deps: SyncDeps;
  #seenRemovals = 0;

  constructor(deps: SyncDeps) {
    this.#deps = deps;
  }

  /** Starts the watches while git is still being read. The first pass reports any failure. */
  start(): void {
    const { inventory, live, namespaces } = this.#deps;
    const samples = new Map<string, ObjectRef>();
    for (const [key, entry] of inventory.entries) {
      const ref = refFrom(key, entry);
      if (!ref.namespace || (namespaces?.includes(ref.namespace) ?? true))
        samples.set(`${kindId(ref)} ${namespaces && ref.namespace}`, ref);
    }
    for (const ref of samples.values()) live.ensureWatching(ref).catch(() => undefined);
  }

  /** Stops watching kinds that have left the inventory. A watch on a kind whose CRD is gone would fail for ever. */
  stopUnused(): void {
    const { inventory, live } = this.#deps;
    if (inventory.removals === this.#seenRemovals) return;
    this.#seenRemovals = inventory.removals;
    live.watchOnly([...inventory.entries].map(([key, entry]) => refFrom(key, entry)));
  }
}
