// Reads the status conditions by which a data plane reports that it has accepted a route.
import type { KubeObject } from "../base/object.ts";

export interface StatusCondition {
  type: string;
  status: string;
  reason?: string;
  message?: string;
  observedGeneration?: number | string;
}

export function statusOf<Status>(live: KubeObject): Partial<Status> {
  return (live.status ?? {}) as Partial<Status>;
}

/**
 * Returns why a condition of one of the `types` is not true for the object's current generation. An absent condition
 * counts as met: several controllers write status only when configured to, so waiting for it might never end.
 */
export function unmetCondition(
  live: KubeObject,
  conditions: StatusCondition[] | undefined,
  types: string[],
): string | undefined {
  for (const condition of conditions ?? []) {
    if (!types.includes(condition.type)) continue;
    const seen = condition.observedGeneration ?? statusOf<{ observedGeneration: number }>(live).observedGeneration;
    if (seen !== undefined && Number(seen) < (live.metadata.generation ?? 0)) {
      return "its controller has not seen the change yet";
    }
    if (condition.status !== "True") {
      const why = condition.message || condition.reason;
      return `${condition.type} is ${condition.status}${why ? ` (${why})` : ""}`;
    }
  }
  return undefined;
}

/** Returns a router's `whyNotAccepted` for kinds that keep their conditions in `status.conditions`. */
export function requireConditions(...types: string[]): (live: KubeObject) => string | undefined {
  return (live) => unmetCondition(live, statusOf<{ conditions: StatusCondition[] }>(live).conditions, types);
}
