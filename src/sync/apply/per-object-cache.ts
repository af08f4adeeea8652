import { changedKeys } from "../../base/overlay-map.ts";
import type { DeclaredObject, Source } from "../../source/port.ts";

type Objects = Source["objects"];

/** One answer for each declared object. It stands until the object's declaration changes, or it is doubted. */
export class PerObjectCache<Answer> {
  readonly #ask: (declared: DeclaredObject, key: string) => Answer;
  readonly #doubted = new Set<string>();
  #objects: Objects = new Map();
  #answers = new Map<string, Answer>();
  #era = 0;

  constructor(ask: (declared: DeclaredObject, key: string) => Answer) {
    this.#ask = ask;
  }

  /** By the object's key in the source or in the cluster. */
  invalidate(key: string): void {
    this.#doubted.add(key);
  }

  invalidateAll(): void {
    this.#objects = new Map();
    this.#answers = new Map();
  }

  /** In the order of `objects`, and good until the next call. A new `era` doubts every answer. */
  valuesFor(objects: Objects, era = 0): ReadonlyMap<string, Answer> {
    // The cluster's key for a kind with no namespaces may belong to a declaration in any namespace.
    const isUnplaced = (key: string): boolean => !objects.has(key) && key.split("/")[2] === "";
    if (era !== this.#era || [...this.#doubted].some(isUnplaced)) this.invalidateAll();
    const edited = changedKeys(this.#objects, objects);
    if (edited) this.#amend(objects, new Set([...edited, ...this.#doubted]));
    else this.#rebuild(objects);
    this.#doubted.clear();
    this.#objects = objects;
    this.#era = era;
    return this.#answers;
  }

  #amend(objects: Objects, keys: ReadonlySet<string>): void {
    for (const key of keys) {
      const declared = objects.get(key);
      if (declared) this.#answers.set(key, this.#ask(declared, key));
    }
  }

  #rebuild(objects: Objects): void {
    const answers = new Map<string, Answer>();
    objects.forEach((declared, key) => {
      const stands = this.#objects.get(key) === declared && !this.#doubted.has(key);
      answers.set(key, stands ? (this.#answers.get(key) as Answer) : this.#ask(declared, key));
    });
    this.#answers = answers;
  }
}
