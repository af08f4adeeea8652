// Keeps routes from naming what a proxy may not know yet. Proxies follow each kind on a watch of its own, and some
// fail a whole route, stable's share included, over one backend that is unknown or has no pod.
import { toMs } from "../../base/duration.ts";
import { ALL_STABLE, usesCanary } from "../../traffic/port.ts";
import { routeContext } from "../objects/canary-objects.ts";
import type { DecisionContext } from "./decision-context.ts";
import { failRelease } from "./failure.ts";

/** A backend's head start on the route that names it. */
const BACKEND_PROPAGATION_MS = 1000;
const ENDPOINTS_POLL_MS = 250;

function backendsPropagated(turn: DecisionContext): boolean {
  return turn.waited("backends", Math.min(BACKEND_PROPAGATION_MS, toMs(turn.policy.drain)));
}

/** Has the routes edited once the release's own objects are known. Tells whether that was asked for before. */
export function attachRoutes(turn: DecisionContext): boolean {
  if (turn.release.posture.split !== "laid") return true;
  if (backendsPropagated(turn)) turn.setDesired({ split: ALL_STABLE });
  return false;
}

/** Whether routes that spare the canary may begin to use it. Fails the release at the progress deadline. */
export function isCanaryReachable(turn: DecisionContext): boolean {
  const { split } = turn.release.posture;
  const { endpoints = "unknown", nowMs } = turn.observed;
  const spared = typeof split === "object" && !usesCanary(split);
  if (!spared || endpoints === "unknown" || turn.view.readyCandidates === 0) {
    turn.cancel("backends");
    turn.cancel("endpoints");
    return true;
  }
  if (endpoints === "ready") return backendsPropagated(turn);
  turn.cancel("backends");
  turn.reached(nowMs + ENDPOINTS_POLL_MS);
  const service = `${turn.release.workload.metadata.namespace}/${routeContext(turn.release)?.canaryService}`;
  const reason = `Service ${service} had no ready endpoint after ${turn.policy.progressDeadline}, though its pods were ready.`;
  return turn.overdue("endpoints") && failRelease(turn, reason);
}
