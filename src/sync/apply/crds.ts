import { backoffMs, type Clock, sleep } from "../../base/clock.ts";
import type { KubeObject } from "../../base/object.ts";
import { isFields } from "../../base/value.ts";
import type { KindRef } from "../../cluster/port.ts";
import { valueAt } from "../field-paths.ts";
import type { ServedKinds } from "../kinds.ts";

const SERVED_WITHIN_MS = 30_000;

/** The kinds that a CRD makes the cluster serve, one per version. None for any other object. */
export function kindsDefinedBy(object: KubeObject): KindRef[] {
  const versions = object.kind === "CustomResourceDefinition" && valueAt(object, "spec", "versions");
  if (!Array.isArray(versions)) return [];
  const group = valueAt(object, "spec", "group");
  const kind = String(valueAt(object, "spec", "names", "kind"));
  const served = versions.filter(isFields).filter((version) => version.served);
  return served.map(({ name }) => ({ apiVersion: `${group}/${name}`, kind }));
}

/** Gives up quietly: the objects of a kind that is still missing are then refused, and retried. */
export async function waitUntilServed(
  kind: KindRef,
  { kinds, clock }: { kinds: ServedKinds; clock: Clock },
  signal: AbortSignal,
): Promise<void> {
  const deadlineMs = clock.now() + SERVED_WITHIN_MS;
  for (let attempt = 0; clock.now() < deadlineMs; attempt++) {
    if (await kinds.isServed(kind, signal).catch(() => false)) return;
    await sleep(clock, backoffMs(attempt, 25, 1000), signal);
  }
}
