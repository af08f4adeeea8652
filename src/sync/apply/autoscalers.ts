import type { Log } from "../../base/log.ts";
import { groupOf, type KubeObject, keyOf, refKey } from "../../base/object.ts";
import { type Cluster, ClusterError, type KindRef, type WatchHandler } from "../../cluster/port.ts";
import type { DeclaredObject } from "../../source/port.ts";
import { isExtension, type SlowKinds } from "../slow-kinds.ts";
import { SharedWatches } from "../watches.ts";

const AUTOSCALERS: KindRef[] = [
  { apiVersion: "autoscaling/v2", kind: "HorizontalPodAutoscaler" },
  { apiVersion: "keda.sh/v1alpha1", kind: "ScaledObject" },
];

/** The API group is left out, because an autoscaler may name its target with an old group or with none. */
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

/** Tracks which workloads an autoscaler targets, whether that autoscaler is declared in git or only in the cluster. */
export class Autoscalers {
  readonly #cluster: Cluster;
  readonly #log: Log;
  readonly #perNamespace: boolean;
  readonly #onUnscaled: () => void;
  readonly #watches: SharedWatches;
  readonly #slowKinds: SlowKinds | undefined;
  readonly #watchedScopes = new Set<string | undefined>();
  readonly #startingWatches = new Map<string | undefined, Promise<void>>();
  readonly #targetOf = new Map<string, string>();
  readonly #autoscalerCounts = new Map<string, number>();
  #declared = new Set<string>();
  #generation = 0;

  /** `onUnscaled` is called when a workload has lost its last autoscaler in the cluster. */
  constructor(
    cluster: Cluster,
    options: { log: Log; perNamespace: boolean; onUnscaled?(): void; slowKinds?: SlowKinds },
  ) {
    this.#slowKinds = options.slowKinds;
    this.#cluster = cluster;
    this.#log = options.log;
    this.#perNamespace = options.perNamespace;
    this.#onUnscaled = () => options.onUnscaled?.();
    this.#watches = new SharedWatches(cluster);
  }

  /** Increases whenever the result of `isAutoscaled` may have changed. */
  get generation(): number {
    return this.#generation;
  }

  setDeclared(objects: Iterable<DeclaredObject>): void {
    const before = this.#declared;
    this.#declared = new Set();
    for (const { object } of objects) {
      const target = targetOf(object);
      if (target) this.#declared.add(target);
    }
    if (before.size !== this.#declared.size || [...before].some((target) => !this.#declared.has(target)))
      this.#generation++;
  }

  /** Whether the watches that `isAutoscaled` needs for this object are running. */
  isWatching(object: KubeObject): boolean {
    return this.#watchedScopes.has(this.#scope(object));
  }

  isAutoscaled({ kind, metadata }: KubeObject): boolean {
    const target = targetId(kind, metadata.namespace, metadata.name);
    return this.#declared.has(target) || this.#autoscalerCounts.has(target);
  }

  /** Starts any missing watches. Calling it again picks up a kind of autoscaler that has been installed since. */
  ensureWatching(object: KubeObject): Promise<void> {
    const namespace = this.#scope(object);
    const start = async (): Promise<void> => {
      await Promise.all(AUTOSCALERS.map((kind) => this.#watch(kind, namespace)));
      this.#watchedScopes.add(namespace);
    };
    const starting =
      this.#startingWatches.get(namespace) ?? start().finally(() => this.#startingWatches.delete(namespace));
    this.#startingWatches.set(namespace, starting);
    return starting;
  }

  close(): void {
    this.#watches.close();
  }

  #scope(object: KubeObject): string | undefined {
    return this.#perNamespace ? object.metadata.namespace : undefined;
  }

  async #watch(kind: KindRef, namespace: string | undefined): Promise<void> {
    const watcher: WatchHandler = {
      changed: (scaler) => this.#setTarget(keyOf(scaler), targetOf(scaler)),
      deleted: (ref) => this.#setTarget(refKey(ref), undefined),
    };
    const start = async (): Promise<void> => {
      if (await this.#cluster.describe(kind)) await this.#watches.ensureWatching({ ...kind, namespace }, watcher);
    };
    try {
      await (this.#slowKinds?.read(kind, start) ?? start());
    } catch (error) {
      if (!(error instanceof ClusterError)) throw error;
      // A custom kind that is down must not stop every workload. Its HorizontalPodAutoscalers are still seen.
      if (error.transient && !(error.kindUnavailable && isExtension(kind))) throw error;
      if (this.#watchedScopes.has(namespace)) return;
      this.#log.warn({ namespace }, `only ${kind.kind}s that are in git will be respected: ${error.message}`);
    }
  }

  #setTarget(scaler: string, target: string | undefined): void {
    const former = this.#targetOf.get(scaler);
    if (former === target) return;
    this.#generation++;
    this.#targetOf.delete(scaler);
    if (target) {
      this.#targetOf.set(scaler, target);
      this.#autoscalerCounts.set(target, (this.#autoscalerCounts.get(target) ?? 0) + 1);
    }
    if (!former) return;
    const left = (this.#autoscalerCounts.get(former) ?? 1) - 1;
    if (left > 0) this.#autoscalerCounts.set(former, left);
    else if (this.#autoscalerCounts.delete(former)) this.#onUnscaled();
  }
}
