import { backoffMs } from "../../base/clock.ts";

/** This many repairs of one object, each within `FIGHT_WINDOW_MS` of the last, count as a fight with another writer. */
const FIGHT_THRESHOLD = 4;
const FIGHT_WINDOW_MS = 60_000;
const FIRST_PAUSE_MS = 30_000;
const MAX_PAUSE_MS = 600_000;

/** Detects an object that another writer keeps changing back, and slows down that object's repairs. */
export class DriftBackoff {
  readonly #objects = new Map<string, { repairs: number; resumeMs: number }>();

  /** Counts a repair. Returns `fightStarted` once for each fight. */
  recordRepair(key: string, nowMs: number): "noFight" | "fightStarted" | "fightContinues" {
    for (const [other, { resumeMs }] of this.#objects) {
      if (nowMs > resumeMs + FIGHT_WINDOW_MS) this.#objects.delete(other);
    }
    const repairs = (this.#objects.get(key)?.repairs ?? 0) + 1;
    const pauseMs = repairs < FIGHT_THRESHOLD ? 0 : backoffMs(repairs - FIGHT_THRESHOLD, FIRST_PAUSE_MS, MAX_PAUSE_MS);
    this.#objects.set(key, { repairs, resumeMs: nowMs + pauseMs });
    if (repairs < FIGHT_THRESHOLD) return "noFight";
    return repairs === FIGHT_THRESHOLD ? "fightStarted" : "fightContinues";
  }

  /** Returns how long the object's next repair must wait. */
  pauseMs(key: string, nowMs: number): number {
    return Math.max(0, (this.#objects.get(key)?.resumeMs ?? 0) - nowMs);
  }
}
