// Makes the cluster match a release's desired state. Every step is idempotent, and skipped when known to be done.

import { deepEqual } from "../../../base/digest.ts";
import { type KubeObject, keyOf, type ObjectRef, refKey, refOf } from "../../../base/object.ts";
import { RESTART_ANNOTATION, specOf, templateOf } from "../../../base/pod-template.ts";
import { Problem } from "../../../base/problem.ts";
import { workloadId } from "../../../base/workload-id.ts";
import { hasCanary } from "../../../policy/release-plan.ts";
import { ONLY_IF_ABSENT } from "../../../sync/apply/write.ts";
import { ALL_STABLE, type Routing } from "../../../traffic/port.ts";
import { buildRouting, createdKinds } from "../../../traffic/routing.ts";
import type { Observed } from "../../model/observed.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import type { PodReplacement, Release } from "../../model/release.ts";
import { canaryName, isService, pinOf } from "../../model/services.ts";
import { routeContext, WORKLOAD_LABEL, workloadTag } from "../../objects/canary-objects.ts";
import { restartAnnotationFor } from "../../objects/restart-annotation.ts";
import type { ReconcilerContext } from "../context.ts";
import { RouterStatus } from "../observe/router-status.ts";
import type { WorkloadInformer } from "../observe/workload-informer.ts";
import { assertWritable, isWriteRejected } from "../write-errors.ts";
import { type FencedRead, fencedWrite } from "./fenced-write.ts";
import { findOwnedObjects, POD_KIND } from "./owned-objects.ts";
import { metadataForStep, replacedPodOf } from "./pod-replacement.ts";
import { RejectedWrites } from "./rejected-writes.ts";
import { type Write, type WriteChain, writeChainsOf } from "./write-chains.ts";

export type ApplyOutcome = Pick<
  Observed,
  | "applied"
  | "writeError"
  | "rejectedWrites"
  | "rejectedByCluster"
  | "replacementError"
  | "routerNotReady"
  | "endpoints"
>;

/** How long a write is remembered. After that it is repeated, which restores whatever was deleted or edited. */
const WRITE_CACHE_MS = 30_000;
const RESTART_FIELD_MANAGER = "belay-restart";
const NO_ROUTING: Routing = { edited: [], created: [] };

export class StateApplier {
  readonly #context: ReconcilerContext;
  readonly #informer: WorkloadInformer;
  readonly #router: RouterStatus;
  /** What each object was last written as. */
  readonly #written = new Map<string, KubeObject | undefined>();
  /** The release's own objects that may exist, oldest first. Undefined until the cluster has been searched. */
  #own: Map<string, ObjectRef> | undefined;
  #cacheExpiresMs: number;
  readonly #serverErrors = new Map<string, number>();
  #appliedReplacement: PodReplacement | undefined;
  #workloadsStale = true;

  constructor(context: ReconcilerContext, informer: WorkloadInformer) {
    this.#context = context;
    this.#informer = informer;
    this.#router = new RouterStatus(context);
    this.#cacheExpiresMs = context.clock.now() + WRITE_CACHE_MS;
  }

  /** A rejected write is part of the outcome. A transient error, such as an unreachable API server, is thrown. */
  async apply(record: WorkloadRecord, release: Release): Promise<ApplyOutcome> {
    this.#invalidate(release);
    const rejected = new RejectedWrites(record.spec, this.#serverErrors);
    const routing = (await rejected.attempt("routes", () => this.#routing(release))) ?? NO_ROUTING;
    const chains = writeChainsOf(record, release, routing, this.#context.instance);
    await rejected.attempt("cleanup", () => this.#findOwn(release));
    // The chains run concurrently, and all of them end before an error is thrown.
    const results = await Promise.allSettled(chains.map((chain) => this.#writeChain(release, chain, rejected)));
    for (const result of results) if (result.status === "rejected") throw result.reason;
    const replacementError = await this.#writeOptional(record, release);
    const trafficApplied = (): boolean => rejected.groups.every((group) => group === "workload");
    const writes = chains.flatMap((chain) => chain.writes);
    if (trafficApplied()) await rejected.attempt("cleanup", () => this.#deleteUnused(release, writes));
    if (this.#workloadsStale) await this.#informer.readWorkloads();
    this.#workloadsStale = false;
    if (rejected.groups.length === 0)
      await rejected.attempt("workload", () => this.#setRestartAnnotation(record, release), release.workload);
    const routerNotReady = trafficApplied()
      ? await rejected.attempt("routes", () => this.#router.whyNotAccepted(record, release, routing))
      : undefined;
    const endpoints = await this.#router.canaryEndpoints(release, this.#informer.observed.pods);
    return { ...rejected.outcome, replacementError, routerNotReady, endpoints };
  }

  /**
   * Makes the writes whose rejection holds up no release, and returns why the replacement of a pod was rejected. The sync
   * reports a budget that is.
   */
  async #writeOptional({ spec }: WorkloadRecord, release: Release): Promise<string | undefined> {
    const rejected = new RejectedWrites(spec, this.#serverErrors);
    await rejected.attempt("workload", () => this.#replacePod(release));
    const { writeError } = rejected.outcome;
    for (const object of spec.budgets ?? [])
      await rejected.attempt("workload", () => this.#write(release, { object, own: false }), object);
    return writeError;
  }

  /** Once the pod is one of the release's own objects, `#deleteUnused` deletes it when its last step is over. */
  async #replacePod(release: Release): Promise<void> {
    const { cluster, instance, signal } = this.#context;
    const { replacement } = release.desired;
    const { workload } = this.#informer.observed;
    if (!replacement || !workload || deepEqual(replacement, this.#appliedReplacement)) return;
    const ref = replacedPodOf(release, replacement);
    const metadata = metadataForStep(release, replacement, instance, workload);
    await fencedWrite(this.#context, release, ref, async (read) => {
      const live = await read();
      if (!live || live.metadata.uid !== replacement.uid) return;
      await cluster.patch(
        ref,
        { metadata: { ...metadata, resourceVersion: live.metadata.resourceVersion } },
        { signal },
      );
      this.#own?.set(refKey(ref), ref);
    });
    if (replacement.step === "return") this.#own?.delete(refKey(ref));
    this.#appliedReplacement = replacement;
  }

  /** Forgets all writes once they are `WRITE_CACHE_MS` old, and returns whether it did. */
  expireCache(): boolean {
    const nowMs = this.#context.clock.now();
    if (nowMs < this.#cacheExpiresMs) return false;
    this.#written.clear();
    this.#cacheExpiresMs = nowMs + WRITE_CACHE_MS;
    return true;
  }

  /** Forgets the write of a workload or canary that the informer shows as missing or resized, or as back again. */
  #invalidate({ kind, desired, plan, workload }: Release): void {
    const { canary, workload: live } = this.#informer.observed;
    const wanted = hasCanary(plan) && kind !== "recovery" ? desired.newPods : 0;
    const lost = wanted > 0 && (!canary || specOf(canary).replicas !== wanted);
    if (!live) this.#written.delete(keyOf(workload));
    if (lost) this.#written.delete("canary");
    // A former leader's request to create the canary may arrive after this process has deleted it.
    if (canary && desired.newPods === 0 && !canary.metadata.deletionTimestamp)
      this.#own?.set(keyOf(canary), refOf(canary));
  }

  #routing(release: Release): Routing {
    const context = routeContext(release);
    const { split } = release.desired;
    if (context && split === "prepared") return { ...buildRouting(context, ALL_STABLE), edited: [] };
    return context && typeof split === "object" ? buildRouting(context, split) : NO_ROUTING;
  }

  async #findOwn({ workload, plan, rebalance, desired }: Release): Promise<void> {
    if (this.#own) return;
    const { cluster, instance, signal } = this.#context;
    const extraKinds = [...createdKinds(plan.traffic), ...(rebalance || desired.replacement ? [POD_KIND] : [])];
    const search = {
      instance,
      namespace: workload.metadata.namespace,
      tag: workloadTag(workload),
      extraKinds,
      signal,
    };
    this.#own = new Map((await findOwnedObjects(cluster, search)).map((object) => [keyOf(object), refOf(object)]));
  }

  async #writeChain(release: Release, { group, writes }: WriteChain, rejected: RejectedWrites): Promise<void> {
    for (const write of writes)
      if (!(await rejected.attempt(group, () => this.#write(release, write), write.object))) return;
  }

  async #write(release: Release, write: Write): Promise<true> {
    const { object, own } = write;
    const slot = own && object.kind === release.workload.kind ? "canary" : keyOf(object);
    const wanted = own ? object : this.#context.overlay.desiredObject(object);
    if (this.#written.has(slot) && deepEqual(this.#written.get(slot), wanted)) return true;
    this.#written.delete(slot);
    this.#router.forgetAcceptance();
    this.#workloadsStale ||= object.kind === release.workload.kind;
    await fencedWrite(this.#context, release, refOf(object), (read) => this.#put(write, read));
    this.#written.set(slot, wanted);
    return true;
  }

  async #put({ object, own }: Write, read: FencedRead): Promise<void> {
    const { cluster, overlay, writer, signal } = this.#context;
    if (!own) {
      const fence = async (): Promise<string | undefined> => {
        const live = await read();
        assertWritable(live);
        return live?.metadata.resourceVersion;
      };
      await writer.ensure(object, { fence, signal }).catch(async (error: unknown) => {
        // The release needs only the Service's pin. The sync reports and retries the rest of the rejected write.
        const live = isService(object) && isWriteRejected(error) ? await read() : undefined;
        if (!live || !deepEqual(pinOf(live), pinOf(overlay.desiredObject(object) ?? object))) throw error;
      });
      return;
    }
    const live = await read();
    // Without the uid, a late apply would bring a deleted canary back, whatever its resourceVersion.
    const { resourceVersion, uid } = live?.metadata ?? {};
    if (live && live.metadata.labels?.[WORKLOAD_LABEL] !== object.metadata.labels?.[WORKLOAD_LABEL]) {
      throw new Problem(`${workloadId(object)} already exists, and is not this release's`, {
        remedy: "Rename or delete it.",
      });
    }
    this.#own?.set(keyOf(object), refOf(object));
    const metadata = { ...object.metadata, resourceVersion: resourceVersion ?? ONLY_IF_ABSENT, uid };
    await cluster.apply({ ...object, metadata }, { signal });
  }

  /** Deletes the release's own objects that its desired state no longer includes, newest first. */
  async #deleteUnused(release: Release, writes: Write[]): Promise<void> {
    const { cluster, signal } = this.#context;
    const { desired, workload, services } = release;
    const wanted = new Set(writes.map(({ object }) => keyOf(object)));
    const serviceNames = new Set(services.map(({ metadata }) => canaryName(metadata.name)));
    const isUnused = ({ kind, name }: ObjectRef): boolean => {
      if (kind === POD_KIND.kind) return name !== desired.replacement?.pod;
      if (!desired.canaryResources) return true;
      if (kind === workload.kind) return desired.newPods === 0;
      const lasting = kind === "ConfigMap" || kind === "Secret" || (kind === "Service" && serviceNames.has(name));
      return !lasting && desired.split !== "detached";
    };
    for (const [key, ref] of [...(this.#own ?? [])].reverse()) {
      if (wanted.has(key) || !isUnused(ref)) continue;
      this.#workloadsStale ||= ref.kind === workload.kind;
      await fencedWrite(this.#context, release, ref, async (read) => {
        const live = await read();
        if (live?.metadata.labels?.[WORKLOAD_LABEL]) await cluster.delete(ref, { uid: live.metadata.uid, signal });
      });
      this.#own?.delete(key);
      this.#written.delete(key);
    }
  }

  /** When only config changed, the template must change too, or no pod would restart. */
  async #setRestartAnnotation(record: WorkloadRecord, release: Release): Promise<void> {
    const annotation = restartAnnotationFor(record, release);
    const { workload } = this.#informer.observed;
    if (
      annotation === null ||
      !workload ||
      templateOf(workload).metadata?.annotations?.[RESTART_ANNOTATION] === annotation
    )
      return;
    assertWritable(workload);
    const { cluster, signal } = this.#context;
    const spec = { template: { metadata: { annotations: { [RESTART_ANNOTATION]: annotation ?? null } } } };
    const ref = refOf(workload);
    this.#workloadsStale = true;
    await fencedWrite(this.#context, release, ref, async (read) =>
      cluster.patch(
        ref,
        { metadata: { resourceVersion: (await read())?.metadata.resourceVersion }, spec },
        { fieldManager: RESTART_FIELD_MANAGER, signal },
      ),
    );
    await this.#informer.readWorkloads();
    this.#workloadsStale = false;
  }
}
