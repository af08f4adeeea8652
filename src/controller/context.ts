import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import type { Releases } from "../release/reconciler/port.ts";
import type { SyncEngine } from "../sync/port.ts";
import type { ControllerListener } from "./port.ts";
import type { WatchedBranch } from "./source/watched-branch.ts";
import type { ControllerStateStore } from "./state-store.ts";
import type { Takeovers } from "./takeovers.ts";

/** What the tasks of one leader session share. */
export interface SessionContext {
  clock: Clock;
  log: Log;
  /** Aborts when this process stops leading. */
  signal: AbortSignal;
  branch: WatchedBranch;
  saved: ControllerStateStore;
  engine: SyncEngine;
  releases: Releases;
  takeovers: Takeovers;
  emit: Required<ControllerListener>;
}

/** Runs one poll, sync or push, and reports its duration and result to the listeners. */
export async function timed<T>(
  { clock, emit, signal }: SessionContext,
  work: "poll" | "sync" | "push",
  run: () => Promise<T>,
): Promise<T> {
  const startedMs = clock.now();
  let ok = false;
  try {
    const result = await run();
    ok = true;
    return result;
  } finally {
    if (!signal.aborted) emit.timed(work, clock.now() - startedMs, ok);
  }
}
