// Makes the cluster match a release's posture. Every step is safe to repeat, and skipped when known to be done.
import { deepEqual, digest } from "../../../base/digest.ts";
import { type KubeObject, keyOf, type ObjectRef, refOf } from "../../../base/object.ts";
import { RESTART_ANNOTATION, specOf, templateOf } from "../../../base/pod-template.ts";
import { Problem } from "../../../base/problem.ts";
import { workloadId } from "../../../base/workload-id.ts";
import { ClusterError } from "../../../cluster/port.ts";
import { STALE_RECORD } from "../../../cluster/records.ts";
import { hasCanary } from "../../../policy/release-plan.ts";
import { ONLY_IF_ABSENT } from "../../../sync/apply/write.ts";
import { ALL_STABLE, type Routing, usesCanary } from "../../../traffic/port.ts";
import { buildRouting, createdKinds, reportsAcceptance, whyNotAccepted } from "../../../traffic/routing.ts";
import type { Observed, WriteGroup } from "../../model/observed.ts";
import type { Release, WorkloadRecord } from "../../model/record.ts";
import { canaryName, isService, pinOf } from "../../model/services.ts";
import {
  canaryOf,
  canaryServices,
  configCopies,
  routeContext,
  WORKLOAD_LABEL,
  withOwnerLabels,
  workloadTag,
} from "../../objects/canary-objects.ts";
import { driverOf } from "../../workloads/registry.ts";
import type { ReconcilerContext } from "../context.ts";
import { readEndpoints } from "../observe/endpoints.ts";
import type { WorkloadInformer } from "../observe/workload-informer.ts";
import { describeWriteError, isWriteRejected } from "../write-errors.ts";
import { findOwnedObjects } from "./owned-objects.ts";

export type ApplyOutcome = Pick<Observed, "applied" | "writeError" | "rejectedWrites" | "routerNotReady" | "endpoints">;

/** How long a write is trusted. After that it is made again, which puts back whatever was deleted or edited. */
const WRITE_CACHE_MS = 30_000;
/** A Deployment's status changes all through a roll, and each change fails a write that began before it. */
const MAX_CONFLICT_TRIES = 8;
const RESTART_FIELD_MANAGER = "belay-restart";

interface Write {
  object: KubeObject;
  /** The release's own objects go straight to the cluster; the user's go through the sync engine. */
  own: boolean;
}

type Read = () => Promise<KubeObject | undefined>;

/** Written in order, up to the first refusal. */
interface Chain {
  part: WriteGroup;
  writes: Write[];
}

/** Gives undefined for work that is refused, and notes why. */
type Attempt = <T>(part: WriteGroup, work: () => Promise<T> | T, object?: KubeObject) => Promise<T | undefined>;

const NO_ROUTING: Routing = { edited: [], created: [] };
/** The refusal that matters most comes first. */
const PARTS: readonly WriteGroup[] = ["services", "routes", "cleanup", "workload"];

/** The object changed after it was read. A record that has changed is another matter: it must be reloaded. */
function isObjectConflict(error: unknown): boolean {
  return error instanceof ClusterError && error.status === 409 && error.reason !== STALE_RECORD;
}

/** The config mark that the workload's template must have, or null to leave it. */
function restartAnnotationFor({ stable }: WorkloadRecord, release: Release): string | undefined | null {
  const { posture, touched, salvage, version, copies, oldMark, id, shortcut } = release;
  const sameTemplate = release.sameTemplate || deepEqual(stable.template, version.template);
  if (!touched || salvage || !sameTemplate || shortcut === "equal") return null;
  const renewed = posture.workload === "new" || (posture.workload === "staged" && !copies);
  return renewed ? digest([id, version.id]) : oldMark;
}

export class StateApplier {
  readonly #context: ReconcilerContext;
  readonly #informer: WorkloadInformer;
  /** What each object was last written as. */
  readonly #written = new Map<string, KubeObject | undefined>();
  /** The release's own objects that may exist, oldest first. Undefined until the cluster has been searched. */
  #own: Map<string, ObjectRef> | undefined;
  #cacheExpiresMs: number;
  #routerAccepted = false;
  #endpoints: Observed["endpoints"];
  #workloadsStale = true;

  constructor(context: ReconcilerContext, sight: WorkloadInformer) {
    this.#context = context;
    this.#informer = sight;
    this.#cacheExpiresMs = context.clock.now() + WRITE_CACHE_MS;
  }

  /** A refusal is a result. What may pass, such as an API server that does not answer, is thrown. */
  async apply(record: WorkloadRecord, release: Release): Promise<ApplyOutcome> {
    this.#invalidate(release);
    const refusals = new Map<WriteGroup, string>();
    const attempt: Attempt = async (part, work, object) => {
      try {
        return await work();
      } catch (error) {
        if (!isWriteRejected(error)) throw error;
        if (!refusals.has(part)) refusals.set(part, describeWriteError(error, record.declared, object));
        return undefined;
      }
    };
    const routing = (await attempt("routes", () => this.#routing(release))) ?? NO_ROUTING;
    const chains = this.#chains(record, release, routing);
    await attempt("cleanup", () => this.#findOwn(release));
    // No chain waits for another, and all are over before anything is thrown.
    const results = await Promise.allSettled(chains.map((chain) => this.#writeChain(release, chain, attempt)));
    for (const result of results) if (result.status === "rejected") throw result.reason;
    const steered = (): boolean => [...refusals.keys()].every((part) => part === "workload");
    const writes = chains.flatMap((chain) => chain.writes);
    if (steered()) await attempt("cleanup", () => this.#deleteUnused(release, writes));
    if (this.#workloadsStale) await this.#informer.readWorkloads();
    this.#workloadsStale = false;
    if (refusals.size === 0)
      await attempt("workload", () => this.#setRestartAnnotation(record, release), release.workload);
    const routerNotReady = steered()
      ? await attempt("routes", () => this.#checkRouterAccepted(release, routing))
      : undefined;
    const rejectedWrites = PARTS.filter((part) => refusals.has(part));
    const writeError = rejectedWrites[0] && refusals.get(rejectedWrites[0]);
    this.#endpoints = await this.#canaryEndpoints(release);
    return {
      applied: rejectedWrites.length === 0,
      writeError,
      rejectedWrites,
      routerNotReady,
      endpoints: this.#endpoints,
    };
  }

  /** Forgets all writes if they have grown old, and tells whether it did. */
  expireCache(): boolean {
    const nowMs = this.#context.clock.now();
    if (nowMs < this.#cacheExpiresMs) return false;
    this.#written.clear();
    this.#cacheExpiresMs = nowMs + WRITE_CACHE_MS;
    return true;
  }

  /** Forgets the writes that what is seen calls into doubt. */
  #invalidate({ posture, plan, workload, salvage }: Release): void {
    const { canary, workload: live } = this.#informer.observed;
    const wanted = hasCanary(plan) && !salvage ? posture.count : 0;
    const lost = wanted > 0 && (!canary || specOf(canary).replicas !== wanted);
    if (!live) this.#written.delete(keyOf(workload));
    if (lost) this.#written.delete("canary");
  }

  #routing(release: Release): Routing {
    const context = routeContext(release);
    const { split } = release.posture;
    if (context && split === "laid") return { ...buildRouting(context, ALL_STABLE), edited: [] };
    return context && typeof split === "object" ? buildRouting(context, split) : NO_ROUTING;
  }

  /** An answer other than `none` stands for as long as a pod of the canary is ready. */
  async #canaryEndpoints(release: Release): Promise<Observed["endpoints"]> {
    const { posture, ending, workload } = release;
    const routed = routeContext(release);
    const spared = typeof posture.split === "object" && !usesCanary(posture.split);
    if (!routed || !spared || ending || driverOf(workload).revisions) return undefined;
    if (!this.#informer.observed.pods.some(({ canary, ready, terminating }) => canary && ready && !terminating))
      return "none";
    if (this.#endpoints && this.#endpoints !== "none") return this.#endpoints;
    return readEndpoints(this.#context, workload.metadata.namespace, routed.canaryService);
  }

  /** Config comes before pods, and backends before routes. */
  #chains(record: WorkloadRecord, release: Release, routing: Routing): Chain[] {
    const { posture, plan, version, salvage, ending } = release;
    const mine = (objects: KubeObject[]): Write[] =>
      objects.map((object) => ({ object: withOwnerLabels(release, this.#context.instance, object), own: true }));
    const users = (objects: KubeObject[]): Write[] => objects.map((object) => ({ object, own: false }));
    const forward = posture.extras && !ending;
    const used = new Map(
      [...(forward ? version.config : []), ...record.stable.config].map((config) => [keyOf(config), config]),
    );
    const canary = hasCanary(plan) && posture.count > 0 && !salvage ? [canaryOf(record, release)] : [];
    const twins = posture.extras ? canaryServices(record, release) : [];
    const config = users([...used.values(), ...(forward ? version.companions : [])]);
    const copies = mine(posture.extras ? configCopies(record, release) : []);
    const workload = users([release.workload]);
    // On the way back, what was refused going forward is not tried again, and no refusal of config holds up the pods.
    const pods = ending
      ? [...config.map((write) => [write]), workload]
      : [[...copies, ...config, ...workload, ...mine(canary)]];
    return [
      ...pods.map((writes): Chain => ({ part: "workload", writes })),
      { part: "routes", writes: [...(ending ? [] : mine(twins)), ...mine(routing.created), ...users(release.routes)] },
      ...users(release.services).map((write): Chain => ({ part: "services", writes: [write] })),
    ];
  }

  async #findOwn({ workload, plan }: Release): Promise<void> {
    if (this.#own) return;
    const { cluster, instance, signal } = this.#context;
    const routerKinds = createdKinds(plan.traffic);
    const search = {
      instance,
      namespace: workload.metadata.namespace,
      tag: workloadTag(workload),
      routerKinds,
      signal,
    };
    this.#own = new Map((await findOwnedObjects(cluster, search)).map((object) => [keyOf(object), refOf(object)]));
  }

  async #writeChain(release: Release, { part, writes }: Chain, attempt: Attempt): Promise<void> {
    for (const write of writes) if (!(await attempt(part, () => this.#write(release, write), write.object))) return;
  }

  async #write(release: Release, write: Write): Promise<true> {
    const { object, own } = write;
    const slot = own && object.kind === release.workload.kind ? "canary" : keyOf(object);
    const wanted = own ? object : this.#context.overlay.desiredObject(object);
    if (this.#written.has(slot) && deepEqual(this.#written.get(slot), wanted)) return true;
    this.#written.delete(slot);
    this.#routerAccepted = false;
    this.#workloadsStale ||= object.kind === release.workload.kind;
    await this.#fenced(release, refOf(object), (read) => this.#put(write, read));
    this.#written.set(slot, wanted);
    return true;
  }

  /**
   * A write calls `read`, which reads the object and then checks that the record is still this process's own, and
   * writes against what it read. A process that was deposed in between has a stale record or a stale resourceVersion,
   * so its late write fails either way.
   */
  async #fenced(release: Release, ref: ObjectRef, write: (read: Read) => Promise<unknown>): Promise<void> {
    const { cluster, records, signal } = this.#context;
    const read: Read = async () => {
      const live = await cluster.get(ref, { signal });
      await records.assertUnchanged(keyOf(release.workload), signal);
      return live;
    };
    for (let tries = 1; ; tries++) {
      try {
        await write(read);
        return;
      } catch (error) {
        if (!isObjectConflict(error) || tries === MAX_CONFLICT_TRIES) throw error;
      }
    }
  }

  async #put({ object, own }: Write, read: Read): Promise<void> {
    const { cluster, overlay, writer, signal } = this.#context;
    if (!own) {
      const fence = async (): Promise<string | undefined> => (await read())?.metadata.resourceVersion;
      await writer.ensure(object, { fence, signal }).catch(async (error: unknown) => {
        // A Service that has the right pin does its part in the release. The sync reports, and retries, the rest.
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

  /** Deletes the release's own objects that its posture has no more use for, newest first. */
  async #deleteUnused(release: Release, writes: Write[]): Promise<void> {
    const { cluster, signal } = this.#context;
    const { posture, workload, services } = release;
    const wanted = new Set(writes.map(({ object }) => keyOf(object)));
    const twins = new Set(services.map(({ metadata }) => canaryName(metadata.name)));
    const spent = ({ kind, name }: ObjectRef): boolean => {
      if (!posture.extras) return true;
      if (kind === workload.kind) return posture.count === 0;
      const lasting = kind === "ConfigMap" || kind === "Secret" || (kind === "Service" && twins.has(name));
      return !lasting && posture.split !== "lifted";
    };
    for (const [key, ref] of [...(this.#own ?? [])].reverse()) {
      if (wanted.has(key) || !spent(ref)) continue;
      this.#workloadsStale ||= ref.kind === workload.kind;
      await this.#fenced(release, ref, async (read) => {
        const live = await read();
        if (live) await cluster.delete(ref, { uid: live.metadata.uid, signal });
      });
      this.#own?.delete(key);
      this.#written.delete(key);
    }
  }

  /** When only config changed, the template must change too, or no pod would restart. */
  async #setRestartAnnotation(record: WorkloadRecord, release: Release): Promise<void> {
    const mark = restartAnnotationFor(record, release);
    const { workload } = this.#informer.observed;
    if (mark === null || !workload || templateOf(workload).metadata?.annotations?.[RESTART_ANNOTATION] === mark) return;
    const { cluster, signal } = this.#context;
    const spec = { template: { metadata: { annotations: { [RESTART_ANNOTATION]: mark ?? null } } } };
    const ref = refOf(workload);
    this.#workloadsStale = true;
    await this.#fenced(release, ref, async (read) =>
      cluster.patch(
        ref,
        { metadata: { resourceVersion: (await read())?.metadata.resourceVersion }, spec },
        { fieldManager: RESTART_FIELD_MANAGER, signal },
      ),
    );
    await this.#informer.readWorkloads();
    this.#workloadsStale = false;
  }

  async #checkRouterAccepted(
    { plan, posture, routes }: Release,
    { edited, created }: Routing,
  ): Promise<string | undefined> {
    if (this.#routerAccepted || !posture.split || !reportsAcceptance(plan.traffic)) return undefined;
    const { cluster, signal } = this.#context;
    const objects = posture.split === "lifted" ? routes : [...edited, ...created];
    const live = await Promise.all(objects.map((object) => cluster.get(refOf(object), { signal })));
    const unaccepted = whyNotAccepted(
      plan.traffic,
      live.filter((object) => object !== undefined),
    );
    this.#routerAccepted = unaccepted === undefined;
    return unaccepted;
  }
}
