import type { KubeObject } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import type { Cluster, KindRef } from "../cluster/port.ts";
import { kindId } from "./kind-id.ts";
import type { SlowKinds } from "./slow-kinds.ts";

export class UnservedKindError extends Problem {
  constructor({ apiVersion, kind }: KindRef) {
    super(`the cluster does not serve ${kind} in ${apiVersion}`, {
      remedy: "Check the spelling, or install its CustomResourceDefinition.",
    });
  }
}

/** Caches which kinds the cluster serves, and whether each is namespaced. */
export class ServedKinds {
  readonly #cluster: Cluster;
  readonly #slowKinds: SlowKinds | undefined;
  readonly #namespaced = new Map<string, boolean>();
  readonly #pendingLookups = new Map<string, Promise<boolean>>();

  /** Without `slowKinds`, every lookup is awaited. */
  constructor(cluster: Cluster, slowKinds?: SlowKinds) {
    this.#cluster = cluster;
    this.#slowKinds = slowKinds;
  }

  /** How many kinds are known to be served. The number never decreases. */
  get size(): number {
    return this.#namespaced.size;
  }

  /** A negative answer is not cached, but concurrent callers share one request. */
  async isServed({ apiVersion, kind }: KindRef, signal: AbortSignal): Promise<boolean> {
    const id = kindId({ apiVersion, kind });
    if (this.#namespaced.has(id)) return true;
    const lookUp = async (): Promise<boolean> => {
      const found = await this.#cluster.describe({ apiVersion, kind }, { signal });
      if (found) this.#namespaced.set(id, found.namespaced);
      return found !== undefined;
    };
    const start = (): Promise<boolean> => this.#slowKinds?.read({ apiVersion, kind }, lookUp) ?? lookUp();
    const lookup = this.#pendingLookups.get(id) ?? start().finally(() => this.#pendingLookups.delete(id));
    this.#pendingLookups.set(id, lookup);
    return lookup;
  }

  /** Removes the namespace if the kind is cluster-scoped. Returns undefined until the kind is known to be served. */
  withCorrectScope(object: KubeObject): KubeObject | undefined {
    const namespaced = this.#namespaced.get(kindId(object));
    if (namespaced === undefined) return undefined;
    if (namespaced || object.metadata.namespace === undefined) return object;
    const { namespace: _, ...metadata } = object.metadata;
    return { ...object, metadata };
  }
}
