import type { KubeObject } from "../../src/base/object.ts";
import type { KindRef } from "../../src/cluster/port.ts";
import type { TestCluster } from "../../test/e2e/harness/cluster.ts";
import { NAMESPACE } from "./apps.ts";

export interface Observation {
  atMs: number;
  object: KubeObject;
}

/** Every state of the apps' objects of one kind, as a watch from outside Belay is told of it. The list grows. */
export async function timelineOf({ api, signal }: TestCluster, kind: KindRef): Promise<Observation[]> {
  const sightings: Observation[] = [];
  const changed = (object: KubeObject): void => void sightings.push({ atMs: Date.now(), object });
  await api.watch({ ...kind, namespace: NAMESPACE }, { changed, deleted() {} }, signal);
  return sightings;
}
