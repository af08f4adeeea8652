// What a sync tells the rest of Belay. All of it is plain JSON that is safe to publish: no secret value or digest.

export interface SyncNote {
  /** `namespace/Kind/name`, or `Kind/name`. */
  object: string;
  reason: string;
  remedy?: string;
  /** `file:line`. */
  at?: string;
}

export interface Health {
  /** `unknown`: a custom resource that reports nothing. It holds up no wave. */
  state: "healthy" | "progressing" | "failed" | "unknown";
  /** Why it is progressing or has failed. */
  reason?: string;
}

export interface SyncReport {
  revision: string;
  /** The commit's Settings say `suspend`: nothing of it was applied or pruned. */
  suspended: boolean;
  declared: number;
  /** Declared objects that the cluster has as they should be. */
  applied: number;
  healthy: number;
  /** What was written for this revision, by this process. Drift repairs and releases' writes do not count. */
  created: string[];
  changed: string[];
  pruned: string[];
  /** Applied, and not healthy yet. */
  progressing: SyncNote[];
  /** Applied, and not expected to become healthy. */
  failed: SyncNote[];
  /** Not applied, and tried again with back-off. */
  refused: SyncNote[];
  /** Not applied until an earlier wave is healthy. */
  waiting: SyncNote[];
  /** Gone from git, and not deleted until a person confirms as `remedy` says. */
  held: SyncNote[];
  /** Gone from git, and deleted without anyone's help once the reason has passed. */
  lingering: SyncNote[];
}

export interface Drift {
  object: string;
  /** Paths of the fields, never their values. Empty when the object had been deleted. */
  fields: string[];
  deleted: boolean;
  /** The field managers that had taken those fields. */
  by: string[];
}

export interface SyncListener {
  drift?(repaired: Drift): void;
  /** Something keeps changing the object back. Told once; later repairs slow down and are not told. */
  fight?(latest: Drift): void;
  health?(object: string, health: Health): void;
  /** `report()` may differ, through a retry, a later wave, a late prune or a change of health. It fires often. */
  changed?(): void;
}
