import type { KubeObject } from "../base/object.ts";
import type { DeclaredObject, Source } from "../source/port.ts";
import { isDecrypted } from "../sync/apply/errors.ts";
import type { InventoryEntry } from "../sync/inventory/entry.ts";
import { labelsOf } from "../sync/inventory/unit-labeller.ts";
import { foldStringData } from "../sync/request-body.ts";
import type { ObjectPair, SourceComparison } from "./port.ts";

function entryOf({ object, unit }: DeclaredObject, { units }: Source): InventoryEntry {
  return { apiVersion: object.apiVersion, ...labelsOf(units?.get(unit ?? ""), units) };
}

/** Compares manifests as written, so a value that the API server would normalise still shows as a change. */
export function compareWithCommit(source: Source, base: Source): SourceComparison {
  const pairs = new Map<string, ObjectPair>();
  for (const [key, declared] of source.objects) {
    const former = base.objects.get(key);
    pairs.set(key, {
      declared,
      before: former && foldStringData(former.object),
      after: foldStringData(declared.object),
      encrypted: isDecrypted(declared) || isDecrypted(former),
    });
  }
  return {
    pairs,
    inventory: new Map([...base.objects].map(([key, declared]) => [key, entryOf(declared, base)])),
    existing: async (key): Promise<KubeObject | undefined> => base.objects.get(key)?.object,
  };
}
