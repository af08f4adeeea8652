import { describeRef, INSTANCE_LABEL, type KubeObject, type ObjectRef } from "../../base/object.ts";
import { changedKeys } from "../../base/overlay-map.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { describeError } from "../../base/problem.ts";
import type { Source } from "../../source/port.ts";
import type { SyncDeps } from "../context.ts";
import { valueAt } from "../field-paths.ts";
import type { InventoryEntry, PruneState } from "../inventory/entry.ts";
import { refFrom } from "../inventory/inventory.ts";
import { applySteps } from "../order.ts";
import type { SyncNote, SyncReport } from "../report.ts";
import { ConfigUsers } from "./config-users.ts";
import { generatorOf, isSkippedIn, pruneHoldFor, pruneStatesOf } from "./guard.ts";

export interface PruneResult extends Pick<SyncReport, "pruned" | "held" | "deferred"> {
  /** True if a request failed, so that pruning should be retried even if nothing changes. */
  failed: boolean;
}

export interface PruneRequest {
  source: Source;
  /** Returns a reason if the object's replacement may not be in place yet. */
  blockedReason(ref: ObjectRef): string | undefined;
  /** Returns false once a newer commit is active. */
  isCurrent(): boolean;
  signal: AbortSignal;
}

interface PruneCandidate {
  key: string;
  ref: ObjectRef;
  pruneState: PruneState;
  uid?: string;
}

/** `forgotten` means that the object leaves the inventory without being deleted. */
type PruneOutcome = { action: "pruned" | "forgotten" } | ({ action: "held" | "deferred" } & Omit<SyncNote, "object">);

const IN_USE = "pods still use it";

/** Deletes the objects that are in the inventory and no longer in git, unless there is any doubt that this is safe. */
export class Pruner {
  readonly #deps: SyncDeps;
  readonly #configUsers: ConfigUsers;
  #candidates: PruneCandidate[] = [];
  /** The last source that left nothing to prune. While it is only edited, the inventory need not be scanned again. */
  #lastClean: { objects: Source["objects"]; additions: number } | undefined;
  #declaredUids = new Set<string | undefined>();

  /** `onConfigUnused` is called when a ConfigMap or Secret that waits to be pruned may have lost its last user. */
  constructor(deps: SyncDeps, onConfigUnused: () => void) {
    this.#deps = deps;
    this.#configUsers = new ConfigUsers(deps.store.cluster, onConfigUnused);
  }

  /** Records in the inventory which objects were removed from git. It makes no request. */
  findCandidates(source: Source, confirmed: readonly string[]): void {
    const { inventory } = this.#deps;
    const lastClean = this.#lastClean;
    if (lastClean?.additions === inventory.additions && changedKeys(lastClean.objects, source.objects)) {
      lastClean.objects = source.objects;
      return;
    }
    const pruneStates = pruneStatesOf(inventory.entries, source, confirmed);
    this.#lastClean = pruneStates.size === 0 ? { objects: source.objects, additions: inventory.additions } : undefined;
    const isPruning = source.settings.prune.enabled;
    inventory.entries.forEach((entry, key) => {
      // No state is stored while pruning is off, so that the mass-deletion guard sees all removals once it is turned
      // on.
      const pruneState = isPruning ? pruneStates.get(key) : undefined;
      if (entry.pruneState !== pruneState) inventory.set(key, { ...entry, pruneState });
    });
    this.#candidates = [...pruneStates].map(([key, pruneState]) => {
      const entry = inventory.entries.get(key) as InventoryEntry;
      return { key, ref: refFrom(key, entry), pruneState, uid: entry.uid };
    });
  }

  async prune(request: PruneRequest): Promise<PruneResult> {
    const result: PruneResult = { pruned: [], held: [], deferred: [], failed: false };
    const watched = new Set<string>();
    const declared = this.#candidates.length > 0 ? [...request.source.objects.keys()] : [];
    this.#declaredUids = new Set(declared.map((key) => this.#deps.inventory.entries.get(key)?.uid));
    const pruneAndRecord = async (candidate: PruneCandidate): Promise<void> => {
      const object = describeRef(candidate.ref);
      const { action, ...why } = await this.#deps.locks
        .run(candidate.key, () => this.#pruneOne(candidate, request))
        .catch((error): PruneOutcome => {
          request.signal.throwIfAborted();
          result.failed = true;
          return { action: "deferred", reason: `it could not be deleted: ${describeError(error)}` };
        });
      if (action === "pruned") result.pruned.push(object);
      if (action === "pruned" || action === "forgotten") this.#deps.inventory.remove(candidate.key);
      else result[action].push({ object, reason: "", ...why });
      if ("reason" in why && why.reason === IN_USE) watched.add(candidate.ref.namespace ?? "");
    };
    const steps = applySteps(this.#candidates, ({ ref }) => ({ ...ref, metadata: { name: ref.name } }));
    for (const { items } of steps.reverse()) await mapConcurrently(items, pruneAndRecord);
    this.#configUsers.watchOnly(watched);
    return result;
  }

  close(): void {
    this.#configUsers.close();
  }

  async #pruneOne(candidate: PruneCandidate, request: PruneRequest): Promise<PruneOutcome> {
    const { key, ref } = candidate;
    const { store, live, kinds, namespaces } = this.#deps;
    const { signal } = request;
    if (ref.namespace && namespaces?.includes(ref.namespace) === false) return { action: "forgotten" };
    if (!(await kinds.isServed(ref, signal))) return { action: "forgotten" };
    await live.ensureWatching(ref);
    const keepByCache = live.get(key) && (await this.#reasonToKeep(candidate, request));
    if (keepByCache) return keepByCache;

    const object = await live.observeReply(key, store.cluster.get(ref, { signal }));
    const summary = live.get(key);
    // Someone else's copy under the same name carries the instance's label too, but Belay has never applied it.
    if (!object || !summary || (summary.uid !== candidate.uid && summary.ownedFieldsHash === undefined))
      return { action: "forgotten" };
    const keep = (await this.#reasonToKeep(candidate, request)) ?? this.#reasonToKeepContainer(object, request.source);
    if (keep) return keep;
    const { uid, resourceVersion } = object.metadata;
    if (this.#pruneOptIn(key, request.source) === "false") {
      const metadata = { resourceVersion, labels: { [INSTANCE_LABEL]: null } };
      await store.cluster.patch(ref, { metadata }, { signal });
      return { action: "forgotten" };
    }
    await store.cluster.delete(ref, { uid, signal });
    live.drop(key);
    return { action: "pruned" };
  }

  #pruneOptIn(key: string, source: Source): string | undefined {
    return isSkippedIn(source, key) ? "false" : this.#deps.live.get(key)?.prune;
  }

  async #reasonToKeep(
    { key, ref, pruneState }: PruneCandidate,
    request: PruneRequest,
  ): Promise<PruneOutcome | undefined> {
    const { live, overlay } = this.#deps;
    const summary = live.get(key);
    // One object can be served in two API groups, so it may still be declared under another key.
    if (summary?.uid && this.#declaredUids.has(summary.uid)) return { action: "forgotten" };
    const hold = pruneHoldFor(ref, pruneState, this.#pruneOptIn(key, request.source), request.source);
    if (hold) return { action: "held", ...hold };
    const inUse = generatorOf(key) !== undefined && (await this.#configUsers.inUse(key, ref.namespace ?? ""));
    const reason =
      (request.isCurrent() ? undefined : "a newer commit has arrived") ??
      (overlay.mustKeep(key) ? "a release still needs it" : undefined) ??
      request.blockedReason(ref) ??
      (inUse ? IN_USE : undefined);
    return reason === undefined ? undefined : { action: "deferred", reason };
  }

  /** Deleting a Namespace or a CRD deletes everything in it, which would bypass every other guard. */
  #reasonToKeepContainer(object: KubeObject, source: Source): PruneOutcome | undefined {
    const { inventory, store } = this.#deps;
    const { name } = object.metadata;
    let contains: (key: string) => boolean;
    if (object.apiVersion === "v1" && object.kind === "Namespace") {
      if (name === store.namespace) return { action: "held", reason: "Belay keeps its records in it" };
      contains = (key) => key.split("/")[2] === name;
    } else if (object.kind === "CustomResourceDefinition") {
      const prefix = `${valueAt(object, "spec", "group")}/${valueAt(object, "spec", "names", "kind")}/`;
      contains = (key) => key.startsWith(prefix);
    } else return undefined;
    const inside = [...source.objects.keys(), ...inventory.entries.keys()].find(contains);
    if (inside === undefined) return undefined;
    return { action: "deferred", reason: `${describeRef(refFrom(inside, object))} would be deleted with it` };
  }
}
