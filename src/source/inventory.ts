import { withEdits } from "../base/edits.ts";
import { describeRef, type KubeObject, refOf } from "../base/object.ts";
import { type Finding, formatPlace } from "../base/problem.ts";
import { LIMITS } from "../manifests/limits.ts";
import { withValue } from "../manifests/value.ts";
import { type Contents, type Entry, entryOf } from "./contents.ts";
import type { Declared, Edit } from "./port.ts";
import { inNamespace } from "./scope.ts";

/** The objects of a commit, each once. */
export interface Inventory {
  objects: ReadonlyMap<string, Declared>;
  workloads: Entry[];
  findings: Finding[];
}

function unscoped(entry: Entry): Entry {
  entry.unscoped ??= entryOf({ ...entry.declared, object: inNamespace(entry.declared.object, undefined) }, entry.isWorkload);
  return entry.unscoped;
}

/** Two overlays can give one object from one line of their base, so the overlay is named as well. */
function through({ origin, at }: Declared): string {
  return origin && origin.root !== at.file ? ` through ${origin.root}` : "";
}

function duplicate(first: Declared, second: Declared): Finding {
  const what = `${describeRef(refOf(second.object))}${through(second)}`;
  const areOverlays = through(first) && through(second);
  return {
    severity: "error",
    message: `${what} is also defined at ${formatPlace(first.at)}${through(first)}`,
    remedy: areOverlays ? "Point --path at one overlay, or list the others in .belayignore." : "Remove or rename one.",
    at: second.at,
  };
}

/** The inventory that `before` gave, for `all`. Undefined unless they declare the same objects in the same order. */
export function amendInventory(
  inventory: Inventory,
  before: readonly Contents[],
  all: readonly Contents[],
): Inventory | undefined {
  if (before.length !== all.length || inventory.findings.length > 0) return undefined;
  const replaced = new Map<Entry, Entry>();
  for (let at = 0; at < all.length; at++) {
    const [old, next] = [before[at] as Contents, all[at] as Contents];
    if (old === next) continue;
    if (old.entries.length !== next.entries.length || old.clusterKinds.length + next.clusterKinds.length > 0)
      return undefined;
    for (const [index, entry] of next.entries.entries()) {
      const former = old.entries[index] as Entry;
      if (former.key !== entry.key || former.isWorkload !== entry.isWorkload || former.unscoped) return undefined;
      replaced.set(former, entry);
    }
  }
  const edits = [...replaced.values()].map(({ key, declared }) => [key, declared] as const);
  const objects = withEdits(inventory.objects, edits);
  return { objects, workloads: inventory.workloads.map((entry) => replaced.get(entry) ?? entry), findings: [] };
}

export function inventoryOf(all: readonly Contents[]): Inventory {
  const clusterKinds = new Set<string>();
  for (const contents of all) for (const groupKind of contents.clusterKinds) clusterKinds.add(groupKind);
  const objects = new Map<string, Declared>();
  const inventory: Inventory = { objects, workloads: [], findings: [] };
  for (const { entries } of all) {
    for (const scoped of entries) {
      const entry = clusterKinds.has(scoped.groupKind) ? unscoped(scoped) : scoped;
      const first = objects.get(entry.key);
      if (first) inventory.findings.push(duplicate(first, entry.declared));
      else objects.set(entry.key, entry.declared);
      if (!first && entry.isWorkload) inventory.workloads.push(entry);
    }
  }
  if (inventory.objects.size > LIMITS.objects) {
    const message = `there are ${inventory.objects.size} objects, over the limit of ${LIMITS.objects}`;
    inventory.findings.push({
      severity: "error",
      message,
      remedy: "Split them among instances, each with its own --path.",
    });
  }
  return inventory;
}

/** `asRead` stays as it is, since a revert finds an object in its file by that. Policies are matched as before. */
export function applyEdits(inventory: Inventory, edits: readonly Edit[]): void {
  const objects = new Map(inventory.objects);
  inventory.objects = objects;
  for (const { key, path, value } of edits) {
    const declared = objects.get(key);
    if (declared) objects.set(key, { ...declared, object: withValue(declared.object, path, value) as KubeObject });
  }
}
