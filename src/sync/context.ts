import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import type { StoreConfig } from "../cluster/records.ts";
import type { Autoscalers } from "./apply/autoscalers.ts";
import type { LiveObjects } from "./drift/live-objects.ts";
import type { Inventory } from "./inventory/inventory.ts";
import type { KeyedMutex } from "./keyed-mutex.ts";
import type { ServedKinds } from "./kinds.ts";
import type { DesiredStateOverlay } from "./port.ts";

export interface SyncOptions {
  store: StoreConfig;
  /** The instance's key. Every hash is keyed with it, because any object may contain a secret value. */
  key: Buffer;
  overlay: DesiredStateOverlay;
  clock: Clock;
  log: Log;
  /** For namespaced RBAC. When set, nothing is listed across namespaces, and objects elsewhere are not applied. */
  namespaces?: readonly string[];
}

/** The engine's view of the cluster, shared by the code that applies and the code that prunes. */
export interface SyncDeps extends SyncOptions {
  inventory: Inventory;
  live: LiveObjects;
  kinds: ServedKinds;
  autoscalers: Autoscalers;
  /** Serialises the requests about each object, by the object's key in the cluster. */
  locks: KeyedMutex;
}
