import { describeRef, groupOf, INSTANCE_LABEL, type KubeObject, type ObjectRef } from "../../base/object.ts";
import { changedKeys } from "../../base/overlay-map.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { describeError } from "../../base/problem.ts";
import { ClusterError } from "../../cluster/port.ts";
import type { Source } from "../../source/port.ts";
import type { SyncDeps } from "../context.ts";
import { valueAt } from "../field-paths.ts";
import type { Hold } from "../hold.ts";
import type { InventoryEntry, PruneState } from "../inventory/entry.ts";
import { refFrom } from "../inventory/inventory.ts";
import { applySteps } from "../order.ts";
import type { SyncNote, SyncReport } from "../report.ts";
import { ConfigUsers } from "./config-users.ts";
import type { Drains } from "./drains.ts";
import { findRemovals, isKeptIn, PRUNE_TRAILER, pruneHoldFor } from "./guard.ts";
import { LongWaits } from "./long-waits.ts";
import { inServedVersion } from "./served-version.ts";
import { NewObjects } from "./successors.ts";
import { NEEDED_BY_RELEASE, UsageCheck } from "./usage.ts";

export interface PruneResult extends Pick<SyncReport, "pruned" | "held" | "deferred"> {
  /** True if a request failed, so that pruning should be retried even if nothing changes. */
  failed: boolean;
}

export interface PruneRequest {
  source: Source;
  /** Says why the object must stay, if its replacement may not be in place yet or its unit must not change. */
  holdOn(key: string, ref: ObjectRef): Pick<Hold, "by" | "reason" | "remedy"> | undefined;
  /** Returns false once a newer commit is active. */
  isCurrent(): boolean;
  signal: AbortSignal;
}

interface PrunePass extends PruneRequest {
  usage: UsageCheck;
}

interface PruneCandidate {
  key: string;
  ref: ObjectRef;
  pruneState: PruneState;
  uid?: string;
  successors?: string[];
}

interface NotPruned extends Omit<SyncNote, "object"> {
  action: "held" | "deferred";
  /** A deferred deletion is reported as held after this long, since it then probably needs a person. */
  limitMs?: number;
}

/** `forgotten` means that the object leaves the inventory without being deleted. */
type PruneOutcome = { action: "pruned" } | { action: "forgotten" } | NotPruned;

/** A Deployment's default progress deadline. */
const WAIT_LIMIT_MS = 600_000;
const FAILURE_LIMIT_MS = 60_000;

/** A wait for a release has no limit, because the workload's own status explains it. */
function deferred(reason: string, remedy?: string): NotPruned {
  return { action: "deferred", reason, remedy, limitMs: reason === NEEDED_BY_RELEASE ? undefined : WAIT_LIMIT_MS };
}

function inUse(ref: ObjectRef, reason: string | undefined): NotPruned | undefined {
  if (reason === undefined) return undefined;
  return deferred(
    reason,
    `To delete it anyway, push a commit with the trailer "${PRUNE_TRAILER}: ${describeRef(ref)}".`,
  );
}

function failedDeletion(error: unknown): NotPruned {
  const reason = `it could not be deleted: ${describeError(error)}`;
  const isDenied = error instanceof ClusterError && [400, 403, 422].includes(error.status);
  if (!isDenied) return { action: "deferred", reason, limitMs: FAILURE_LIMIT_MS };
  return { action: "held", reason, remedy: "Allow the request, or restore the manifest. Belay keeps trying." };
}

function definedKind(crd: KubeObject): string {
  return `${valueAt(crd, "spec", "group")}/${valueAt(crd, "spec", "names", "kind")}`;
}

/** The objects of a CRD stay in storage while it serves no version, and come back when it serves one again. */
function unservedOutcome(ref: ObjectRef, { objects }: Source): PruneOutcome {
  const kind = `${groupOf(ref.apiVersion)}/${ref.kind}`;
  for (const { object } of objects.values()) {
    if (object.kind !== "CustomResourceDefinition" || definedKind(object) !== kind) continue;
    return { action: "held", reason: `no version of ${ref.kind} is served`, remedy: "Serve one in its CRD." };
  }
  return { action: "forgotten" };
}

/** Deletes the objects that are in the inventory and no longer in git, unless there is any doubt that this is safe. */
export class Pruner {
  readonly #deps: SyncDeps;
  readonly #configUsers: ConfigUsers;
  readonly #longWaits: LongWaits;
  readonly #drains: Drains;
  #candidates: PruneCandidate[] = [];
  #heldByUnreadableUnits: SyncNote[] = [];
  /** The last source that left nothing to prune. While it is only edited, the inventory need not be scanned again. */
  #lastClean: { objects: Source["objects"]; additions: number } | undefined;
  #declaredUids = new Set<string | undefined>();
  #waitsForSuccessor = false;

  /** `passSoon` is called when a deletion may have lost its last user, or has been deferred for too long. */
  constructor(deps: SyncDeps, drains: Drains, passSoon: () => void) {
    this.#deps = deps;
    this.#drains = drains;
    this.#configUsers = new ConfigUsers(deps.store.cluster, passSoon);
    this.#longWaits = new LongWaits(deps.clock, passSoon);
  }

  /** Whether a change in some object's health may let a deletion go ahead. */
  get waitsForSuccessor(): boolean {
    return this.#waitsForSuccessor;
  }

  /** Records in the inventory which objects were removed from git. It makes no request. */
  findCandidates(source: Source, confirmed: readonly string[]): void {
    const { inventory } = this.#deps;
    const lastClean = this.#lastClean;
    if (
      !source.units &&
      lastClean?.additions === inventory.additions &&
      changedKeys(lastClean.objects, source.objects)
    ) {
      lastClean.objects = source.objects;
      return;
    }
    const { pruneStates, unknown, held } = findRemovals(inventory.entries, source, confirmed);
    this.#heldByUnreadableUnits = held;
    this.#lastClean =
      pruneStates.size === 0 && !source.units ? { objects: source.objects, additions: inventory.additions } : undefined;
    const isPruning = source.settings.prune.enabled;
    const added = pruneStates.size > 0 ? new NewObjects(source, inventory.entries) : undefined;
    const isHeld = (key: string | undefined): boolean => pruneStates.get(key ?? "") === "held";
    const newlyHeld = [...pruneStates.keys()].find((key) => isHeld(key) && !inventory.entries.get(key)?.pruneState);
    inventory.entries.forEach((entry, key) => {
      if (unknown.has(key)) return;
      // No state is stored while pruning is off, so that the mass-deletion guard sees all removals once it is turned
      // on.
      const pruneState = isPruning ? pruneStates.get(key) : undefined;
      // A commit that the guard doubts must not end an earlier deletion's wait by removing what that waits for.
      const wasDeferred = pruneState === "allowed" && entry.pruneState === "allowed";
      const heldWith = wasDeferred ? [entry.heldWith, newlyHeld].find(isHeld) : undefined;
      const successors = heldWith ? entry.successors : pruneState && added?.successorsOf(key, entry);
      if (entry.pruneState !== pruneState || entry.successors !== successors || entry.heldWith !== heldWith)
        inventory.set(key, { ...entry, pruneState, successors, heldWith });
    });
    this.#candidates = [...pruneStates].map(([key, pruneState]) => {
      const entry = inventory.entries.get(key) as InventoryEntry;
      const { uid, successors, heldWith } = entry;
      return { key, ref: refFrom(key, entry), pruneState: heldWith ? "held" : pruneState, uid, successors };
    });
  }

  async prune(request: PruneRequest): Promise<PruneResult> {
    const { source, signal } = request;
    const result: PruneResult = { pruned: [], held: [...this.#heldByUnreadableUnits], deferred: [], failed: false };
    const declared = this.#candidates.length > 0 ? [...source.objects.keys()] : [];
    this.#declaredUids = new Set(declared.map((key) => this.#deps.inventory.entries.get(key)?.uid));
    this.#waitsForSuccessor = false;
    this.#configUsers.beginPass();
    const pass = { ...request, usage: new UsageCheck(this.#deps, source, this.#configUsers, signal) };
    const pruneAndRecord = async (candidate: PruneCandidate): Promise<void> => {
      const object = describeRef(candidate.ref);
      const outcome = await this.#deps.locks
        .run(candidate.key, () => this.#pruneOne(candidate, pass))
        .catch((error): PruneOutcome => {
          signal.throwIfAborted();
          result.failed = true;
          return failedDeletion(error);
        });
      if (outcome.action === "pruned") result.pruned.push(object);
      if (outcome.action === "pruned" || outcome.action === "forgotten") {
        this.#deps.inventory.remove(candidate.key);
        return;
      }
      const { action, reason, remedy, limitMs } = outcome;
      const isHeld = action === "held" || (limitMs !== undefined && this.#longWaits.isOverdue(candidate.key, limitMs));
      if (isHeld) result.held.push({ object, reason, ...(remedy && { remedy }) });
      else result.deferred.push({ object, reason });
    };
    const steps = applySteps(this.#candidates, ({ ref }) => ({ ...ref, metadata: { name: ref.name } }));
    for (const { items } of steps.reverse()) await mapConcurrently(items, pruneAndRecord);
    this.#configUsers.endPass();
    signal.throwIfAborted();
    this.#longWaits.endPass();
    if (request.isCurrent()) this.#drains.endPass();
    return result;
  }

  close(): void {
    this.#configUsers.close();
    this.#longWaits.close();
    this.#drains.close();
  }

  async #pruneOne(candidate: PruneCandidate, pass: PrunePass): Promise<PruneOutcome> {
    const { key, ref } = candidate;
    const { store, live, kinds, slowKinds, namespaces } = this.#deps;
    const { source, signal } = pass;
    if (ref.namespace && namespaces?.includes(ref.namespace) === false) return { action: "forgotten" };
    if (!(await kinds.isServed(ref, signal))) return this.#pruneMissing(candidate, pass);
    const watchError = await live.ensureWatching(ref).catch((error: unknown) => {
      if (error instanceof ClusterError && error.reason === "UnknownKind") return error;
      throw error;
    });
    if (watchError) return this.#pruneMissing(candidate, pass);
    const keepByCache = live.get(key) && (await this.#reasonToKeep(candidate, pass));
    if (keepByCache) return keepByCache;

    const object = await live.observeReply(
      key,
      slowKinds.limit(ref, () => store.cluster.get(ref, { signal })),
    );
    if (!object) return this.#pruneMissing(candidate, pass);
    const summary = live.get(key);
    // Someone else's copy under the same name carries the instance's label too, but Belay has never applied it.
    if (!summary || (summary.uid !== candidate.uid && summary.ownedFieldsHash === undefined))
      return { action: "forgotten" };
    // `#reasonToKeep` decides last, because a commit or a release may have come during the other checks' requests.
    const inUseNow = await this.#reasonToKeepInUse(candidate, object, pass);
    const keep = (await this.#reasonToKeep(candidate, pass)) ?? this.#reasonToKeepContainer(object, source) ?? inUseNow;
    if (keep) return keep;
    const { uid, resourceVersion } = object.metadata;
    if (this.#pruneOptIn(key, source) === "false") {
      const metadata = { resourceVersion, labels: { [INSTANCE_LABEL]: null } };
      await slowKinds.limit(ref, () => store.cluster.patch(ref, { metadata }, { signal }));
      return { action: "forgotten" };
    }
    await slowKinds.limit(ref, () => store.cluster.delete(ref, { uid, signal }));
    live.drop(key);
    return { action: "pruned" };
  }

  /** The object was not found in the API version in which it was applied. It may still exist in another. */
  async #pruneMissing(candidate: PruneCandidate, pass: PrunePass): Promise<PruneOutcome> {
    const { inventory, store, slowKinds } = this.#deps;
    const served = await slowKinds.limit(candidate.ref, () =>
      inServedVersion(store.cluster, candidate.ref, pass.signal),
    );
    if (!served) return unservedOutcome(candidate.ref, pass.source);
    const { apiVersion } = served;
    if (apiVersion === candidate.ref.apiVersion) return { action: "forgotten" };
    inventory.set(candidate.key, { ...inventory.entries.get(candidate.key), apiVersion });
    return this.#pruneOne({ ...candidate, ref: served }, pass);
  }

  #pruneOptIn(key: string, source: Source): string | undefined {
    return isKeptIn(source, key, this.#deps.inventory.entries.get(key)) ? "false" : this.#deps.live.get(key)?.prune;
  }

  /** Use does not matter for an object that will not be deleted, or whose deletion a person has confirmed by name. */
  #mustBeUnused({ key, pruneState }: PruneCandidate, source: Source): boolean {
    return pruneState !== "confirmedByName" && this.#pruneOptIn(key, source) !== "false";
  }

  /** The checks that need no request, once the object's kind and its namespace's pods are watched. */
  async #reasonToKeep(candidate: PruneCandidate, pass: PrunePass): Promise<PruneOutcome | undefined> {
    const { key, ref, pruneState } = candidate;
    const { live, overlay } = this.#deps;
    const summary = live.get(key);
    // One object can be served in two API groups, so it may still be declared under another key.
    if (summary?.uid && this.#declaredUids.has(summary.uid)) return { action: "forgotten" };
    const hold = pruneHoldFor(ref, pruneState, this.#pruneOptIn(key, pass.source), pass.source);
    if (hold) return { action: "held", ...hold };
    const wait = pass.holdOn(key, ref);
    if (wait?.by === "person")
      return {
        action: "held",
        reason: `${this.#deps.inventory.entries.get(key)?.unit} declared it, and ${wait.reason}`,
        remedy: wait.remedy,
      };
    const use = this.#mustBeUnused(candidate, pass.source) ? await pass.usage.directUse(key) : undefined;
    const reason =
      (pass.isCurrent() ? undefined : "a newer commit has arrived") ??
      (overlay.mustKeep(key) ? NEEDED_BY_RELEASE : undefined) ??
      pass.holdOn(key, ref)?.reason;
    return reason === undefined ? inUse(ref, use) : deferred(reason);
  }

  async #reasonToKeepInUse(
    candidate: PruneCandidate,
    object: KubeObject,
    pass: PrunePass,
  ): Promise<NotPruned | undefined> {
    if (!this.#mustBeUnused(candidate, pass.source)) return undefined;
    const successor = pass.usage.unreadySuccessor(object, candidate.successors);
    this.#waitsForSuccessor ||= successor !== undefined;
    const reason = successor ?? (await pass.usage.indirectUse(object));
    if (reason) return inUse(candidate.ref, reason);
    const draining = await pass.usage.undrained(object, candidate.successors ?? [], this.#drains, pass.signal);
    // A pin must go as soon as the successor stops being healthy.
    this.#waitsForSuccessor ||= draining !== undefined;
    return inUse(candidate.ref, draining);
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
      const prefix = `${definedKind(object)}/`;
      contains = (key) => key.startsWith(prefix);
    } else return undefined;
    const inside = [...source.objects.keys(), ...inventory.entries.keys()].find(contains);
    if (inside === undefined) return undefined;
    return deferred(`${describeRef(refFrom(inside, object))} would be deleted with it`);
  }
}
