import { canonicalJson } from "../../../base/digest.ts";
import type { KubeObject } from "../../../base/object.ts";
import type { Cluster, ListQuery } from "../../../cluster/port.ts";

interface ListInFlight {
  objects: Promise<KubeObject[]>;
  /** The next request, shared by every caller that has asked since this one began. */
  next?: Promise<KubeObject[]>;
}

/**
 * Merges identical list requests, such as for a namespace's Services when one commit changes all its workloads.
 * A caller never gets a request that began before it asked, so the result is as fresh as its own request would be.
 */
export class SharedLists {
  readonly #cluster: Cluster;
  readonly #signal: AbortSignal;
  readonly #inFlight = new Map<string, ListInFlight>();

  constructor(cluster: Cluster, signal: AbortSignal) {
    this.#cluster = cluster;
    this.#signal = signal;
  }

  list(query: ListQuery): Promise<KubeObject[]> {
    const request = this.#inFlight.get(canonicalJson(query));
    if (!request) return this.#begin(query);
    const begin = (): Promise<KubeObject[]> => this.#begin(query);
    request.next ??= request.objects.then(begin, begin);
    return request.next;
  }

  #begin(query: ListQuery): Promise<KubeObject[]> {
    const id = canonicalJson(query);
    const request: ListInFlight = {
      objects: this.#cluster.list(query, { signal: this.#signal }).finally(() => {
        if (!request.next) this.#inFlight.delete(id);
      }),
    };
    this.#inFlight.set(id, request);
    return request.objects;
  }
}
