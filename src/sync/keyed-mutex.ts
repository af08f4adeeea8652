/** Runs the tasks of one key one after another, and those of different keys at once. */
export class KeyedMutex {
  readonly #last = new Map<string, Promise<unknown>>();

  get idle(): boolean {
    return this.#last.size === 0;
  }

  async run<T>(key: string, task: () => Promise<T>): Promise<T> {
    const mine = this.#last.get(key)?.then(task, task) ?? task();
    this.#last.set(key, mine);
    try {
      return await mine;
    } finally {
      if (this.#last.get(key) === mine) this.#last.delete(key);
    }
  }
}
