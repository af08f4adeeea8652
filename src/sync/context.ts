import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import type { StoreConfig } from "../cluster/records.ts";
import type { DesiredStateOverlay } from "./port.ts";

export interface SyncOptions {
  home: StoreConfig;
  /** The instance's key: every digest rests on it, since any object may hold a secret value. */
  key: Buffer;
  overlay: DesiredStateOverlay;
  clock: Clock;
  log: Log;
  /** For namespaced RBAC: nothing is listed across namespaces, and objects in other namespaces are refused. */
  namespaces?: readonly string[];
}
