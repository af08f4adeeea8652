import { backoffMs, type Clock, sleep } from "../../base/clock.ts";
import type { KubeObject } from "../../base/object.ts";
import { isFields } from "../../base/value.ts";
import type { KindRef } from "../../cluster/port.ts";
import { valueAt } from "../field-paths.ts";
import type { ServedKinds } from "../kinds.ts";

const SERVED_WITHIN_MS = 30_000;

/** Returns the kinds that a CRD defines, one for each served version. Returns none for any other object. */
export function kindsDefinedBy(object: KubeObject): KindRef[] {
  const versions = object.kind === "CustomResourceDefinition" && valueAt(object, "spec", "versions");
  if (!Array.isArray(versions)) return [];
  const group = valueAt(object, "spec", "group");
  const kind = String(valueAt(object, "spec", "names", "kind"));
  const served = versions.filter(isFields).filter((version) => version.served);
  return served.map(({ name }) => ({ apiVersion: `${group}/${name}`, kind }));
}

/** Times out without an error. The objects of a kind that is still missing then fail to apply, and are retried. */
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
