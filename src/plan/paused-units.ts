import { describeRef, refOf } from "../base/object.ts";
import type { Source } from "../source/port.ts";
import { refFrom } from "../sync/inventory/inventory.ts";
import { pauseOf } from "../sync/units.ts";
import type { PausedUnit, SourceComparison, SyncPlan } from "./port.ts";

/** The unit that declares each object, or that last did, by the object's name in a plan. */
function unitsByObject({ pairs, inventory }: SourceComparison): Map<string, string | undefined> {
  const units = new Map<string, string | undefined>();
  for (const [key, entry] of inventory) units.set(describeRef(refFrom(key, entry)), entry.unit);
  for (const { after, declared } of pairs.values()) units.set(describeRef(refOf(after)), declared.unit);
  return units;
}

/** Moves what waits for a person out of `changes` and `releases`, which then hold only what the commit itself causes. */
export function withPausedUnitsApart(plan: SyncPlan, source: Source, comparison: SourceComparison): SyncPlan {
  const unitOf = unitsByObject(comparison);
  const paused = new Map<string, PausedUnit>();
  const pausedUnitOf = (object: string): PausedUnit | undefined => {
    const unit = unitOf.get(object) ?? "";
    const pause = pauseOf(source.units?.get(unit));
    if (pause && !paused.has(unit)) paused.set(unit, { unit, ...pause, changes: [], releases: [] });
    return paused.get(unit);
  };
  const rest: SyncPlan = { ...plan, changes: [], releases: [] };
  for (const change of plan.changes) (pausedUnitOf(change.object) ?? rest).changes.push(change);
  for (const release of plan.releases) (pausedUnitOf(release.workload) ?? rest).releases.push(release);
  return paused.size > 0 ? { ...rest, paused: [...paused.values()] } : plan;
}
