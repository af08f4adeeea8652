import { isDeepStrictEqual } from "node:util";
import { digest } from "../../base/digest.ts";
import { describeRef, type KubeObject, keyOf, refOf } from "../../base/object.ts";
import { Problem } from "../../base/problem.ts";
import { ClusterError } from "../../cluster/port.ts";
import { ignoredPaths, validateSyncAnnotations } from "../annotations.ts";
import type { SyncOptions } from "../context.ts";
import { type LiveObjects, ownedFieldsHashOf } from "../drift/live-objects.ts";
import { valueAt, without } from "../field-paths.ts";
import type { Inventory } from "../inventory/inventory.ts";
import type { KeyedMutex } from "../keyed-mutex.ts";
import { type ServedKinds, UnservedKindError } from "../kinds.ts";
import { repairedFields } from "../managed-fields.ts";
import type { EnsureOptions } from "../port.ts";
import type { Drift } from "../report.ts";
import { REPLICAS, replicasOf, toApplyBody } from "../request-body.ts";
import type { Autoscalers } from "./autoscalers.ts";
import { type WriteResult, writeObject } from "./write.ts";

/** What the engine knows of the cluster, shared by the parts that apply and prune. */
export interface SyncDeps extends SyncOptions {
  inventory: Inventory;
  live: LiveObjects;
  kinds: ServedKinds;
  autoscalers: Autoscalers;
  /** By the object's key in the cluster. Every request about one object runs in its lane. */
  locks: KeyedMutex;
}

/** `change`: what is wanted was never applied. `repair`: it was, and the cluster has moved since. */
export type WriteNeed = "nothing" | "change" | "repair";

export interface ApplyOutcome extends WriteResult {
  need: WriteNeed;
  drift?: Drift;
}

/** A declared object as `holds` wants it now. */
interface DesiredObject {
  shaped: KubeObject;
  object: KubeObject;
  key: string;
  /** Worked out when first needed, so that a first sync starts writing sooner. */
  digest?: string;
}

export function desiredDigest(object: KubeObject, key: Buffer): string {
  return digest(without(object, [REPLICAS, ...ignoredPaths(object)]), key);
}

/** Creating such a Job again, once the cluster has cleared it away, would run it for ever. */
export function isSelfDeletingJob(object: KubeObject): boolean {
  return object.apiVersion === "batch/v1" && valueAt(object, "spec", "ttlSecondsAfterFinished") !== undefined;
}

function driftOf({ object, created, before }: WriteResult): Drift | undefined {
  const name = describeRef(refOf(object));
  if (created) return { object: name, fields: [], deleted: true, by: [] };
  const repaired = before && repairedFields(before, object);
  return repaired?.fields.length ? { object: name, deleted: false, ...repaired } : undefined;
}

/** Decides with no request whether an object needs a write, and makes it. */
export class Applier {
  readonly #known: SyncDeps;
  /** An unchanged object is the same value from commit to commit, so it is digested once. */
  readonly #intents = new WeakMap<KubeObject, DesiredObject>();

  constructor(known: SyncDeps) {
    this.#known = known;
  }

  /** Differs from `keyOf` for a kind that has turned out to have no namespaces. */
  keyInCluster(declared: KubeObject): string {
    return this.#intents.get(declared)?.key ?? keyOf(this.#known.kinds.withCorrectScope(declared) ?? declared);
  }

  /** Whether `need` can answer: the object's kind is watched, and so are autoscalers if they matter. */
  isPrepared(declared: KubeObject): boolean {
    const { kinds, live, autoscalers } = this.#known;
    const placed = this.#intents.get(declared)?.object ?? kinds.withCorrectScope(declared);
    if (!placed || !this.#allowed(placed) || !live.isWatching(refOf(placed))) return false;
    return replicasOf(placed) === undefined || autoscalers.isWatching(placed);
  }

  async prepare(declared: KubeObject, signal: AbortSignal): Promise<void> {
    const { kinds, live, autoscalers, namespaces } = this.#known;
    if (this.isPrepared(declared)) return;
    const placed = (await kinds.isServed(declared, signal)) ? kinds.withCorrectScope(declared) : undefined;
    if (!placed) throw new UnservedKindError(declared);
    if (!this.#allowed(placed)) {
      throw new Problem(`this instance is limited to the namespaces ${namespaces?.join(", ")}`, {
        remedy: "Move the object, or add its namespace to those that Belay may manage.",
      });
    }
    const counted = replicasOf(placed) !== undefined && !autoscalers.isWatching(placed);
    await Promise.all([live.ensureWatching(refOf(placed)), counted && autoscalers.ensureWatching(placed)]);
  }

  writeNeeded(declared: KubeObject): WriteNeed {
    const intent = this.#intent(declared);
    return intent ? this.#need(intent) : "nothing";
  }

  /** `latest` is asked again when the object's turn has come, since a commit may have arrived meanwhile. */
  async apply(
    latest: () => KubeObject,
    options: EnsureOptions & { signal: AbortSignal; only?: WriteNeed; bulk?: boolean },
  ): Promise<ApplyOutcome | undefined> {
    const { signal, fence, only, bulk } = options;
    const { locks, inventory, autoscalers, home, clock, live } = this.#known;
    await this.prepare(latest(), signal);
    return locks.run(this.keyInCluster(latest()), async () => {
      await this.prepare(latest(), signal);
      const early = this.#intent(latest());
      if (!early || this.#need(early) === "nothing") return undefined;
      await inventory.reserve([early.object], signal);
      if (this.#countInDoubt(early)) await autoscalers.ensureWatching(early.object);
      const resourceVersion = await fence?.();

      const intent = this.#intent(latest());
      const need = intent ? this.#need(intent) : "nothing";
      if (!intent || need === "nothing" || (only && need !== only)) return undefined;
      const [fault] = validateSyncAnnotations(intent.object);
      if (fault) throw new Problem(fault.message, fault);
      const autoscaled = autoscalers.isAutoscaled(intent.object);
      const written = await writeObject({
        cluster: home.cluster,
        instance: home.instance,
        clock,
        live,
        autoscaled,
        resourceVersion,
        bulk,
        signal,
        object: toApplyBody(intent.object, home.instance),
        stillNeeded: need === "repair" ? () => this.#need(intent) !== "nothing" : undefined,
      }).catch((error) => this.#doubt(intent, need, error));
      if (!written) return undefined;
      this.#record(intent, written.object, autoscaled);
      return { ...written, need, drift: need === "repair" ? driftOf(written) : undefined };
    });
  }

  #allowed({ metadata: { namespace } }: KubeObject): boolean {
    return namespace === undefined || (this.#known.namespaces?.includes(namespace) ?? true);
  }

  #intent(declared: KubeObject): DesiredObject | undefined {
    const shaped = this.#known.overlay.desiredObject(declared);
    if (!shaped) return undefined;
    const last = this.#intents.get(declared);
    if (last && (last.shaped === shaped || isDeepStrictEqual(last.shaped, shaped))) return last;
    const object = this.#known.kinds.withCorrectScope(shaped) ?? shaped;
    const intent = { shaped, object, key: keyOf(object) };
    this.#intents.set(declared, intent);
    return intent;
  }

  #digestOf(intent: DesiredObject): string {
    intent.digest ??= desiredDigest(intent.object, this.#known.key);
    return intent.digest;
  }

  /** The count that git decides, if it does. */
  #count(object: KubeObject): number | undefined {
    const count = replicasOf(object);
    if (count === undefined || this.#known.autoscalers.isAutoscaled(object)) return undefined;
    return ignoredPaths(object).some((path) => path.join(".") === REPLICAS.join(".")) ? undefined : count;
  }

  /** Somebody else has scaled it, perhaps a kind of autoscaler that was not installed at the last look. */
  #countInDoubt({ key, object }: DesiredObject): boolean {
    const { inventory, live, autoscalers } = this.#known;
    if (this.#count(object) === undefined) return false;
    const stored = inventory.entries.get(key)?.replicas?.stored;
    return !autoscalers.isWatching(object) || (stored !== undefined && stored !== (live.get(key)?.replicas ?? stored));
  }

  #need(intent: DesiredObject): WriteNeed {
    const { key, object } = intent;
    const entry = this.#known.inventory.entries.get(key);
    if (entry?.digest === undefined || entry.digest !== this.#digestOf(intent)) return "change";
    const count = this.#count(object);
    if (count !== undefined && count !== entry.replicas?.asked) return "change";
    const seen = this.#known.live.get(key);
    if (!seen) return isSelfDeletingJob(object) ? "nothing" : "repair";
    const scaled = count !== undefined && seen.replicas !== entry.replicas?.stored;
    const moved = scaled || seen.ownedFieldsHash !== entry.mark || seen.uid !== entry.uid;
    return moved && !seen.driftIgnored ? "repair" : "nothing";
  }

  /** A change that got no answer may have happened, so going back to what was there before needs a write too. */
  #doubt({ key }: DesiredObject, need: WriteNeed, error: unknown): never {
    const { inventory } = this.#known;
    const entry = inventory.entries.get(key);
    const unanswered = error instanceof ClusterError ? error.transient : !(error instanceof Problem);
    if (entry?.digest && need === "change" && unanswered) inventory.set(key, { ...entry, digest: undefined });
    throw error;
  }

  #record(intent: DesiredObject, stored: KubeObject, autoscaled: boolean): void {
    const { key, object } = intent;
    const { inventory, live } = this.#known;
    const seen = live.get(key);
    const asked = autoscaled ? undefined : replicasOf(object);
    inventory.set(key, {
      apiVersion: object.apiVersion,
      uid: stored.metadata.uid,
      digest: this.#digestOf(intent),
      mark:
        seen?.resourceVersion === Number(stored.metadata.resourceVersion)
          ? seen.ownedFieldsHash
          : ownedFieldsHashOf(stored, this.#known.key),
      replicas: asked === undefined ? undefined : { asked, stored: replicasOf(stored) },
      fate: inventory.entries.get(key)?.fate,
    });
  }
}
