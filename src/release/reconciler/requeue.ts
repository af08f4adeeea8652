// When a workload is reconciled again, if no watch event comes first.
import type { Decision } from "../machine/decide.ts";
import type { Observed } from "../model/observed.ts";
import { isInPhase } from "../model/release.ts";

const NEVER = Number.POSITIVE_INFINITY;
const MINUTE_MS = 60_000;
/** No watch shows that a router has accepted a split or that a rejected write would now pass, so both are polled. */
const ROUTER_POLL_MS = 250;
const REJECTED_WRITE_POLL_MS = 2000;
const OBSTACLE_POLL_MS = 5000;

export interface RequeueTimes {
  nowMs: number;
  /** When a wait that is not in the log yet outlasts the progress deadline. */
  waitOverdueAtMs: number;
  /** When the obstacles to the release's pods must be read again. */
  obstaclesDueAtMs: number | undefined;
}

/** A release must know of an obstacle well before its progress deadline would blame the version. */
export function obstaclePollMs(progressDeadlineMs: number): number {
  return Math.max(ROUTER_POLL_MS, Math.min(OBSTACLE_POLL_MS, progressDeadlineMs / 4));
}

function untilPollMs({ routerNotReady, writeError, replacementError }: Observed): number {
  if (writeError ?? replacementError) return REJECTED_WRITE_POLL_MS;
  return routerNotReady ? ROUTER_POLL_MS : NEVER;
}

/** Windows open on the minute. Other releases tick only to repair drift, and must not all run at that moment. */
function untilTickMs({ record: { release } }: Decision, { windowClosed }: Observed, nowMs: number): number {
  if (!release) return NEVER;
  if (windowClosed !== undefined) return MINUTE_MS - (nowMs % MINUTE_MS);
  return isInPhase(release, "queued") ? NEVER : MINUTE_MS;
}

export function requeueAfterMs(decision: Decision, observed: Observed, times: RequeueTimes): number {
  const { nowMs, waitOverdueAtMs, obstaclesDueAtMs = NEVER } = times;
  const overdueAtMs = observed.overdueWait === decision.unloggedWait ? NEVER : waitOverdueAtMs;
  const earliestMs = Math.min(decision.requeueAtMs ?? NEVER, overdueAtMs, obstaclesDueAtMs);
  return Math.min(earliestMs - nowMs, untilPollMs(observed), untilTickMs(decision, observed, nowMs));
}
