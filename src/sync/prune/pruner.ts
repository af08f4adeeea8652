import { describeRef, INSTANCE_LABEL, type KubeObject, type ObjectRef } from "../../base/object.ts";
import { changedKeys } from "../../base/overlay-map.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { describeError } from "../../base/problem.ts";
import type { Source } from "../../source/port.ts";
import type { SyncDeps } from "../apply/applier.ts";
import { valueAt } from "../field-paths.ts";
import { type InventoryEntry, refFrom } from "../inventory/inventory.ts";
import { applySteps } from "../order.ts";
import type { SyncNote, SyncReport } from "../report.ts";
import { ConfigUsers } from "./config-users.ts";
import { generatorOf, type PruneState, pruneHoldFor, pruneStatesOf } from "./guard.ts";

export interface PruneResult extends Pick<SyncReport, "pruned" | "held" | "lingering"> {
  /** A request failed, so it is worth trying again though nothing has changed. */
  failed: boolean;
}

export interface PruneRequest {
  source: Source;
  /** Why what replaces this object may not be in place yet. */
  blockedReason(ref: ObjectRef): string | undefined;
  /** False once a newer commit is in force. */
  isCurrent(): boolean;
  signal: AbortSignal;
}

interface PruneCandidate {
  key: string;
  ref: ObjectRef;
  fate: PruneState;
  uid?: string;
}

type PruneOutcome = { is: "pruned" | "forgotten" } | ({ is: "held" | "lingering" } & Omit<SyncNote, "object">);

const IN_USE = "pods still use it";

/** Deletes what the inventory lists and git no longer declares, unless there is any doubt. */
export class Pruner {
  readonly #known: SyncDeps;
  readonly #users: ConfigUsers;
  #leaving: PruneCandidate[] = [];
  /** The last source of which the inventory listed no more than it declares. */
  #covering: { objects: Source["objects"]; arrivals: number } | undefined;
  #declaredUids = new Set<string | undefined>();

  /** `freed` is called when config that lingers may have lost its last user. */
  constructor(known: SyncDeps, freed: () => void) {
    this.#known = known;
    this.#users = new ConfigUsers(known.home.cluster, freed);
  }

  /** Notes in the inventory what has left git. It makes no request. */
  findCandidates(source: Source, confirmed: readonly string[]): void {
    const { inventory } = this.#known;
    const covering = this.#covering;
    if (covering?.arrivals === inventory.additions && changedKeys(covering.objects, source.objects)) {
      covering.objects = source.objects;
      return;
    }
    const fates = pruneStatesOf(inventory.entries, source, confirmed);
    this.#covering = fates.size === 0 ? { objects: source.objects, arrivals: inventory.additions } : undefined;
    const isPruning = source.settings.prune.enabled;
    inventory.entries.forEach((entry, key) => {
      // What left while pruning was off must pass the guard, all together, when it is turned on.
      const fate = isPruning ? fates.get(key) : undefined;
      if (entry.fate !== fate) inventory.set(key, { ...entry, fate });
    });
    this.#leaving = [...fates].map(([key, fate]) => {
      const entry = inventory.entries.get(key) as InventoryEntry;
      return { key, ref: refFrom(key, entry), fate, uid: entry.uid };
    });
  }

  async prune(request: PruneRequest): Promise<PruneResult> {
    const result: PruneResult = { pruned: [], held: [], lingering: [], failed: false };
    const watched = new Set<string>();
    const declared = this.#leaving.length > 0 ? [...request.source.objects.keys()] : [];
    this.#declaredUids = new Set(declared.map((key) => this.#known.inventory.entries.get(key)?.uid));
    const settle = async (leaving: PruneCandidate): Promise<void> => {
      const object = describeRef(leaving.ref);
      const { is, ...why } = await this.#known.locks
        .run(leaving.key, () => this.#settle(leaving, request))
        .catch((error): PruneOutcome => {
          request.signal.throwIfAborted();
          result.failed = true;
          return { is: "lingering", reason: `it could not be deleted: ${describeError(error)}` };
        });
      if (is === "pruned") result.pruned.push(object);
      if (is === "pruned" || is === "forgotten") this.#known.inventory.remove(leaving.key);
      else result[is].push({ object, reason: "", ...why });
      if ("reason" in why && why.reason === IN_USE) watched.add(leaving.ref.namespace ?? "");
    };
    const steps = applySteps(this.#leaving, ({ ref }) => ({ ...ref, metadata: { name: ref.name } }));
    for (const { items } of steps.reverse()) await mapConcurrently(items, settle);
    this.#users.watchOnly(watched);
    return result;
  }

  close(): void {
    this.#users.close();
  }

  async #settle(leaving: PruneCandidate, request: PruneRequest): Promise<PruneOutcome> {
    const { key, ref } = leaving;
    const { home, live, kinds, namespaces } = this.#known;
    const { signal } = request;
    if (ref.namespace && namespaces?.includes(ref.namespace) === false) return { is: "forgotten" };
    if (!(await kinds.isServed(ref, signal))) return { is: "forgotten" };
    await live.ensureWatching(ref);
    const early = live.get(key) && (await this.#doubt(leaving, request));
    if (early) return early;

    const object = await live.observeReply(key, home.cluster.get(ref, { signal }));
    const seen = live.get(key);
    // A copy that somebody made under the same name has the label too, but Belay has never applied it.
    if (!object || !seen || (seen.uid !== leaving.uid && seen.ownedFieldsHash === undefined))
      return { is: "forgotten" };
    const doubt = (await this.#doubt(leaving, request)) ?? this.#contents(object, request.source);
    if (doubt) return doubt;
    const { uid, resourceVersion } = object.metadata;
    if (seen.prune === "false") {
      const metadata = { resourceVersion, labels: { [INSTANCE_LABEL]: null } };
      await home.cluster.patch(ref, { metadata }, { signal });
      return { is: "forgotten" };
    }
    await home.cluster.delete(ref, { uid, signal });
    live.drop(key);
    return { is: "pruned" };
  }

  async #doubt({ key, ref, fate }: PruneCandidate, request: PruneRequest): Promise<PruneOutcome | undefined> {
    const { live, overlay } = this.#known;
    const seen = live.get(key);
    // One object can be served in two API groups, and so have two keys.
    if (seen?.uid && this.#declaredUids.has(seen.uid)) return { is: "forgotten" };
    const hold = pruneHoldFor(ref, fate, seen?.prune, request.source);
    if (hold) return { is: "held", ...hold };
    const inUse = generatorOf(key) !== undefined && (await this.#users.inUse(key, ref.namespace ?? ""));
    const reason =
      (request.isCurrent() ? undefined : "a newer commit has arrived") ??
      (overlay.mustKeep(key) ? "a release still needs it" : undefined) ??
      request.blockedReason(ref) ??
      (inUse ? IN_USE : undefined);
    return reason === undefined ? undefined : { is: "lingering", reason };
  }

  /** Deleting a Namespace or a CRD deletes all that is in it, which would get round every other guard. */
  #contents(object: KubeObject, source: Source): PruneOutcome | undefined {
    const { inventory, home } = this.#known;
    const { name } = object.metadata;
    let contains: (key: string) => boolean;
    if (object.apiVersion === "v1" && object.kind === "Namespace") {
      if (name === home.namespace) return { is: "held", reason: "Belay keeps its records in it" };
      contains = (key) => key.split("/")[2] === name;
    } else if (object.kind === "CustomResourceDefinition") {
      const prefix = `${valueAt(object, "spec", "group")}/${valueAt(object, "spec", "names", "kind")}/`;
      contains = (key) => key.startsWith(prefix);
    } else return undefined;
    const inside = [...source.objects.keys(), ...inventory.entries.keys()].find(contains);
    if (inside === undefined) return undefined;
    return { is: "lingering", reason: `${describeRef(refFrom(inside, object))} would be deleted with it` };
  }
}
