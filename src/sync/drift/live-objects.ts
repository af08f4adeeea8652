import { digest } from "../../base/digest.ts";
import {
  groupOf,
  INSTANCE_LABEL,
  type KubeObject,
  keyOf,
  type ObjectRef,
  ROLE_LABEL,
  refKey,
} from "../../base/object.ts";
import type { ListQuery, WatchHandler } from "../../cluster/port.ts";
import { hasFormerOwners, ownsReplicas } from "../adoption.ts";
import { annotation, DRIFT_ANNOTATION, ignoredPaths, PRUNE_ANNOTATION } from "../annotations.ts";
import type { SyncOptions } from "../context.ts";
import { without } from "../field-paths.ts";
import { healthOf } from "../health/health.ts";
import { belayFields, pickFields } from "../managed-fields.ts";
import type { Health } from "../report.ts";
import { REPLICAS, replicasOf } from "../request-body.ts";
import { SharedWatches } from "../watches.ts";

const BULK_CREATE_THRESHOLD = 100;

/** All that is kept of a live object. */
export interface LiveSummary {
  uid?: string;
  /** Versions of one resource compare as numbers. Any other text gives NaN, which is neither older nor newer. */
  resourceVersion: number;
  /** It came in a reply, and the watch may still bring older states. */
  aheadOfWatch: boolean;
  /** A digest of the fields that Belay owns, except `spec.replicas`. Absent when it has never applied the object. */
  ownedFieldsHash?: string;
  replicas?: number;
  ownsReplicas: boolean;
  formerOwners: boolean;
  driftIgnored: boolean;
  /** Its `belay/prune` annotation. */
  prune?: string;
  health: Health;
}

export interface LiveListener {
  /** The version in which Belay's fields of this object are recorded, if any are. */
  apiVersionOf(key: string): string | undefined;
  changed(key: string, before: LiveSummary | undefined, after: LiveSummary | undefined): void;
}

export function ownedFieldsHashOf(live: KubeObject, key: Buffer): string | undefined {
  const owned = belayFields(live);
  if (!owned) return undefined;
  const { "f:status": _, ...compared } = owned;
  const ignored = ignoredPaths(live);
  // Whoever changes an ignored field takes it over, which can leave its parent with nothing of Belay's.
  if (ignored.length > 0) return digest(withoutEmpty(without(pickFields(live, compared), [REPLICAS, ...ignored])), key);
  return digest(without(pickFields(live, compared), [REPLICAS]), key);
}

function withoutEmpty(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  const entries = Object.entries(value).map(([key, below]) => [key, withoutEmpty(below)]);
  const left = entries.filter(([, below]) => below !== undefined);
  return left.length > 0 ? Object.fromEntries(left) : undefined;
}

/** Follows the objects that carry this instance's label, in the kinds that it is asked about. */
export class LiveObjects {
  readonly #setup: SyncOptions;
  readonly #listener: LiveListener;
  readonly #watches: SharedWatches;
  readonly #sightings = new Map<string, LiveSummary>();
  readonly #filling = new Set<string>();
  /** The lists that end a filling. */
  readonly #resuming: Promise<void>[] = [];
  #lapses = 0;
  /** Objects with a request in flight, and whether the watch has reported them gone since it left. */
  readonly #goneMeanwhile = new Map<string, boolean>();

  constructor(setup: SyncOptions, listener: LiveListener) {
    this.#setup = setup;
    this.#listener = listener;
    this.#watches = new SharedWatches(setup.home.cluster);
  }

  /** Counts up whenever `follows` may have turned false for some kind. */
  get watchStops(): number {
    return this.#lapses;
  }

  get(key: string): LiveSummary | undefined {
    return this.#sightings.get(key);
  }

  isWatching(ref: ObjectRef): boolean {
    const query = this.#query(ref);
    return this.#watches.isReady(query) || this.#filling.has(SharedWatches.id(query));
  }

  async ensureWatching(ref: ObjectRef): Promise<void> {
    if (!this.isWatching(ref)) await this.#watch(this.#query(ref));
  }

  /**
   * Runs work that creates these objects. A kind that has no object yet and gets many is not watched meanwhile:
   * one list afterwards costs the server and Belay far less than an event for each. It does not wait for that list,
   * so that the next kinds can be written meanwhile: `filled` does.
   */
  async bulkCreate(refs: readonly ObjectRef[], work: () => Promise<unknown>): Promise<void> {
    const batches = new Map<string, { query: ListQuery; size: number }>();
    for (const query of refs.map((ref) => this.#query(ref))) {
      const id = SharedWatches.id(query);
      batches.set(id, { query, size: (batches.get(id)?.size ?? 0) + 1 });
    }
    const paused = [...batches].filter(
      ([, { query, size }]) =>
        size >= BULK_CREATE_THRESHOLD && this.#watches.isReady(query) && this.#sightingsIn(query).length === 0,
    );
    for (const [id] of paused) {
      this.#filling.add(id);
      this.#watches.stop(id);
    }
    await work().finally(() => {
      for (const [id, { query }] of paused) {
        const resuming = this.#watch(query).finally(() => this.#filling.delete(id));
        resuming.catch(() => this.#lapses++);
        this.#resuming.push(resuming);
      }
    });
  }

  /** Resolves once every kind that was filled is watched again. */
  async waitForResumedWatches(): Promise<void> {
    await Promise.all(this.#resuming.splice(0));
  }

  watchOnly(refs: readonly ObjectRef[]): void {
    this.#watches.keepOnly(new Set(refs.map((ref) => SharedWatches.id(this.#query(ref)))));
    this.#lapses++;
  }

  close(): void {
    this.#watches.close();
  }

  drop(key: string): void {
    this.#record(key, undefined);
  }

  /** Learns from a request's reply without waiting for the watch. Requests for one key must take turns. */
  async observeReply<T extends KubeObject | undefined>(key: string, request: Promise<T>): Promise<T> {
    this.#goneMeanwhile.set(key, false);
    const before = this.#sightings.get(key);
    try {
      const live = await request;
      const seen = this.#sightings.get(key);
      if (live?.metadata.labels?.[INSTANCE_LABEL] !== this.#setup.home.instance) {
        if (seen === before) this.drop(key);
      } else if (
        !this.#goneMeanwhile.get(key) &&
        !(seen && Number(live.metadata.resourceVersion) <= seen.resourceVersion)
      ) {
        this.#record(key, this.#sight(live, true));
      }
      return live;
    } finally {
      this.#goneMeanwhile.delete(key);
    }
  }

  #query({ apiVersion, kind, namespace }: ObjectRef): ListQuery {
    return { apiVersion, kind, namespace: this.#setup.namespaces ? namespace : undefined };
  }

  #sightingsIn({ apiVersion, kind, namespace }: ListQuery): [string, LiveSummary][] {
    const prefix = `${groupOf(apiVersion)}/${kind}/${namespace ? `${namespace}/` : ""}`;
    return [...this.#sightings].filter(
      ([key]) => key.startsWith(prefix) && this.#listener.apiVersionOf(key) === apiVersion,
    );
  }

  async #watch(query: ListQuery): Promise<void> {
    const labels = `${INSTANCE_LABEL}=${this.#setup.home.instance},!${ROLE_LABEL}`;
    const earlier = this.#watches.has(query) ? [] : this.#sightingsIn(query);
    await this.#watches.ensureWatching({ ...query, labels }, this.#watcher(query.apiVersion));
    // A new watch reports no deletion from before its first list.
    for (const [key, seen] of earlier) if (seen.aheadOfWatch && this.#sightings.get(key) === seen) this.drop(key);
  }

  /** Two versions of one kind may be watched. Each object is followed in the one that it was applied in. */
  #watcher(apiVersion: string): WatchHandler {
    const elsewhere = (key: string): boolean => (this.#listener.apiVersionOf(key) ?? apiVersion) !== apiVersion;
    return {
      changed: (live) => {
        const key = keyOf(live);
        const seen = this.#sightings.get(key);
        const version = Number(live.metadata.resourceVersion);
        if (elsewhere(key) || (seen?.aheadOfWatch && version < seen.resourceVersion)) return;
        if (seen?.resourceVersion === version) seen.aheadOfWatch = false;
        else this.#record(key, this.#sight(live, false));
      },
      deleted: (ref) => {
        const key = refKey(ref);
        if (elsewhere(key)) return;
        if (this.#goneMeanwhile.has(key)) this.#goneMeanwhile.set(key, true);
        this.drop(key);
      },
    };
  }

  #sight(live: KubeObject, aheadOfWatch: boolean): LiveSummary {
    return {
      uid: live.metadata.uid,
      resourceVersion: Number(live.metadata.resourceVersion),
      aheadOfWatch,
      ownedFieldsHash: ownedFieldsHashOf(live, this.#setup.key),
      replicas: replicasOf(live),
      ownsReplicas: ownsReplicas(live),
      formerOwners: hasFormerOwners(live),
      driftIgnored: annotation(live, DRIFT_ANNOTATION) === "ignore",
      prune: annotation(live, PRUNE_ANNOTATION),
      health: healthOf(live),
    };
  }

  #record(key: string, after: LiveSummary | undefined): void {
    const before = this.#sightings.get(key);
    if (after) this.#sightings.set(key, after);
    else this.#sightings.delete(key);
    this.#listener.changed(key, before, after);
  }
}
