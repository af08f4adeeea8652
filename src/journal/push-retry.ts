import { backoffMs, type Clock, sleep } from "../base/clock.ts";
import { Problem } from "../base/problem.ts";

/** One writer succeeds in each round, so this many concurrent writers all get through. */
const MAX_PUSH_ATTEMPTS = 40;

/**
 * Returned by an attempt whose push failed because another writer moved the branch. `revision` is the unpushed commit.
 */
export class PushConflict {
  readonly revision: string;

  constructor(revision: string) {
    this.revision = revision;
  }
}

/**
 * Repeats an attempt to fetch, edit and push, with back-off, until the attempt returns something but a PushConflict.
 */
export async function retryOnPushConflict<T>(
  { clock, branch, signal }: { clock: Clock; branch: string; signal?: AbortSignal },
  attempt: () => Promise<T | PushConflict>,
): Promise<T> {
  for (let count = 0; count < MAX_PUSH_ATTEMPTS; count++) {
    const result = await attempt();
    if (!(result instanceof PushConflict)) return result;
    // The jitter comes from the commit's id. It differs between writers, and keeps a simulation deterministic.
    const jitter = Number.parseInt(result.revision.slice(-4), 16) / 0xffff || 0;
    await sleep(clock, backoffMs(count, 100, 3000) * (0.25 + jitter), signal);
  }
  throw new Problem(`${branch} moved during each of ${MAX_PUSH_ATTEMPTS} attempts to push to it`, {
    remedy: "Give each busy writer a branch of its own.",
  });
}
