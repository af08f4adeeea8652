import { withOverrides } from "../../base/overlay-map.ts";

interface CacheEntry<Value> {
  stamp: string;
  value: Value;
}

/** Results by name, each good for as long as its stamp is the same. A pass keeps only what it used. */
export class ReadCache<Value> {
  readonly #before: ReadonlyMap<string, CacheEntry<Value>>;
  readonly #now = new Map<string, CacheEntry<Value>>();
  #kept: ReadonlyMap<string, CacheEntry<Value>> = this.#now;

  /** Starts a pass that may use what an earlier one kept. The earlier one is not changed. */
  constructor(earlier?: ReadCache<Value>) {
    this.#before = earlier ? earlier.#kept : new Map();
  }

  get(name: string, stamp: string): Value | undefined {
    const remembered = this.#now.get(name) ?? this.#before.get(name);
    if (remembered?.stamp !== stamp) return undefined;
    this.#now.set(name, remembered);
    return remembered.value;
  }

  set(name: string, stamp: string, value: Value): Value {
    this.#now.set(name, { stamp, value });
    return value;
  }

  /** For a pass that would go on to use all else that the earlier one did. */
  keepAll(): void {
    this.#kept = withOverrides(this.#before, this.#now);
  }

  async ensure(name: string, stamp: string, make: () => Promise<Value>): Promise<Value> {
    return this.get(name, stamp) ?? this.set(name, stamp, await make());
  }
}
