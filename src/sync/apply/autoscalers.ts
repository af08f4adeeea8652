import type { Log } from "../../base/log.ts";
import { groupOf, type KubeObject, keyOf, refKey } from "../../base/object.ts";
import { type Cluster, ClusterError, type KindRef, type WatchHandler } from "../../cluster/port.ts";
import type { DeclaredObject } from "../../source/port.ts";
import { SharedWatches } from "../watches.ts";

const AUTOSCALERS: KindRef[] = [
  { apiVersion: "autoscaling/v2", kind: "HorizontalPodAutoscaler" },
  { apiVersion: "keda.sh/v1alpha1", kind: "ScaledObject" },
];

/** An autoscaler may name its target in an old group, or in none, so the group is left out. */
function targetId(kind: string, namespace: string | undefined, name: string): string {
  return `${kind}/${namespace}/${name}`;
}

export function isAutoscaler(object: KubeObject): boolean {
  return AUTOSCALERS.some(
    ({ apiVersion, kind }) => kind === object.kind && groupOf(apiVersion) === groupOf(object.apiVersion),
  );
}

function targetOf(object: KubeObject): string | undefined {
  if (!isAutoscaler(object)) return undefined;
  const target = (object.spec as { scaleTargetRef?: { kind?: string; name?: string } } | undefined)?.scaleTargetRef;
  return target?.name && targetId(target.kind ?? "Deployment", object.metadata.namespace, target.name);
}

/** Knows whose replica count belongs to an autoscaler, be that in git or only in the cluster. */
export class Autoscalers {
  readonly #cluster: Cluster;
  readonly #log: Log;
  readonly #perNamespace: boolean;
  readonly #released: () => void;
  readonly #watches: SharedWatches;
  readonly #looked = new Set<string | undefined>();
  readonly #looking = new Map<string | undefined, Promise<void>>();
  readonly #targetOf = new Map<string, string>();
  readonly #scalers = new Map<string, number>();
  #declared = new Set<string>();
  #changes = 0;

  /** `released` is called when an object has lost its last autoscaler in the cluster. */
  constructor(cluster: Cluster, options: { log: Log; perNamespace: boolean; released?(): void }) {
    this.#cluster = cluster;
    this.#log = options.log;
    this.#perNamespace = options.perNamespace;
    this.#released = () => options.released?.();
    this.#watches = new SharedWatches(cluster);
  }

  /** Counts up whenever `scales` may have a new answer. */
  get generation(): number {
    return this.#changes;
  }

  setDeclared(objects: Iterable<DeclaredObject>): void {
    const before = this.#declared;
    this.#declared = new Set();
    for (const { object } of objects) {
      const target = targetOf(object);
      if (target) this.#declared.add(target);
    }
    if (before.size !== this.#declared.size || [...before].some((target) => !this.#declared.has(target)))
      this.#changes++;
  }

  /** Whether `scales` can answer for this object yet. */
  isWatching(object: KubeObject): boolean {
    return this.#looked.has(this.#scope(object));
  }

  isAutoscaled({ kind, metadata }: KubeObject): boolean {
    const target = targetId(kind, metadata.namespace, metadata.name);
    return this.#declared.has(target) || this.#scalers.has(target);
  }

  /** Starts the watches that are missing. Calling it again finds a kind of autoscaler that was installed since. */
  ensureWatching(object: KubeObject): Promise<void> {
    const namespace = this.#scope(object);
    const start = async (): Promise<void> => {
      await Promise.all(AUTOSCALERS.map((kind) => this.#follow(kind, namespace)));
      this.#looked.add(namespace);
    };
    const looking = this.#looking.get(namespace) ?? start().finally(() => this.#looking.delete(namespace));
    this.#looking.set(namespace, looking);
    return looking;
  }

  close(): void {
    this.#watches.close();
  }

  #scope(object: KubeObject): string | undefined {
    return this.#perNamespace ? object.metadata.namespace : undefined;
  }

  async #follow(kind: KindRef, namespace: string | undefined): Promise<void> {
    const watcher: WatchHandler = {
      changed: (scaler) => this.#aim(keyOf(scaler), targetOf(scaler)),
      deleted: (ref) => this.#aim(refKey(ref), undefined),
    };
    try {
      if (await this.#cluster.describe(kind)) await this.#watches.ensureWatching({ ...kind, namespace }, watcher);
    } catch (error) {
      if (!(error instanceof ClusterError) || error.transient) throw error;
      if (this.#looked.has(namespace)) return;
      this.#log.warn({ namespace }, `only ${kind.kind}s that are in git will be respected: ${error.message}`);
    }
  }

  #aim(scaler: string, target: string | undefined): void {
    const former = this.#targetOf.get(scaler);
    if (former === target) return;
    this.#changes++;
    this.#targetOf.delete(scaler);
    if (target) {
      this.#targetOf.set(scaler, target);
      this.#scalers.set(target, (this.#scalers.get(target) ?? 0) + 1);
    }
    if (!former) return;
    const left = (this.#scalers.get(former) ?? 1) - 1;
    if (left > 0) this.#scalers.set(former, left);
    else if (this.#scalers.delete(former)) this.#released();
  }
}
