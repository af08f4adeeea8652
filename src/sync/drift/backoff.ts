import { backoffMs } from "../../base/clock.ts";

/** Repairs of one object, each within `CALM_MS` of the last, that make a fight. */
const FIGHT_THRESHOLD = 4;
const FIGHT_WINDOW_MS = 60_000;
const FIRST_PAUSE_MS = 30_000;
const MAX_PAUSE_MS = 600_000;

/** Notices an object that something keeps changing back, and spaces out its repairs. */
export class DriftBackoff {
  readonly #objects = new Map<string, { rounds: number; resumeMs: number }>();

  /** Counts a repair. `begun` is given once per fight. */
  recordRepair(key: string, nowMs: number): "calm" | "begun" | "ongoing" {
    for (const [other, { resumeMs }] of this.#objects) {
      if (nowMs > resumeMs + FIGHT_WINDOW_MS) this.#objects.delete(other);
    }
    const rounds = (this.#objects.get(key)?.rounds ?? 0) + 1;
    const pauseMs = rounds < FIGHT_THRESHOLD ? 0 : backoffMs(rounds - FIGHT_THRESHOLD, FIRST_PAUSE_MS, MAX_PAUSE_MS);
    this.#objects.set(key, { rounds, resumeMs: nowMs + pauseMs });
    if (rounds < FIGHT_THRESHOLD) return "calm";
    return rounds === FIGHT_THRESHOLD ? "begun" : "ongoing";
  }

  /** How long the next repair must wait. */
  pauseMs(key: string, nowMs: number): number {
    return Math.max(0, (this.#objects.get(key)?.resumeMs ?? 0) - nowMs);
  }
}
