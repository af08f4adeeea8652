import { changedKeys } from "../../base/overlay-map.ts";
import type { DeclaredObject, Source } from "../../source/port.ts";

type Objects = Source["objects"];

/** Caches one computed value for each declared object, until its declaration changes or it is invalidated. */
export class PerObjectCache<Value> {
  readonly #compute: (declared: DeclaredObject, key: string) => Value;
  readonly #invalidated = new Set<string>();
  #objects: Objects = new Map();
  #values = new Map<string, Value>();
  #generation = 0;

  constructor(compute: (declared: DeclaredObject, key: string) => Value) {
    this.#compute = compute;
  }

  /** Accepts the object's key in the source or its key in the cluster. */
  invalidate(key: string): void {
    this.#invalidated.add(key);
  }

  invalidateAll(): void {
    this.#objects = new Map();
    this.#values = new Map();
  }

  /**
   * The result is in the order of `objects`, and valid until the next call. A new `generation` invalidates every value.
   */
  valuesFor(objects: Objects, generation = 0): ReadonlyMap<string, Value> {
    // A cluster-scoped key does not say which namespace its declaration was given, so it invalidates every value.
    const isClusterScopedAlias = (key: string): boolean => !objects.has(key) && key.split("/")[2] === "";
    if (generation !== this.#generation || [...this.#invalidated].some(isClusterScopedAlias)) this.invalidateAll();
    const edited = changedKeys(this.#objects, objects);
    if (edited) this.#update(objects, new Set([...edited, ...this.#invalidated]));
    else this.#rebuild(objects);
    this.#invalidated.clear();
    this.#objects = objects;
    this.#generation = generation;
    return this.#values;
  }

  #update(objects: Objects, keys: ReadonlySet<string>): void {
    for (const key of keys) {
      const declared = objects.get(key);
      if (declared) this.#values.set(key, this.#compute(declared, key));
    }
  }

  #rebuild(objects: Objects): void {
    const values = new Map<string, Value>();
    objects.forEach((declared, key) => {
      const isValid = this.#objects.get(key) === declared && !this.#invalidated.has(key);
      values.set(key, isValid ? (this.#values.get(key) as Value) : this.#compute(declared, key));
    });
    this.#values = values;
  }
}
