import { describeRef, refOf } from "../base/object.ts";
import { mapConcurrently } from "../base/parallel.ts";
import { formatLocation } from "../base/problem.ts";
import type { Source } from "../source/port.ts";
import { annotation, PRUNE_ANNOTATION } from "../sync/annotations.ts";
import { type Difference, differences } from "../sync/field-paths.ts";
import { applySteps } from "../sync/order.ts";
import { findRemovals, isKeptIn, pruneHoldFor } from "../sync/prune/guard.ts";
import { isSecret } from "../sync/request-body.ts";
import { withPausedUnitsApart } from "./paused-units.ts";
import type { ObjectPair, PlannedChange, SourceComparison, SyncPlan } from "./port.ts";
import { plannedReleases } from "./releases.ts";

const HIDDEN = "(hidden)";

/** Hides a Secret's values except its labels, type and `immutable`, because even annotations can repeat its data. */
function changedFields({ before, after, encrypted }: ObjectPair): Difference[] {
  if (!before) return [];
  return differences(before, after).map((difference) => {
    const harmless = /^(type|immutable|metadata\.labels\b.*)$/.test(difference.path);
    if (!encrypted && (harmless || !isSecret(after))) return difference;
    const hide = (value: unknown): string | undefined => (value === undefined ? undefined : HIDDEN);
    return { path: difference.path, before: hide(difference.before), after: hide(difference.after) };
  });
}

function addPair(plan: SyncPlan, pair: ObjectPair): void {
  const named = { object: describeRef(refOf(pair.after)), at: formatLocation(pair.declared.at) };
  const fields = changedFields(pair);
  if (pair.rejection) plan.refused.push({ ...named, ...pair.rejection });
  else if (pair.unchecked) plan.unchecked.push({ ...named, reason: pair.unchecked });
  else if (!pair.before) plan.changes.push({ ...named, action: pair.replaced ? "replace" : "create", fields });
  else if (fields.length > 0) plan.changes.push({ ...named, action: "update", fields });
  else plan.unchanged++;
}

async function addDeletions(plan: SyncPlan, source: Source, comparison: SourceComparison): Promise<void> {
  const deletions: PlannedChange[] = [];
  const { pruneStates, held } = findRemovals(comparison.inventory, source, []);
  plan.held.push(...held);
  await mapConcurrently([...pruneStates], async ([key, pruneState]) => {
    const existing = await comparison.existing(key);
    if (!existing) return;
    const object = describeRef(refOf(existing));
    const optIn = isKeptIn(source, key, comparison.inventory.get(key))
      ? "false"
      : annotation(existing, PRUNE_ANNOTATION);
    const hold = pruneHoldFor(refOf(existing), pruneState, optIn, source);
    if (hold) plan.held.push({ object, ...hold });
    else deletions.push({ object, action: optIn === "false" ? "disown" : "delete", fields: [] });
  });
  for (const list of [deletions, plan.held]) list.sort((a, b) => (a.object < b.object ? -1 : 1));
  plan.changes = [...plan.changes, ...deletions];
}

/** Returns what a sync of the source would do, in the order in which the sync would do it. */
export async function planOf(source: Source, comparison: SourceComparison): Promise<SyncPlan> {
  const { suspend: suspended } = source.settings;
  const plan: SyncPlan = {
    ...{ suspended, changes: [], held: [], unchecked: [], unchanged: 0 },
    ...plannedReleases(source, comparison),
  };
  const pairs = [...source.objects.keys()].flatMap((key) => comparison.pairs.get(key) ?? []);
  for (const { items } of applySteps(pairs, ({ declared }) => declared.object)) {
    for (const pair of items) addPair(plan, pair);
  }
  for (const { id, failure } of source.units?.values() ?? [])
    if (failure) plan.refused.push({ object: id, reason: failure });
  await addDeletions(plan, source, comparison);
  return source.units ? withPausedUnitsApart(plan, source, comparison) : plan;
}

export function isEmptyPlan({ changes, refused, held, paused = [] }: SyncPlan): boolean {
  return changes.length + refused.length + held.length + paused.length === 0;
}
