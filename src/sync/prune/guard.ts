import { describeRef, groupOf, type ObjectRef, refKey, refOf } from "../../base/object.ts";
import type { Source } from "../../source/port.ts";
import { PRUNE_ANNOTATION } from "../annotations.ts";
import { type InventoryEntry, refFrom } from "../inventory/inventory.ts";
import type { SyncNote } from "../report.ts";

/** `all` confirms an empty source or a mass deletion. An object's name confirms that object, whatever its kind. */
export const PRUNE_TRAILER = "Belay-Prune";

export type PruneState = NonNullable<InventoryEntry["fate"]>;
type PruneHold = Pick<SyncNote, "reason" | "remedy">;

/** Deleting one of these deletes data that git cannot bring back. */
const PROTECTED_KINDS = new Set([
  "/Namespace",
  "/PersistentVolumeClaim",
  "/PersistentVolume",
  "apiextensions.k8s.io/CustomResourceDefinition",
]);

/** The suffix that Kustomize gives: ten hex digits, with 0, 1, 3, a and e turned into g, h, k, m and t. */
const GENERATED = /^(\/(?:ConfigMap|Secret)\/.*)-[24-9bcdfghkmt]{10}$/;

/** A generator's ConfigMap or Secret without its hash, or undefined for any other object. */
export function generatorOf(key: string): string | undefined {
  return GENERATED.exec(key)?.[1];
}

/** The keys that the source no longer declares. Files, folders and API versions are no part of a key. */
function removedKeys(entries: ReadonlyMap<string, InventoryEntry>, { objects }: Source): string[] {
  const missing = [...entries.keys()].filter((key) => !objects.has(key));
  if (!missing.some((key) => key.split("/")[2] === "")) return missing;
  // A kind that the reader did not know was given a namespace, which the cluster may have said it has not.
  const unscoped = new Set([...objects.values()].map(({ object }) => refKey({ ...refOf(object), namespace: "" })));
  return missing.filter((key) => !unscoped.has(key));
}

function isMassDeletion(fresh: string[], inventorySize: number, { objects, settings }: Source): boolean {
  if (fresh.length <= settings.prune.minCount) return false;
  const generators = new Set([...objects.keys()].flatMap((key) => generatorOf(key) ?? []));
  const lost = fresh.filter((key) => !generators.has(generatorOf(key) ?? "")).length;
  return lost > settings.prune.minCount && lost * 100 > settings.prune.maxPercent * inventorySize;
}

/**
 * What is to become of each object that has left git. Ask before the commit's new objects enter the inventory,
 * and keep the answers: a later commit must neither dilute a mass deletion nor take back a confirmation.
 */
export function pruneStatesOf(
  entries: ReadonlyMap<string, InventoryEntry>,
  source: Source,
  confirmed: readonly string[],
): Map<string, PruneState> {
  const leaving = removedKeys(entries, source);
  const words = new Set(confirmed.flatMap((text) => text.split(/[\s,]+/)));
  const fresh = leaving.filter((key) => entries.get(key)?.fate === undefined);
  const declaredBefore = entries.size - (leaving.length - fresh.length);
  const doubtful = source.objects.size === 0 || isMassDeletion(fresh, declaredBefore, source);
  const fateOf = (key: string, entry: InventoryEntry): PruneState => {
    if (entry.fate === "named" || words.has(describeRef(refFrom(key, entry)))) return "named";
    if (words.has("all")) return "due";
    return entry.fate ?? (doubtful ? "held" : "due");
  };
  return new Map(leaving.map((key) => [key, fateOf(key, entries.get(key) as InventoryEntry)]));
}

/** Why a person must act before the object goes. `optIn` is its `belay/prune` annotation. */
export function pruneHoldFor(
  ref: ObjectRef,
  fate: PruneState,
  optIn: string | undefined,
  source: Source,
): PruneHold | undefined {
  if (!source.settings.prune.enabled) {
    return { reason: "pruning is turned off", remedy: "Delete it by hand, or set prune.enabled in Settings." };
  }
  const guarded =
    PROTECTED_KINDS.has(`${groupOf(ref.apiVersion)}/${ref.kind}`) && optIn !== "true" && optIn !== "false";
  if (guarded && fate !== "named") {
    return {
      reason: `a ${ref.kind} is never deleted without an opt-in`,
      remedy: `Push a commit with the trailer "${PRUNE_TRAILER}: ${describeRef(ref)}", or annotate the object ${PRUNE_ANNOTATION}: "true".`,
    };
  }
  if (fate !== "held") return undefined;
  return {
    reason: source.objects.size === 0 ? "the repository declares no objects" : "it is part of a mass deletion",
    remedy: `Restore it, or push a commit with the trailer "${PRUNE_TRAILER}: all".`,
  };
}
