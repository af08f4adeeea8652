import type { Cluster, ListQuery, WatchHandler } from "../cluster/port.ts";

/** Watches that start on first use and are shared by all callers that ask for the same kind and namespace. */
export class SharedWatches {
  readonly #cluster: Cluster;
  readonly #open = new Map<string, { stop: AbortController; listed: Promise<void>; ready: boolean }>();
  #closed = false;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  static id({ apiVersion, kind, namespace }: ListQuery): string {
    return `${apiVersion} ${kind} ${namespace ?? ""}`;
  }

  has(query: ListQuery): boolean {
    return this.#open.has(SharedWatches.id(query));
  }

  isReady(query: ListQuery): boolean {
    return this.#open.get(SharedWatches.id(query))?.ready ?? false;
  }

  /** Resolves after the initial list. If that list fails, the next call tries again. */
  ensureWatching(query: ListQuery, watcher: WatchHandler): Promise<void> {
    const id = SharedWatches.id(query);
    const existing = this.#open.get(id);
    if (existing) return existing.listed;
    const stop = new AbortController();
    if (this.#closed) stop.abort();
    const watch = { stop, ready: false, listed: this.#cluster.watch(query, watcher, stop.signal) };
    this.#open.set(id, watch);
    watch.listed.then(
      () => {
        watch.ready = true;
      },
      () => this.#open.get(id) === watch && this.#open.delete(id),
    );
    return watch.listed;
  }

  /** Stops every watch whose id is not in `ids`. */
  keepOnly(ids: ReadonlySet<string>): void {
    for (const [id, { ready }] of this.#open) {
      // A watch that is not ready yet is kept, because a caller is still waiting for its initial list.
      if (!ids.has(id) && (ready || this.#closed)) this.stop(id);
    }
  }

  stop(id: string): void {
    this.#open.get(id)?.stop.abort();
    this.#open.delete(id);
  }

  close(): void {
    this.#closed = true;
    this.keepOnly(new Set());
  }
}
