import { keyOf } from "../../base/object.ts";
import { ALL_STABLE } from "../../traffic/port.ts";
import { findByKey } from "../model/config.ts";
import { countReady, servingHash } from "../model/pods.ts";
import { breaksPods, selects } from "../model/services.ts";
import { sharedServicesOf } from "../objects/overlay.ts";
import type { DecisionContext } from "./decision-context.ts";

/** Whether any Service of the workload can be narrowed to one side. */
export function canPin({ release, record }: DecisionContext): boolean {
  return release.services.some(({ metadata }) => sharedServicesOf(record)[metadata.name] === undefined);
}

/**
 * Pauses stable, since a restart would change its pods' hash and empty a pinned Service. A Deployment that was
 * deleted and made again has no ReplicaSet, and would get none while paused.
 */
export function pauseStable(turn: DecisionContext): boolean {
  const { own, size } = turn.view;
  return turn.setDesired({
    paused: canPin(turn) && (own.length > 0 || size === 0 || turn.observed.idleHash !== undefined),
  });
}

/** Narrows the user's Services to one side, or to neither, and tells whether the cluster has that. */
export function pinServices(turn: DecisionContext, side: "stable" | "both" | "canary"): boolean {
  if (side === "both" || !canPin(turn)) return turn.setDesired({ pin: undefined });
  if (side === "canary") return turn.setDesired({ pin: { to: "canary" } });
  pauseStable(turn);
  const { pin, paused } = turn.release.posture;
  // Until the pause is in the cluster a restart can replace the pods, however long ago their hash was saved.
  if (paused && !turn.before.release?.posture.paused && pin?.to !== "stable") return false;
  // Where stable has no pod and no ReplicaSet, any hash keeps requests off the canary until it has.
  const hash = servingHash(turn.view.own) ?? turn.observed.idleHash ?? (pin?.to === "stable" ? pin.hash : "none");
  return turn.setDesired({ pin: { to: "stable", hash } });
}

/** Keeps a pin on the pods that serve, should stable's pods be replaced under it. */
export function refreshStablePin(turn: DecisionContext): void {
  if (turn.release.posture.pin?.to === "stable") pinServices(turn, "stable");
}

/** Requests go to whatever can answer them while no canary pod can. */
export function drainUnreadyCanary(turn: DecisionContext): void {
  const { canary, own } = turn.view;
  if (countReady(canary) > 0 || countReady(own) === 0) return;
  const { pin, split } = turn.release.posture;
  turn.setDesired({
    pin: pin?.to === "canary" ? undefined : pin,
    split: typeof split === "object" ? ALL_STABLE : split,
  });
}

/** Whether a Service, held on its old ports for stable's sake, would send the canary requests that it cannot answer. */
export function hasIncompatibleService({
  release: { services, version },
  record: { stable },
}: DecisionContext): boolean {
  return services.some((service) => {
    const held = findByKey(stable.services, keyOf(service));
    if (!held || !breaksPods(service, held, stable.template)) return false;
    return selects(held, version.template) && breaksPods(held, service, version.template);
  });
}
