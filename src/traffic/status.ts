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
 * Why the named conditions do not vouch for the object's present generation. A condition that is absent is no
 * objection: several controllers write status only when told to, and waiting for them would never end.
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

/** For kinds that keep their conditions in `status.conditions`. */
export function requireConditions(...types: string[]): (live: KubeObject) => string | undefined {
  return (live) => unmetCondition(live, statusOf<{ conditions: StatusCondition[] }>(live).conditions, types);
}
