import type { KubeObject } from "../base/object.ts";
import type { Stage } from "../policy/schema/rollout.ts";
import type { DeclaredObject } from "../source/port.ts";
import type { Difference } from "../sync/field-paths.ts";
import type { InventoryEntry } from "../sync/inventory/inventory.ts";
import type { SyncNote } from "../sync/report.ts";

/** One object as it is and as it would be, in comparable form. It may hold secret values. */
export interface ObjectPair {
  declared: DeclaredObject;
  before?: KubeObject;
  after: KubeObject;
  replaced?: boolean;
  refusal?: Pick<SyncNote, "reason" | "remedy">;
  /** Why the two could not be compared. */
  unchecked?: string;
  /** Either side holds values that git keeps encrypted. */
  encrypted: boolean;
}

/** A source beside a cluster, or beside another commit. */
export interface SourceComparison {
  /** Keyed as the source is. */
  pairs: ReadonlyMap<string, ObjectPair>;
  inventory: ReadonlyMap<string, InventoryEntry>;
  /** An object of the inventory as it is now, or undefined where Belay would find nothing of its own to delete. */
  existing(key: string): Promise<KubeObject | undefined>;
}

export interface PlannedChange {
  object: string;
  /** `disown`: it stays in the cluster, and Belay forgets it. */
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
  /** With pods that start at once, and no gate closed. */
  shortestMs: number;
}

/** Plain JSON that is safe to publish. */
export interface SyncPlan {
  suspended: boolean;
  changes: PlannedChange[];
  releases: PlannedRelease[];
  refused: SyncNote[];
  held: SyncNote[];
  unchecked: SyncNote[];
  unchanged: number;
}
