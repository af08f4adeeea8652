/** Times how long one wait has lasted. It is kept in memory, so a brief wait costs no write to the record. */
export class WaitTimer {
  #id: string | undefined;
  #sinceMs = 0;

  /** Notes the wait that is running now, if any. A different id starts the timer again. */
  note(id: string | undefined, nowMs: number): void {
    if (id !== this.#id) this.#sinceMs = nowMs;
    this.#id = id;
  }

  /** The id of the wait, if it has lasted for `limitMs`. */
  overdue(limitMs: number, nowMs: number): string | undefined {
    return nowMs >= this.#sinceMs + limitMs ? this.#id : undefined;
  }

  /** When the wait will have lasted for `limitMs`. Infinity if none is running. */
  dueMs(limitMs: number): number {
    return this.#id === undefined ? Number.POSITIVE_INFINITY : this.#sinceMs + limitMs;
  }
}
