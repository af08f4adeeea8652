import { getEventListeners } from "node:events";
import type { AsyncCall, CallResults } from "../../model/observed.ts";

type Answer = CallResults[keyof CallResults];

/** Runs the calls that the last decision asked for, cancels all others, and keeps the results for the next decision. */
export class AsyncCalls {
  readonly answers = new Map<string, Answer>();
  readonly #running = new Map<string, AbortController>();
  /** Finished calls whose signal still controls something in the background, such as generated load. */
  #background: AbortController[] = [];
  readonly #finished: (error?: unknown) => void;

  constructor(finished: (error?: unknown) => void) {
    this.#finished = finished;
  }

  get busy(): boolean {
    return this.#running.size > 0;
  }

  /** `used` are the ids of the results that the decision saw, which are now dropped. */
  reconcile(
    calls: readonly AsyncCall[],
    used: Iterable<string>,
    perform: (call: AsyncCall, signal: AbortSignal) => Promise<Answer>,
  ): void {
    for (const id of used) this.answers.delete(id);
    for (const [id, stop] of this.#running) {
      if (calls.some((call) => call.id === id)) continue;
      this.#running.delete(id);
      stop.abort();
    }
    for (const call of calls) {
      if (!this.#running.has(call.id) && !this.answers.has(call.id)) void this.#run(call, perform);
    }
  }

  /** Stops what finished calls left running in the background. */
  cancelBackground(): void {
    for (const stop of this.#background.splice(0)) stop.abort();
  }

  stop(): void {
    for (const stop of this.#running.values()) stop.abort();
    this.#running.clear();
    this.cancelBackground();
  }

  async #run(call: AsyncCall, perform: (call: AsyncCall, signal: AbortSignal) => Promise<Answer>): Promise<void> {
    const stop = new AbortController();
    this.#running.set(call.id, stop);
    let failure: unknown;
    try {
      const answer = await perform(call, stop.signal);
      if (!stop.signal.aborted) this.answers.set(call.id, answer);
    } catch (error) {
      failure = error;
    }
    if (stop.signal.aborted) return;
    this.#running.delete(call.id);
    this.#background = [...this.#background, stop].filter(
      ({ signal }) => getEventListeners(signal, "abort").length > 0,
    );
    this.#finished(failure);
  }
}
