import { backoffMs, sleep } from "../../../base/clock.ts";
import { canonicalJson } from "../../../base/digest.ts";
import { describeRef, type KubeObject, keyOf, type ObjectRef, refKey, refOf } from "../../../base/object.ts";
import { describeError } from "../../../base/problem.ts";
import { ClusterError, type ListQuery, type WatchHandler } from "../../../cluster/port.ts";
import { hookJobsQuery, RELEASE_LABEL, releaseTag } from "../../../hooks/jobs.ts";
import { createdKinds } from "../../../traffic/routing.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import { WORKLOAD_LABEL, workloadTag } from "../../objects/canary-objects.ts";
import { activeRelease } from "../../objects/overlay.ts";
import type { ReconcilerContext } from "../context.ts";
import { findMidReleaseWorkload, ownedObjectQueries } from "./owned-objects.ts";

/** A policy's default drain: these objects' own policy is no longer known. */
const DRAIN_MS = 10_000;

interface OwnedObject {
  ref: ObjectRef;
  uid?: string;
  /** Its workload's `workloadTag`, or for a hook's Job its release's `releaseTag`. */
  tag?: string;
  /** At the last look: its workload was still in mid-release, or had let go of it. */
  found?: "needed" | "free";
}

/**
 * Deletes what releases made and no release will remove. Either their record was lost and their workload has since
 * left git or its policy, or a deposed leader made them late: a creation has no resourceVersion to fail on.
 */
export class OrphanCollector {
  readonly #context: ReconcilerContext;
  readonly #records: ReadonlyMap<string, WorkloadRecord>;
  readonly #namespaces: (string | undefined)[];
  readonly #owned = new Map<string, OwnedObject>();
  readonly #tags = new WeakMap<WorkloadRecord, string[]>();
  readonly #watchedQueries = new Set<string>();
  #listing = 0;
  #sweeping = false;

  constructor(
    context: ReconcilerContext,
    records: ReadonlyMap<string, WorkloadRecord>,
    namespaces: string[] | undefined,
  ) {
    this.#context = context;
    this.#records = records;
    this.#namespaces = namespaces ?? [undefined];
  }

  get busy(): boolean {
    return this.#listing > 0 || this.#orphans().some(({ found }) => found !== "needed");
  }

  /**
   * Watches whatever the policies in force can make. To be called after a sync, which has put the user's Services
   * and routes back.
   */
  async watch(): Promise<void> {
    const { cluster, instance, signal } = this.#context;
    const policies = [...this.#records.values()].map(({ declared }) => declared.policy);
    const routerKinds = policies.flatMap(({ traffic }) => createdKinds(traffic));
    const runsJobs = policies.some(({ hooks }) => hooks.some(({ job }) => job));
    const queries = this.#namespaces.flatMap((namespace) => [
      ...ownedObjectQueries({ instance, namespace, routerKinds }),
      ...(runsJobs ? [hookJobsQuery(instance, namespace)] : []),
    ]);
    const watcher: WatchHandler = {
      changed: (object) => this.#track(object),
      deleted: (ref) => this.#owned.delete(refKey(ref)),
    };
    const watch = async (query: ListQuery): Promise<void> => {
      this.#watchedQueries.add(canonicalJson(query));
      this.#listing++;
      await this.#retry(() => cluster.watch(query, watcher, signal));
      this.#listing--;
    };
    await Promise.all(queries.filter((query) => !this.#watchedQueries.has(canonicalJson(query))).map(watch));
    this.collect();
  }

  /** Something may have lost its use. */
  collect(): void {
    const orphans = this.#sweeping ? [] : this.#orphans();
    if (orphans.length > 0) void this.#sweep(orphans);
  }

  #track(object: KubeObject): void {
    const { uid, labels } = object.metadata;
    if (this.#owned.get(keyOf(object))?.uid === uid) return;
    const made = { ref: refOf(object), uid, tag: labels?.[WORKLOAD_LABEL] ?? labels?.[RELEASE_LABEL] };
    this.#owned.set(keyOf(object), made);
    // What has only just been made has no requests to drain, and goes before its pods can get any.
    if (this.#listing === 0) void this.#remove(made);
  }

  #orphans(): OwnedObject[] {
    if (this.#owned.size === 0) return [];
    const tags = new Set<string | undefined>([...this.#records.values()].flatMap((record) => this.#tagsOf(record)));
    return [...this.#owned.values()].filter(({ tag }) => !tags.has(tag));
  }

  #isOrphan(made: OwnedObject): boolean {
    if (this.#owned.get(refKey(made.ref)) !== made) return false;
    for (const record of this.#records.values()) if (made.tag && this.#tagsOf(record).includes(made.tag)) return false;
    return true;
  }

  /** The tags that a record has a use for. Remembered, since all are needed for each object that any release makes. */
  #tagsOf(record: WorkloadRecord): string[] {
    const known = this.#tags.get(record);
    if (known) return known;
    const { workload } = record.declared;
    const named = { kind: workload.kind, name: workload.metadata.name };
    const releases = [record.release?.id, record.farewell?.release].filter((id) => id !== undefined);
    const tags = [
      ...(activeRelease(record) ? [workloadTag(workload)] : []),
      ...releases.map((id) => releaseTag(named, id)),
    ];
    this.#tags.set(record, tags);
    return tags;
  }

  /** A release's own deletions may not have been heard of yet, so the first look often finds what has gone. */
  async #sweep(orphans: OwnedObject[]): Promise<void> {
    const { clock, signal } = this.#context;
    this.#sweeping = true;
    await this.#retry(() => sleep(clock, DRAIN_MS, signal));
    for (const orphan of orphans.reverse()) {
      if (!this.#isOrphan(orphan)) orphan.found = undefined;
      else if (orphan.found === "free" || orphan.ref.kind === "Job") await this.#remove(orphan);
      else await this.#checkStillNeeded(orphan);
    }
    this.#sweeping = false;
    if (!signal.aborted) this.collect();
  }

  /** A workload that no sync has put back may still have its requests routed to the canary, or mount its config. */
  async #checkStillNeeded(made: OwnedObject): Promise<void> {
    const { cluster, log, signal } = this.#context;
    let wreck: KubeObject | undefined;
    await this.#retry(async () => {
      wreck = await findMidReleaseWorkload(cluster, { namespace: made.ref.namespace, tag: made.tag, signal });
    });
    if (wreck && made.found !== "needed") {
      const [object, workload] = [made.ref, refOf(wreck)].map(describeRef);
      log.warn(
        { object },
        `kept, since ${workload} is in mid-release with no record. Put it back in git, or delete it.`,
      );
    }
    made.found = wreck ? "needed" : "free";
  }

  /** Leaves it alone if a release has a use for it. */
  async #remove(made: OwnedObject): Promise<void> {
    const { cluster, log, signal } = this.#context;
    if (!this.#isOrphan(made)) return;
    await this.#retry(async () => {
      if (!this.#isOrphan(made)) return;
      await cluster.delete(made.ref, { uid: made.uid, signal });
      log.info({ object: describeRef(made.ref) }, "deleted what a release left behind");
    });
    if (this.#isOrphan(made)) this.#owned.delete(refKey(made.ref));
  }

  /** Tries until the work is done or refused. A router's kind that is not served has no objects. */
  async #retry(work: () => Promise<void>): Promise<void> {
    const { clock, log, signal } = this.#context;
    for (let tries = 0; !signal.aborted; tries++) {
      try {
        return await work();
      } catch (error) {
        const absent = error instanceof ClusterError && (error.status === 404 || error.status === 409);
        if (!signal.aborted && !absent) log.warn(`cannot clear leftover canaries: ${describeError(error)}`);
        if (!(error instanceof ClusterError && error.transient)) return;
        await sleep(clock, backoffMs(tries, 1000, 30_000), signal).catch(() => undefined);
      }
    }
  }
}
