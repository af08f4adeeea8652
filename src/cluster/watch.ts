import { backoffMs, type Clock, sleep } from "../base/clock.ts";
import type { Log } from "../base/log.ts";
import type { KubeObject, ObjectRef } from "../base/object.ts";
import { describeError } from "../base/problem.ts";
import { ClusterError, type ListQuery, type WatchHandler } from "./port.ts";
import { errorFromResponse } from "./response-error.ts";

/** A stream that ends sooner than this counts as a failure, so that a server which hangs up is not hammered. */
const HEALTHY_STREAM_MS = 10_000;
/** This is short, because a failing canary goes unnoticed while its watch is down. */
const MAX_BACKOFF_MS = 5000;

export interface WatchSource {
  /**
   * Calls `onPage` for each page, and resolves with the list's resourceVersion. `first` is true again after a restart.
   */
  list(onPage: (objects: KubeObject[], first: boolean) => void): Promise<string>;
  /** Calls `onEvent` for each event after `resourceVersion`, until the server ends the stream. */
  stream(resourceVersion: string, onEvent: (event: unknown) => void): Promise<void>;
}

interface WatchEvent {
  type: "ADDED" | "MODIFIED" | "DELETED" | "BOOKMARK" | "ERROR";
  object: KubeObject;
}

interface WatchOptions {
  query: ListQuery;
  source: WatchSource;
  watcher: WatchHandler;
  signal: AbortSignal;
  clock: Clock;
  log: Log;
}

/**
 * Lists objects and then watches them. It keeps only their names, to detect deletions that happen while disconnected.
 */
export class ListWatch {
  readonly #options: WatchOptions;
  readonly #keys = new Set<string>();
  #resourceVersion: string | undefined;

  constructor(options: WatchOptions) {
    this.#options = options;
  }

  async start(): Promise<void> {
    await this.#list();
    void this.#watchUntilAborted();
  }

  async #list(): Promise<string> {
    const listed = new Set<string>();
    const resourceVersion = await this.#options.source.list((objects, first) => {
      if (first) listed.clear();
      for (const object of objects) {
        listed.add(cacheKeyOf(object));
        this.#changed(object);
      }
    });
    for (const name of this.#keys) if (!listed.has(name)) this.#deleted(name);
    this.#resourceVersion = resourceVersion;
    return resourceVersion;
  }

  async #watchUntilAborted(): Promise<void> {
    const { query, source, signal, clock, log } = this.#options;
    let failures = 0;
    while (!signal.aborted) {
      const startedMs = clock.now();
      try {
        await source.stream(this.#resourceVersion ?? (await this.#list()), (event) =>
          this.#handleEvent(event as WatchEvent),
        );
      } catch (error) {
        if (signal.aborted) return;
        if (needsRelist(error)) this.#resourceVersion = undefined;
        // A lost stream is routine, so only the third failure in a row is logged as a warning.
        log[failures === 2 ? "warn" : "debug"](`the watch of ${query.kind} is reconnecting: ${describeError(error)}`);
      }
      if (clock.now() - startedMs >= HEALTHY_STREAM_MS) failures = 0;
      const waitMs = backoffMs(failures++, 100, MAX_BACKOFF_MS) * (1 - Math.random() / 4);
      await sleep(clock, waitMs, signal).catch(() => {});
    }
  }

  #handleEvent({ type, object }: WatchEvent): void {
    // An expired version arrives as an event in a stream whose HTTP status is 200.
    if (type === "ERROR") throw errorFromResponse(Number(object.code), JSON.stringify(object));
    if (type === "DELETED") this.#deleted(cacheKeyOf(object));
    else if (type !== "BOOKMARK") this.#changed(object);
    this.#resourceVersion = object.metadata.resourceVersion;
  }

  #changed(object: KubeObject): void {
    this.#keys.add(cacheKeyOf(object));
    this.#emit((watcher) => watcher.changed(object));
  }

  #deleted(key: string): void {
    const { apiVersion, kind } = this.#options.query;
    const [namespace, name = ""] = key.split("/");
    const ref: ObjectRef = { apiVersion, kind, namespace: namespace || undefined, name };
    this.#keys.delete(key);
    this.#emit((watcher) => watcher.deleted(ref));
  }

  #emit(call: (watcher: WatchHandler) => unknown): void {
    const { query, watcher, signal, log } = this.#options;
    if (signal.aborted) return;
    const report = (error: unknown): void => log.error(`a watcher of ${query.kind} failed: ${describeError(error)}`);
    try {
      const result = call(watcher);
      if (result instanceof Promise) result.catch(report);
    } catch (error) {
      report(error);
    }
  }
}

function cacheKeyOf({ metadata }: KubeObject): string {
  return `${metadata.namespace ?? ""}/${metadata.name}`;
}

/** True if the resourceVersion has expired, its kind was removed, or etcd has been restored from an older backup. */
function needsRelist(error: unknown): boolean {
  if (!(error instanceof ClusterError)) return true;
  const tooLarge = error.causes.some(({ reason }) => reason === "ResourceVersionTooLarge");
  return error.status === 410 || error.status === 404 || tooLarge;
}
