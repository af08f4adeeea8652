import type { KubeObject } from "../base/object.ts";
import type { Source } from "../source/port.ts";
import type { SyncListener, SyncReport } from "./report.ts";

/** How releases bend what git declares. The engine asks at the moment of each comparison and write. */
export interface DesiredStateOverlay {
  /** What the cluster must have for a declared object now: the same value, a changed copy, or undefined to leave it. */
  desiredObject(declared: KubeObject): KubeObject | undefined;
  /** Whether an object that has left git must stay for now, by its `keyOf`. */
  mustKeep(key: string): boolean;
  /** Tells the `keyOf` of each object for which `shape` may have a new answer. Without it, every sync asks about all. */
  onChange?(changed: (key: string) => void): void;
}

export interface EnsureOptions {
  /** Asked only when there is something to write. It gives the resourceVersion that the object must still have. */
  fence?(): Promise<string | undefined>;
  signal?: AbortSignal;
}

/** The only way that an object from git reaches the cluster, so that a sync and a release never fight over one. */
export interface ObjectWriter {
  /**
   * Applies `holds.shape` of the object now, ahead of any sync under way, unless the cluster is known to have it.
   * Writes to one object take turns. `fallback` stands in where no commit is loaded or the commit lacks the object.
   * Throws the ClusterError. Resolves to the object as written, or to undefined when there was nothing to write.
   */
  ensure(fallback: KubeObject, options?: EnsureOptions): Promise<KubeObject | undefined>;
}

export interface SyncRequest {
  revision: string;
  source: Source;
  /** The values of the `Belay-Prune` trailers in the commits since the last one synced. */
  confirmed?: readonly string[];
}

export interface SyncEngine extends ObjectWriter {
  /** Loads the inventory. Watches, repairs and retries then run until the signal aborts. Needs only the API server. */
  start(signal: AbortSignal): Promise<void>;
  /**
   * Puts the commit in force, and resolves once all that can be done now is done. The rest goes on by itself.
   * Call it again with the same commit when `holds` has changed: with nothing to do it makes no request.
   * An object's failure goes into the report. Throws when the inventory cannot be saved.
   */
  sync(request: SyncRequest): Promise<SyncReport>;
  /** As of now. Undefined before the first sync. */
  report(): SyncReport | undefined;
  /** Whether a write is under way, or a later wave waits for something that is still progressing. */
  busy(): boolean;
  /** Saves what `ensure` and repairs have learnt, which otherwise happens a second later. It only spares writes. */
  flush(): Promise<void>;
  subscribe(listener: SyncListener): () => void;
}
