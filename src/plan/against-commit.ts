import type { KubeObject } from "../base/object.ts";
import type { Source } from "../source/port.ts";
import { isDecrypted } from "../sync/apply/errors.ts";
import { foldStringData } from "../sync/request-body.ts";
import type { ObjectPair, SourceComparison } from "./port.ts";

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
    inventory: new Map([...base.objects].map(([key, { object }]) => [key, { apiVersion: object.apiVersion }])),
    existing: async (key): Promise<KubeObject | undefined> => base.objects.get(key)?.object,
  };
}
