// An object may be missing from a commit only because a unit cannot be read. Such an object is not pruned.
import { describeRef } from "../../base/object.ts";
import { plural } from "../../base/text.ts";
import type { Source } from "../../source/port.ts";
import type { InventoryEntry } from "../inventory/entry.ts";
import { refFrom } from "../inventory/inventory.ts";
import type { SyncNote } from "../report.ts";

/** Why an object stays. `subject` is the object itself, or its unit if all of that unit is missing. */
interface Doubt {
  subject: string;
  reason: string;
}

export interface UnknownObjects {
  keys: ReadonlySet<string>;
  /** The objects of a failed unit have no note, since the unit's failure is reported. */
  notes: Omit<SyncNote, "remedy">[];
}

function notesOf(doubts: readonly Doubt[]): UnknownObjects["notes"] {
  const bySubject = new Map<string, { reason: string; count: number }>();
  for (const { subject, reason } of doubts)
    bySubject.set(subject, { reason, count: (bySubject.get(subject)?.count ?? 0) + 1 });
  return [...bySubject].map(([object, { reason, count }]) => ({
    object,
    reason: count > 1 ? `${reason}, so its ${plural(count, "object")} are not deleted` : reason,
  }));
}

/** `missing` are the keys of the entries that the source lacks. `confirmed` names objects and units that may go. */
export function findUnknownObjects(
  missing: readonly string[],
  entries: ReadonlyMap<string, InventoryEntry>,
  { units, findManifest }: Source,
  confirmed: ReadonlySet<string>,
): UnknownObjects {
  const failed = [...(units?.values() ?? [])].filter(({ failure }) => failure);
  const [first] = failed;
  if (!first || missing.length === 0) return { keys: new Set(), notes: [] };
  const cause = `${first.id}${failed.length > 1 ? ` and ${failed.length - 1} more` : ""} cannot be read`;
  const applied = new Set([...entries.values()].map(({ unit }) => unit));
  const newUnits = failed.filter(({ id }) => !applied.has(id));

  const doubtOn = (key: string, entry: InventoryEntry): Doubt | undefined => {
    const ref = refFrom(key, entry);
    const subject = describeRef(ref);
    if (entry.pruneState === "confirmedByName" || confirmed.has(subject)) return undefined;
    // The units that a failed one declares are missing altogether.
    if (entry.unit !== undefined && !units?.has(entry.unit)) {
      const isConfirmed = confirmed.has(entry.unit);
      return isConfirmed ? undefined : { subject: entry.unit, reason: `${cause}, and may declare it` };
    }
    const file = findManifest?.(ref);
    if (file) return { subject, reason: `${cause}, and may declare it, since ${file} still names it` };
    // A new unit often takes the place of loose manifests, and no file shows what a chart or a remote source holds.
    const successor = newUnits.find(({ isGenerated }) => isGenerated || entry.unit === undefined);
    return successor && { subject, reason: `${successor.id} cannot be read, and may declare it` };
  };

  const keys = new Set<string>();
  const doubts: Doubt[] = [];
  for (const key of missing) {
    const entry = entries.get(key) as InventoryEntry;
    const isOfFailedUnit = units?.get(entry.unit ?? "")?.failure !== undefined;
    const doubt = isOfFailedUnit ? undefined : doubtOn(key, entry);
    if (doubt) doubts.push(doubt);
    if (doubt || isOfFailedUnit) keys.add(key);
  }
  return { keys, notes: notesOf(doubts) };
}
