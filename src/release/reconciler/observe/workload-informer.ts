import { deepEqual } from "../../../base/digest.ts";
import { type KubeObject, type ObjectRef, refKey, refOf } from "../../../base/object.ts";
import { type LabelSelector, selectorText } from "../../../base/pod-template.ts";
import type { Cluster, ListQuery } from "../../../cluster/port.ts";
import type { Observed } from "../../model/observed.ts";
import { type PodSummary, summarizeEvictedPod, summarizePod } from "../../model/pods.ts";
import { canaryName } from "../../model/services.ts";
import { WORKLOAD_LABEL, workloadTag } from "../../objects/canary-objects.ts";
import { driverOf } from "../../workloads/registry.ts";
import { PodObstacles } from "./pod-obstacles.ts";

const REVISION_ANNOTATION = "deployment.kubernetes.io/revision";

/** A read and a watch race each other, so a cached object is replaced only by one that is no older. */
function isOlder(object: KubeObject, than: KubeObject): boolean {
  const generation = ({ metadata }: KubeObject): number => metadata.generation ?? 0;
  const observed = ({ status }: KubeObject): number =>
    (status as { observedGeneration?: number })?.observedGeneration ?? 0;
  if (object.metadata.uid !== than.metadata.uid) return false;
  return generation(object) < generation(than) || observed(object) < observed(than);
}

/** A watch cache of one workload, its canary and their pods, kept for as long as a release needs it. */
export class WorkloadInformer {
  readonly #cluster: Cluster;
  readonly #workload: KubeObject;
  readonly #podQuery: ListQuery;
  readonly #changed: () => void;
  readonly #stop = new AbortController();
  readonly #objects = new Map<string, KubeObject>();
  readonly #pods = new Map<string, PodSummary>();
  /** By UID. They are kept after their deletion. */
  readonly #evicted = new Map<string | undefined, PodSummary>();
  /** The resourceVersion of each ConfigMap and Secret that the new pods read a copy of, by `refKey`. */
  readonly #configVersions = new Map<string, string | undefined>();
  readonly obstacles: PodObstacles;
  /** These count watch events, so that a read never overwrites an event that arrived while the read was in flight. */
  #objectEvents = 0;
  #podEvents = 0;
  /** The hash of the newest ReplicaSet, with the UID of the workload that owns it. */
  #idle: { hash?: string; uid?: string } | undefined;

  constructor(cluster: Cluster, workload: KubeObject, selector: LabelSelector | undefined, changed: () => void) {
    this.#cluster = cluster;
    this.#workload = workload;
    this.#podQuery = {
      apiVersion: "v1",
      kind: "Pod",
      namespace: workload.metadata.namespace,
      labels: selectorText(selector),
    };
    this.#changed = changed;
    this.obstacles = new PodObstacles(cluster, this.#podQuery, this.#stop.signal);
  }

  /** `config` lists the ConfigMaps and Secrets to watch as well. */
  async start(config: readonly KubeObject[]): Promise<void> {
    const { apiVersion, kind, namespace } = refOf(this.#workload);
    const objects = { apiVersion, kind, namespace, labels: `${WORKLOAD_LABEL}=${workloadTag(this.#workload)}` };
    const seeObject = (name: string, object?: KubeObject): void => {
      this.#objectEvents++;
      this.#storeWorkload(name, object);
      this.#changed();
    };
    const seePod = (name: string, object?: KubeObject): void => {
      this.#podEvents++;
      if (this.#storePod(name, object)) this.#changed();
    };
    const follow = (query: ListQuery, see: typeof seePod): Promise<void> =>
      this.#cluster.watch(
        query,
        { changed: (object) => see(object.metadata.name, object), deleted: ({ name }) => see(name) },
        this.#stop.signal,
      );
    const { revisions } = driverOf(this.#workload);
    const followConfig = (ref: ObjectRef): Promise<void> =>
      follow(ref, (_, object) => {
        this.#configVersions.set(refKey(ref), object?.metadata.resourceVersion);
        this.#changed();
      });
    await Promise.all([
      follow(objects, seeObject),
      !revisions && follow(this.#podQuery, seePod),
      ...config.map(refOf).map(followConfig),
    ]);
    await this.#findIdleHash();
  }

  stop(): void {
    this.#stop.abort();
  }

  get observed(): Pick<
    Observed,
    "workload" | "canary" | "pods" | "idleHash" | "evicted" | "creationError" | "configVersions"
  > {
    const { name } = this.#workload.metadata;
    const [workload, canary] = [this.#objects.get(name), this.#objects.get(canaryName(name))];
    const pods = (workload && driverOf(workload).revisions?.trafficAsPods(workload)) ?? [...this.#pods.values()];
    const idleHash = this.#idle?.uid === workload?.metadata.uid ? this.#idle?.hash : undefined;
    const configVersions = [...this.#configVersions.values()].sort().join() || undefined;
    return {
      workload,
      canary,
      ...this.obstacles.explain(pods),
      idleHash,
      evicted: [...this.#evicted.values()],
      configVersions,
    };
  }

  /** Reads the workload and its canary directly. Just after a write, the watch may still show the old spec as ready. */
  async readWorkloads(): Promise<void> {
    const ref = refOf(this.#workload);
    const read = async (wanted: ObjectRef): Promise<void> => {
      const before = this.#objectEvents;
      const object = await this.#cluster.get(wanted, { signal: this.#stop.signal });
      const known = this.#objects.get(wanted.name);
      const newer = object && (!known || isOlder(known, object));
      if (before !== this.#objectEvents && !newer) return;
      // An object that the watch does not select must not be cached, since no event would ever update it.
      this.#storeWorkload(
        wanted.name,
        object?.metadata.labels?.[WORKLOAD_LABEL] === workloadTag(this.#workload) ? object : undefined,
      );
    };
    await Promise.all([
      read(ref),
      driverOf(this.#workload).supportsCanary && read({ ...ref, name: canaryName(ref.name) }),
    ]);
  }

  /** Reads everything directly, before a step that would be unsafe if the watch had silently died. */
  async readAll(): Promise<void> {
    if (driverOf(this.#workload).revisions) return this.readWorkloads();
    const before = this.#podEvents;
    const [pods] = await Promise.all([
      this.#cluster.list(this.#podQuery, { signal: this.#stop.signal }),
      this.readWorkloads(),
    ]);
    if (before === this.#podEvents) {
      this.#pods.clear();
      for (const pod of pods) this.#storePod(pod.metadata.name, pod);
    }
    await this.#findIdleHash();
  }

  #storeWorkload(name: string, object: KubeObject | undefined): void {
    const known = this.#objects.get(name);
    if (!object) this.#objects.delete(name);
    else if (!known || !isOlder(object, known)) {
      this.#objects.set(name, { ...object, metadata: { ...object.metadata, managedFields: undefined } });
    }
  }

  #storePod(name: string, object: KubeObject | undefined): boolean {
    const { hashLabel } = driverOf(this.#workload);
    const pod = object && summarizePod(object, hashLabel);
    const evicted = object && summarizeEvictedPod(object, hashLabel);
    if (evicted) this.#evicted.set(evicted.uid, evicted);
    if (deepEqual(pod, this.#pods.get(name))) return evicted !== undefined;
    if (pod) this.#pods.set(name, pod);
    else this.#pods.delete(name);
    return true;
  }

  async #findIdleHash(): Promise<void> {
    const { supportsCanary, hashLabel } = driverOf(this.#workload);
    if (!supportsCanary || this.observed.pods.some(({ canary, terminating }) => !canary && !terminating)) return;
    const sets = await this.#cluster.list(
      { ...this.#podQuery, apiVersion: "apps/v1", kind: "ReplicaSet" },
      { signal: this.#stop.signal },
    );
    const uid = this.observed.workload?.metadata.uid;
    const own = sets.filter(({ metadata }) => metadata.ownerReferences?.some((owner) => owner.uid === uid));
    const revision = ({ metadata }: KubeObject): number => Number(metadata.annotations?.[REVISION_ANNOTATION] ?? 0);
    this.#idle = { uid, hash: own.sort((a, b) => revision(b) - revision(a))[0]?.metadata.labels?.[hashLabel] };
  }
}
