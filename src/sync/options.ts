import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import type { StoreConfig } from "../cluster/records.ts";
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
