// The rules that hold a risky deletion until a person confirms it. They are pure, so `belay plan` uses them too.
import { describeRef, type ObjectRef, refKey, refOf } from "../../base/object.ts";
import type { Source } from "../../source/port.ts";
import { PRUNE_ANNOTATION, PRUNE_IF_NAMED } from "../annotations.ts";
import type { InventoryEntry, PruneState } from "../inventory/entry.ts";
import { refFrom } from "../inventory/inventory.ts";
import { isProtectedKind } from "../protected-kinds.ts";
import type { SyncNote } from "../report.ts";
import { findUnknownObjects } from "./unreadable-units.ts";

/** The value `all` confirms an empty source or a mass deletion. An object's name confirms that object, of any kind. */
export const PRUNE_TRAILER = "Belay-Prune";

type PruneHold = Pick<SyncNote, "reason" | "remedy">;

export interface Removals {
  /** For each object that was removed from git. */
  pruneStates: Map<string, PruneState>;
  /** The objects that may be missing only because a unit cannot be read. */
  unknown: ReadonlySet<string>;
  /** Says why those stay. */
  held: SyncNote[];
}

/** Kustomize's hash suffix is ten hex digits, with 0, 1, 3, a and e replaced by g, h, k, m and t. */
const GENERATED = /^(\/(?:ConfigMap|Secret)\/.*)-[24-9bcdfghkmt]{10}$/;

/** Returns the key of a generated ConfigMap or Secret without its hash suffix, or undefined for any other object. */
export function generatorOf(key: string): string | undefined {
  return GENERATED.exec(key)?.[1];
}

/** Returns the keys that the source no longer declares. A key does not depend on the file or the API version. */
function missingKeys(entries: ReadonlyMap<string, InventoryEntry>, { objects }: Source): string[] {
  const missing = [...entries.keys()].filter((key) => !objects.has(key));
  if (!missing.some((key) => key.split("/")[2] === "")) return missing;
  // The reader gives a namespace to a kind that it does not know, but the inventory has none for a cluster-scoped kind.
  const unscoped = new Set([...objects.values()].map(({ object }) => refKey({ ...refOf(object), namespace: "" })));
  return missing.filter((key) => !unscoped.has(key));
}

/**
 * Whether the object's manifest is still in git, but is marked not to be applied. Belay then only stops managing it.
 */
export function isSkippedIn({ skipped }: Source, key: string): boolean {
  if (!skipped) return false;
  const withoutNamespace = (other: string): string => other.split("/").with(2, "").join("/");
  return skipped.has(key) || (key.split("/")[2] === "" && [...skipped].some((one) => withoutNamespace(one) === key));
}

/** Whether Belay only stops managing the object: it is marked not to be applied, or its unit does not prune. */
export function isKeptIn(source: Source, key: string, entry: InventoryEntry | undefined): boolean {
  const unit = entry?.unit === undefined ? undefined : source.units?.get(entry.unit);
  const isOrphaned = entry?.keptWith !== undefined && source.units?.has(entry.keptWith) !== true;
  return (unit ? !unit.prune : entry?.outlivesUnit === true || isOrphaned) || isSkippedIn(source, key);
}

function isMassDeletion(newlyRemoved: string[], inventorySize: number, { objects, settings }: Source): boolean {
  if (newlyRemoved.length <= settings.prune.minCount) return false;
  const generators = new Set([...objects.keys()].flatMap((key) => generatorOf(key) ?? []));
  const lost = newlyRemoved.filter((key) => !generators.has(generatorOf(key) ?? "")).length;
  return lost > settings.prune.minCount && lost * 100 > settings.prune.maxPercent * inventorySize;
}

/**
 * Decides the prune state of each object that was removed from git. Call it before the commit's new objects enter the
 * inventory, and store the results: a later commit must neither hide a mass deletion nor cancel a confirmation.
 */
export function findRemovals(
  entries: ReadonlyMap<string, InventoryEntry>,
  source: Source,
  confirmed: readonly string[],
): Removals {
  const missing = missingKeys(entries, source);
  const confirmations = new Set(confirmed.flatMap((text) => text.split(/[\s,]+/)));
  const unknown = findUnknownObjects(missing, entries, source, confirmations);
  const removed = missing.filter((key) => !unknown.keys.has(key));
  const newlyRemoved = removed.filter((key) => entries.get(key)?.pruneState === undefined);
  const declaredBefore = entries.size - (removed.length - newlyRemoved.length);
  const lost = newlyRemoved.filter((key) => !isKeptIn(source, key, entries.get(key)));
  const needsConfirmation = source.objects.size === 0 || isMassDeletion(lost, declaredBefore, source);
  const stateOf = (key: string, entry: InventoryEntry): PruneState => {
    const isNamed = entry.pruneState === "confirmedByName" || confirmations.has(describeRef(refFrom(key, entry)));
    if (isNamed) return "confirmedByName";
    if (confirmations.has("all") || isKeptIn(source, key, entry)) return "allowed";
    return entry.pruneState ?? (needsConfirmation ? "held" : "allowed");
  };
  return {
    pruneStates: new Map(removed.map((key) => [key, stateOf(key, entries.get(key) as InventoryEntry)])),
    unknown: unknown.keys,
    held: unknown.notes.map((note) => ({
      ...note,
      remedy: `Correct that unit, or push a commit with the trailer "${PRUNE_TRAILER}: ${note.object}".`,
    })),
  };
}

/** Returns why a person must act before the object is deleted, if so. `optIn` is its `belay/prune` annotation. */
export function pruneHoldFor(
  ref: ObjectRef,
  pruneState: PruneState,
  optIn: string | undefined,
  source: Source,
): PruneHold | undefined {
  if (!source.settings.prune.enabled) {
    return { reason: "pruning is turned off", remedy: "Delete it by hand, or set prune.enabled in Settings." };
  }
  const isProtected = isProtectedKind(ref) && optIn !== "true" && optIn !== "false";
  if ((isProtected || optIn === PRUNE_IF_NAMED) && pruneState !== "confirmedByName") {
    return {
      reason: isProtected
        ? `a ${ref.kind} is never deleted without an opt-in`
        : "it is marked to be deleted only with a confirmation",
      remedy: `Push a commit with the trailer "${PRUNE_TRAILER}: ${describeRef(ref)}", or annotate the object ${PRUNE_ANNOTATION}: "true".`,
    };
  }
  if (pruneState !== "held") return undefined;
  return {
    reason: source.objects.size === 0 ? "the repository declares no objects" : "it is part of a mass deletion",
    remedy: `Restore it, or push a commit with the trailer "${PRUNE_TRAILER}: all".`,
  };
}
