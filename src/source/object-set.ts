import { deepEqual } from "../base/digest.ts";
import { describeRef, type KubeObject, refOf } from "../base/object.ts";
import { withOverrides } from "../base/overlay-map.ts";
import { type Finding, formatLocation } from "../base/problem.ts";
import { withValue } from "../base/value.ts";
import { LIMITS } from "../yaml/limits.ts";
import { type BatchContents, entryOf, type ObjectEntry } from "./contents.ts";
import { FindingList } from "./findings.ts";
import type { DeclaredObject, ObjectEdit } from "./port.ts";
import { inNamespace } from "./scope.ts";

/** The objects of a commit. An object that is defined twice is a finding. */
export interface ObjectSet {
  objects: ReadonlyMap<string, DeclaredObject>;
  workloads: ObjectEntry[];
  /** Whether some definition of an object has given way to another. */
  hasRepeats?: boolean;
  findings: Finding[];
}

function withoutNamespace(entry: ObjectEntry): ObjectEntry {
  entry.unscoped ??= entryOf(
    { ...entry.declared, object: inNamespace(entry.declared.object, undefined) },
    entry.isWorkload,
  );
  return entry.unscoped;
}

/** Two overlays can give one object from one line of their base, so the overlay is named as well. */
function describeOrigin({ origin, at }: DeclaredObject): string {
  return origin && origin.root !== at.file ? ` through ${origin.root}` : "";
}

function duplicateFinding(first: DeclaredObject, second: DeclaredObject): Finding {
  const what = `${describeRef(refOf(second.object))}${describeOrigin(second)}`;
  const areOverlays = describeOrigin(first) && describeOrigin(second);
  return {
    severity: "error",
    message: `${what} is also defined at ${formatLocation(first.at)}${describeOrigin(first)}`,
    remedy: areOverlays ? "Point --path at one overlay, or list the others in .belayignore." : "Remove or rename one.",
    at: second.at,
  };
}

/** Units often repeat an object, such as their Namespace, and one unit must not make Belay reject the others. */
function repeatFindings(first: DeclaredObject, second: DeclaredObject): Finding[] {
  const finding = duplicateFinding(first, second);
  if (first.unit === undefined && second.unit === undefined) return [finding];
  if (deepEqual(first.object, second.object)) return [];
  return [{ ...finding, severity: "warning", remedy: "The two differ, and Belay applies that one. Remove one." }];
}

/** Updates the set that was built from `before`. Undefined unless `all` has the same keys in the same order. */
export function updateObjectSet(
  objectSet: ObjectSet,
  before: readonly BatchContents[],
  all: readonly BatchContents[],
): ObjectSet | undefined {
  if (before.length !== all.length || objectSet.findings.length > 0 || objectSet.hasRepeats) return undefined;
  const replaced = new Map<ObjectEntry, ObjectEntry>();
  for (let at = 0; at < all.length; at++) {
    const [old, next] = [before[at] as BatchContents, all[at] as BatchContents];
    if (old === next) continue;
    if (old.entries.length !== next.entries.length || old.clusterKinds.length + next.clusterKinds.length > 0)
      return undefined;
    for (const [index, entry] of next.entries.entries()) {
      const former = old.entries[index] as ObjectEntry;
      if (former.key !== entry.key || former.isWorkload !== entry.isWorkload || former.unscoped) return undefined;
      if (former.declared.isFallback || entry.declared.isFallback) return undefined;
      replaced.set(former, entry);
    }
  }
  const edits = [...replaced.values()].map(({ key, declared }) => [key, declared] as const);
  const objects = withOverrides(objectSet.objects, edits);
  return { objects, workloads: objectSet.workloads.map((entry) => replaced.get(entry) ?? entry), findings: [] };
}

export function buildObjectSet(all: readonly BatchContents[]): ObjectSet {
  const clusterKinds = new Set<string>();
  for (const contents of all) for (const groupKind of contents.clusterKinds) clusterKinds.add(groupKind);
  const objects = new Map<string, DeclaredObject>();
  const objectSet: ObjectSet = { objects, workloads: [], findings: [] };
  const duplicates = new FindingList();
  for (const { entries } of all) {
    for (const scoped of entries) {
      const entry = clusterKinds.has(scoped.groupKind) ? withoutNamespace(scoped) : scoped;
      const first = objects.get(entry.key);
      if (first) objectSet.hasRepeats = true;
      if (first && entry.declared.isFallback) continue;
      if (first && !first.isFallback) duplicates.add(repeatFindings(first, entry.declared));
      else objects.set(entry.key, entry.declared);
      if (!first && entry.isWorkload) objectSet.workloads.push(entry);
    }
  }
  objectSet.findings = duplicates.toArray();
  if (objectSet.objects.size > LIMITS.objects) {
    const message = `there are ${objectSet.objects.size} objects, over the limit of ${LIMITS.objects}`;
    objectSet.findings.push({
      severity: "error",
      message,
      remedy: "Split them among instances, each with its own --path.",
    });
  }
  return objectSet;
}

/** Leaves `asRead` alone, since a revert finds an object in its file by that value. Policy matching ignores edits. */
export function applyEdits(objectSet: ObjectSet, edits: readonly ObjectEdit[]): void {
  const objects = new Map(objectSet.objects);
  objectSet.objects = objects;
  for (const { key, path, value } of edits) {
    const declared = objects.get(key);
    if (declared) objects.set(key, { ...declared, object: withValue(declared.object, path, value) as KubeObject });
  }
}
