import type { KubeObject } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import type { Cluster, KindRef } from "../cluster/port.ts";

export class UnservedKindError extends Problem {
  constructor({ apiVersion, kind }: KindRef) {
    super(`the cluster does not serve ${kind} in ${apiVersion}`, {
      remedy: "Check the spelling, or install its CustomResourceDefinition.",
    });
  }
}

export function kindId({ apiVersion, kind }: KindRef): string {
  return `${apiVersion} ${kind}`;
}

/** Which kinds the cluster serves, and whether in namespaces. */
export class ServedKinds {
  readonly #cluster: Cluster;
  readonly #namespaced = new Map<string, boolean>();
  readonly #asking = new Map<string, Promise<boolean>>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** How many kinds are known to be served. It never falls. */
  get size(): number {
    return this.#namespaced.size;
  }

  /** A miss is not remembered, but those who ask at the same time share one request. */
  async isServed({ apiVersion, kind }: KindRef, signal: AbortSignal): Promise<boolean> {
    const id = kindId({ apiVersion, kind });
    if (this.#namespaced.has(id)) return true;
    const ask = async (): Promise<boolean> => {
      const found = await this.#cluster.describe({ apiVersion, kind }, { signal });
      if (found) this.#namespaced.set(id, found.namespaced);
      return found !== undefined;
    };
    const asking = this.#asking.get(id) ?? ask().finally(() => this.#asking.delete(id));
    this.#asking.set(id, asking);
    return asking;
  }

  /** The object without a namespace if its kind has none. Undefined until the kind is known to be served. */
  withCorrectScope(object: KubeObject): KubeObject | undefined {
    const namespaced = this.#namespaced.get(kindId(object));
    if (namespaced === undefined) return undefined;
    if (namespaced || object.metadata.namespace === undefined) return object;
    const { namespace: _, ...metadata } = object.metadata;
    return { ...object, metadata };
  }
}
