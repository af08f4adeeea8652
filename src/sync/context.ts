import type { Autoscalers } from "./apply/autoscalers.ts";
import type { LiveObjects } from "./drift/live-objects.ts";
import type { Inventory } from "./inventory/inventory.ts";
import type { KeyedMutex } from "./keyed-mutex.ts";
import type { ServedKinds } from "./kinds.ts";
import type { SyncOptions } from "./options.ts";
import type { SlowKinds } from "./slow-kinds.ts";

/** The engine's view of the cluster, shared by the code that applies and the code that prunes. */
export interface SyncDeps extends SyncOptions {
  inventory: Inventory;
  live: LiveObjects;
  kinds: ServedKinds;
  slowKinds: SlowKinds;
  autoscalers: Autoscalers;
  /** Serialises the requests about each object, by the object's key in the cluster. */
  locks: KeyedMutex;
}
