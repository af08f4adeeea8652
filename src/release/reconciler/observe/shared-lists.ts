import { canonicalJson } from "../../../base/digest.ts";
import type { KubeObject } from "../../../base/object.ts";
import type { Cluster, ListQuery } from "../../../cluster/port.ts";

interface ListInFlight {
  objects: Promise<KubeObject[]>;
  /** For all who have asked since this one began. */
  next?: Promise<KubeObject[]>;
}

/**
 * Lists that many releases want at once, such as a namespace's Services when one commit changes all its workloads.
 * Callers share a request, but never one that began before they asked, so each answer is as fresh as their own would be.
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
    const turn = this.#inFlight.get(canonicalJson(query));
    if (!turn) return this.#begin(query);
    const begin = (): Promise<KubeObject[]> => this.#begin(query);
    turn.next ??= turn.objects.then(begin, begin);
    return turn.next;
  }

  #begin(query: ListQuery): Promise<KubeObject[]> {
    const id = canonicalJson(query);
    const turn: ListInFlight = {
      objects: this.#cluster.list(query, { signal: this.#signal }).finally(() => {
        if (!turn.next) this.#inFlight.delete(id);
      }),
    };
    this.#inFlight.set(id, turn);
    return turn.objects;
  }
}
