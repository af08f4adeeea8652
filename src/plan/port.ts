import type { KubeObject } from "../base/object.ts";
import type { Stage } from "../policy/schema/rollout.ts";
import type { DeclaredObject } from "../source/port.ts";
import type { Difference } from "../sync/field-paths.ts";
import type { InventoryEntry } from "../sync/inventory/entry.ts";
import type { SyncNote } from "../sync/report.ts";

/** One object before and after a sync, in a form that can be compared. It may contain secret values. */
export interface ObjectPair {
  declared: DeclaredObject;
  before?: KubeObject;
  after: KubeObject;
  replaced?: boolean;
  /** Why the object could not be applied. */
  rejection?: Pick<SyncNote, "reason" | "remedy">;
  /** Why `before` and `after` could not be compared. */
  unchecked?: string;
  /** True if either side contains values that are encrypted in git. */
  encrypted: boolean;
}

/** A source compared with a cluster or with another commit. */
export interface SourceComparison {
  /** Uses the same keys as `source.objects`. */
  pairs: ReadonlyMap<string, ObjectPair>;
  inventory: ReadonlyMap<string, InventoryEntry>;
  /**
   * Returns the current state of an inventory object, or undefined if Belay would find nothing of its own to delete.
   */
  existing(key: string): Promise<KubeObject | undefined>;
}

export interface PlannedChange {
  object: string;
  /** `disown` means that the object stays in the cluster and Belay stops managing it. */
  action: "create" | "update" | "replace" | "delete" | "disown";
  at?: string;
  fields: Difference[];
}

export interface PlannedRelease {
  workload: string;
  policy: string;
  strategy: string;
  router: string;
  from: string[];
  to: string[];
  /** The ConfigMaps and Secrets whose change is part of the version. */
  config: string[];
  stages: Stage[];
  checks: string[];
  /** How long the release takes if pods start at once and no gate blocks it. */
  shortestMs: number;
}

/** What a unit that is suspended, or synced by hand, would change once a person lets it. */
export interface PausedUnit extends Pick<SyncNote, "reason" | "remedy"> {
  unit: string;
  changes: PlannedChange[];
  releases: PlannedRelease[];
}

/** The output of `belay plan`. It is plain JSON and safe to publish. */
export interface SyncPlan {
  suspended: boolean;
  changes: PlannedChange[];
  releases: PlannedRelease[];
  /** Absent if no such unit has a change. */
  paused?: PausedUnit[];
  refused: SyncNote[];
  held: SyncNote[];
  unchecked: SyncNote[];
  unchanged: number;
}
