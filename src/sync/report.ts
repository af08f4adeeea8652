// What a sync reports to the rest of Belay. All of it is plain JSON and safe to publish, with no secret value or hash.

export interface SyncNote {
  /** `namespace/Kind/name`, or `Kind/name`. */
  object: string;
  reason: string;
  remedy?: string;
  /** `file:line`. */
  at?: string;
}

export interface Health {
  /** `unknown` is for a custom resource that reports no known condition. It does not delay a wave. */
  state: "healthy" | "progressing" | "failed" | "unknown";
  /** Why the object is progressing or has failed. */
  reason?: string;
}

export interface SyncReport {
  revision: string;
  /** True if the commit's Settings say `suspend`, in which case nothing was applied or pruned for it. */
  suspended: boolean;
  declared: number;
  /** How many declared objects are up to date in the cluster. */
  applied: number;
  healthy: number;
  /** The objects that this process wrote for this revision. Drift repairs and writes by releases are not included. */
  created: string[];
  changed: string[];
  pruned: string[];
  /** Applied, and not healthy yet. */
  progressing: SyncNote[];
  /** Applied, and not expected to become healthy. */
  failed: SyncNote[];
  /** Objects that could not be applied, which are retried with back-off. Also failed hooks and unreadable units. */
  refused: SyncNote[];
  /** Not applied until a wave, a hook or another unit is done, or until the API server answers for their kind. */
  waiting: SyncNote[];
  /** Deletions, and units with changes, that wait until a person acts as `remedy` describes. */
  held: SyncNote[];
  /** Removed from git, and deleted automatically once `reason` no longer applies. */
  deferred: SyncNote[];
}

export interface Drift {
  object: string;
  /** Paths of the fields, never their values. Empty when the object had been deleted. */
  fields: string[];
  deleted: boolean;
  /** The field managers that had taken over those fields. */
  by: string[];
}

export interface SyncListener {
  drift?(repaired: Drift): void;
  /** Called once when another writer keeps undoing repairs. Later repairs are slowed down and not reported. */
  fight?(latest: Drift): void;
  health?(object: string, health: Health): void;
  /** Called, often, when `report()` may have changed: after a retry, a later wave, a prune or a change of health. */
  changed?(): void;
}

/** While the sync is suspended, objects are reported as they were in `last`, and nothing as written. */
export function suspendedReport(revision: string, last: SyncReport | undefined): SyncReport {
  const counts = { declared: 0, applied: 0, healthy: 0 };
  const notes = { progressing: [], failed: [], refused: [], waiting: [], held: [], deferred: [] };
  const written = { created: [], changed: [], pruned: [] };
  return { ...counts, ...notes, ...last, ...written, revision, suspended: true };
}
