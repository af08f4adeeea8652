import { backoffMs, type Clock, sleep } from "../base/clock.ts";
import { Problem } from "../base/problem.ts";

/** Each round has a winner, so this many writers at once all get through. */
const MAX_PUSH_ATTEMPTS = 40;

/** What an attempt gives when its push found the branch moved. */
export class PushConflict {
  readonly revision: string;

  constructor(revision: string) {
    this.revision = revision;
  }
}

/** Repeats an attempt to fetch, edit and push until it loses no race. */
export async function retryOnPushConflict<T>(
  { clock, branch, signal }: { clock: Clock; branch: string; signal?: AbortSignal },
  attempt: () => Promise<T | PushConflict>,
): Promise<T> {
  for (let count = 0; count < MAX_PUSH_ATTEMPTS; count++) {
    const result = await attempt();
    if (!(result instanceof PushConflict)) return result;
    // Rivals' commits have different ids, which spreads their retries and keeps a simulation repeatable.
    const jitter = Number.parseInt(result.revision.slice(-4), 16) / 0xffff || 0;
    await sleep(clock, backoffMs(count, 100, 3000) * (0.25 + jitter), signal);
  }
  throw new Problem(`${branch} moved during each of ${MAX_PUSH_ATTEMPTS} attempts to push to it`, {
    remedy: "Give each busy writer a branch of its own.",
  });
}
