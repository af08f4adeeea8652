import type { KubeObject, ObjectRef } from "../base/object.ts";

export interface KindRef {
  apiVersion: string;
  kind: string;
}

export interface ListQuery extends KindRef {
  /** Every namespace when absent. */
  namespace?: string;
  /** A label selector as the API server takes it: `a=b,c!=d,e,!f,g in (h,i)`. */
  labels?: string;
  name?: string;
}

export interface CallOptions {
  signal?: AbortSignal;
}

interface MutationOptions extends CallOptions {
  /** Asked just before each attempt is sent, so after any queueing or throttling. A rejection fails the call. */
  permit?: () => Promise<void>;
}

export interface WriteOptions extends MutationOptions {
  dryRun?: boolean;
  /** `belay` by default. */
  fieldManager?: string;
  /** One of a stream whose sender limits how many are under way. Its reply may be held for a moment. */
  bulk?: boolean;
}

export interface DeleteOptions extends MutationOptions {
  uid?: string;
  resourceVersion?: string;
}

export interface WatchHandler {
  /** Called for each listed object and each change. After a relist, unchanged objects may come again. */
  changed(object: KubeObject): void;
  /** Also called for what a relist shows to be gone. */
  deleted(ref: ObjectRef): void;
}

/** A refusal by the API server, or with `status` 0 no answer. Its message never quotes a Secret's value. */
export class ClusterError extends Error {
  readonly status: number;
  /** The API's own word: `NotFound`, `Conflict`, `AlreadyExists`, `Invalid`...; `UnknownKind`; `Unreachable`. */
  readonly reason: string;
  readonly causes: { field?: string; reason?: string; message?: string }[];

  constructor(status: number, reason: string, message: string, causes: ClusterError["causes"] = []) {
    super(message);
    this.name = "ClusterError";
    this.status = status;
    this.reason = reason;
    this.causes = causes;
  }

  /** Whether the same request may succeed later. A write that failed this way may have happened. */
  get transient(): boolean {
    return this.status === 0 || this.status === 429 || this.status >= 500;
  }
}

/**
 * The API server. Objects pass as plain JSON, whole, and always carry `apiVersion` and `kind`. Every call has a
 * time limit and fails with a ClusterError. A write whose `metadata.resourceVersion` is stale fails with 409.
 */
export interface Cluster {
  /** Undefined when the kind is not served. Hits are cached; a miss asks the server again. */
  describe(kind: KindRef, options?: CallOptions): Promise<{ namespaced: boolean } | undefined>;
  /** Undefined when the object, or its kind, does not exist. */
  get(ref: ObjectRef, options?: CallOptions): Promise<KubeObject | undefined>;
  list(query: ListQuery, options?: CallOptions): Promise<KubeObject[]>;
  /**
   * Lists, resolves, and then follows changes until the signal aborts, reconnecting and relisting by itself.
   * Rejects only when the first list fails. It keeps no objects: the watcher keeps what it needs.
   */
  watch(query: ListQuery, watcher: WatchHandler, signal: AbortSignal): Promise<void>;
  /** Server-side apply, forcing conflicts, with strict field validation. */
  apply(object: KubeObject, options?: WriteOptions): Promise<KubeObject>;
  create(object: KubeObject, options?: WriteOptions): Promise<KubeObject>;
  update(object: KubeObject, options?: WriteOptions): Promise<KubeObject>;
  /** A JSON merge patch. */
  patch(ref: ObjectRef, patch: object, options?: WriteOptions): Promise<KubeObject>;
  /** Dependants go too, in the background. An object that is already gone is no error. */
  delete(ref: ObjectRef, options?: DeleteOptions): Promise<void>;
  /** GETs any path as JSON, for aggregated APIs. */
  read(path: string, options?: CallOptions): Promise<unknown>;
}
