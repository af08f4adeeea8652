import type { KubeObject } from "../base/object.ts";
import type { Source } from "../source/port.ts";
import type { Health, SyncListener, SyncReport } from "./report.ts";

/** How far a workload under a policy has got with the version that the branch holds. */
export interface ReleaseProgress {
  /** The version is not stable yet, or its release has not ended. */
  pending: boolean;
  /** The version's release has yet to pass the gates that say when it may start, so its "before" hooks must wait too. */
  isGated: boolean;
  /** A commit is being accepted, so these facts may be about a newer commit than the one being synced. */
  isAccepting: boolean;
  /** When the version was accepted, or a person last asked for another try. */
  acceptedMs: number;
  /** When the last release that has been rolled back began to fail. */
  rolledBackMs?: number;
}

/** Lets releases override what git declares. The engine consults it at the moment of each comparison and write. */
export interface DesiredStateOverlay {
  /** Returns what the cluster must have now: `declared` itself, a modified copy, or undefined to leave it alone. */
  desiredObject(declared: KubeObject): KubeObject | undefined;
  /** Whether an object that was removed from git must not be pruned yet. `key` is its `keyOf`. */
  mustKeep(key: string): boolean;
  /** Whether the promotion or the rollback of a release in progress may still change this ConfigMap or Secret. */
  mayChange?(key: string): boolean;
  /** Undefined unless the object is a workload under a policy. `onChange` reports changes of this too. */
  releaseOf?(key: string): ReleaseProgress | undefined;
  /**
   * Registers a callback that gets the `keyOf` of each object for which `desiredObject` may have changed. Without this
   * method, every sync checks every object.
   */
  onChange?(changed: (key: string) => void): void;
}

export interface EnsureOptions {
  /** Called only if a write is needed. Resolves to the resourceVersion that the object must still have. */
  fence?(): Promise<string | undefined>;
  signal?: AbortSignal;
}

/** An object of a lower wave that is not ready for the higher waves to go on. */
export interface WaveBlocker {
  reason: string;
  state: "unapplied" | "progressing" | "failed" | "refused";
}

/** Why a release must not start. `failed` means that a hook which the version needs has failed. */
export interface ReleaseBlocker {
  reason: string;
  state: "waiting" | "failed";
}

export interface TestResult {
  ok: boolean;
  message: string;
}

/** Every object from git is written through this, so that a sync and a release never overwrite each other. */
export interface ObjectWriter {
  /**
   * Applies the overlay's version of the object now, without waiting for a running sync, unless the cluster is known to
   * have that version. Writes to one object are serialised. `fallback` is used if no commit is loaded or the commit
   * lacks the object. Resolves to the written object, or to undefined if no write was needed. Throws a ClusterError.
   */
  ensure(fallback: KubeObject, options?: EnsureOptions): Promise<KubeObject | undefined>;
  /**
   * What the given wave waits for, among the objects that `counts` picks. Waves count within the unit of `workload`,
   * which is a `keyOf`. Undefined too while no commit is loaded.
   */
  waveBlocker(wave: number, counts: (object: KubeObject) => boolean, workload?: string): WaveBlocker | undefined;
  /** What the release of the commit's version waits for besides waves: its hooks and its unit. */
  releaseBlocker(workload: string): ReleaseBlocker | undefined;
  /** Runs the test hooks of the workload's chart or manifests. Repeating a `callId` finds the same run. */
  runTests(workload: string, callId: string, signal: AbortSignal): Promise<TestResult>;
  subscribe(listener: SyncListener): () => void;
}

export interface SyncRequest {
  revision: string;
  source: Source;
  /** The values of the `Belay-Prune` trailers in the commits since the last one synced. */
  confirmed?: readonly string[];
  /** Reads the last commit that an earlier process synced. It is called only to tell whether new hooks must run. */
  previous?(): Promise<Source | undefined>;
}

export const ALL_UNITS = "*";

/** What `belay sync` asks for. */
export interface ManualSync {
  /** The unit to approve, by id or name, or `ALL_UNITS` for all that are synced by hand. */
  unit?: string;
  /** The commit that the person saw. A unit that has changed since is not approved. */
  seen?: Source;
}

/** What the watches say about one declared object. */
export interface ObjectState {
  /** The object's `keyOf` in the cluster, which has no namespace if its kind turned out to be cluster-scoped. */
  key: string;
  /** Absent if the cluster has no such object with this instance's label. */
  live?: { health: Health; resourceVersion: number };
  /** Whether someone has changed a field since Belay applied it, even if that is not going to be repaired. */
  drifted: boolean;
  /** Whether Belay has yet to apply what is wanted now. */
  outdated: boolean;
  autoscaled: boolean;
  /** What the overlay wants in place of the declared object. Absent if it wants the object left alone. */
  desired?: KubeObject;
}

export interface SyncEngine extends ObjectWriter {
  /** Loads the inventory, without needing git. Watches, repairs and retries then run until the signal aborts. */
  start(signal: AbortSignal): Promise<void>;
  /**
   * Makes this the commit to keep the cluster equal to, and resolves once everything that can be applied now has been.
   * Later waves and retries continue in the background. Call it again with the same commit when the overlay changes:
   * it makes no request if nothing differs. A failure of one object goes into the report, and it throws only when the
   * sync as a whole fails, such as when the inventory cannot be saved.
   */
  sync(request: SyncRequest): Promise<SyncReport>;
  /** Tries refused objects and failed hooks again at once, and approves a unit. Resolves to a sentence for the log. */
  syncNow(request: ManualSync): Promise<{ done: boolean; message: string }>;
  /** Returns the current report, or undefined before the first sync. */
  report(): SyncReport | undefined;
  /** Makes no request. */
  stateOf(declared: KubeObject): ObjectState;
  /** Whether a write is in progress, a hook is running, or a change waits for an object that is still progressing. */
  busy(): boolean;
  /** Saves the inventory now instead of within a second. Skipping this only costs the next process some applies. */
  flush(): Promise<void>;
}
