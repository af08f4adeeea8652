import { withOverrides } from "../../base/overlay-map.ts";

interface CacheEntry<Value> {
  fingerprint: string;
  value: Value;
}

/**
 * Carries results from one read of a commit to the next. A result is valid for as long as its fingerprint stays the
 * same, and a read keeps only the results that it used.
 */
export class ReadCache<Value> {
  readonly #previous: ReadonlyMap<string, CacheEntry<Value>>;
  readonly #used = new Map<string, CacheEntry<Value>>();
  readonly #shouldKeep: ((value: Value) => boolean) | undefined;
  #kept: ReadonlyMap<string, CacheEntry<Value>> = this.#used;

  /** `previous` is not changed, so several reads can start from it. */
  constructor(previous?: ReadCache<Value>, shouldKeep?: (value: Value) => boolean) {
    this.#previous = previous ? previous.#kept : new Map();
    this.#shouldKeep = shouldKeep;
  }

  get(key: string, fingerprint: string): Value | undefined {
    const entry = this.#used.get(key) ?? this.#previous.get(key);
    if (entry?.fingerprint !== fingerprint) return undefined;
    this.#used.set(key, entry);
    return entry.value;
  }

  set(key: string, fingerprint: string, value: Value): Value {
    if (this.#shouldKeep?.(value) ?? true) this.#used.set(key, { fingerprint, value });
    return value;
  }

  async ensure(key: string, fingerprint: string, compute: () => Promise<Value>): Promise<Value> {
    return this.get(key, fingerprint) ?? this.set(key, fingerprint, await compute());
  }

  /** Also keeps the results that were not used, for a read that looked only at the edited files. */
  keepAll(): void {
    this.#kept = withOverrides(this.#previous, this.#used);
  }
}
