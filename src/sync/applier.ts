import { isDeepStrictEqual } from "node:util";
import { digest } from "../base/digest.ts";
import { describeRef, type KubeObject, keyOf, refOf } from "../base/object.ts";
import { Problem } from "../base/problem.ts";
import { ClusterError } from "../cluster/port.ts";
import { annotationFaults, ignoredPaths } from "./annotations.ts";
import { asApplied, REPLICAS, replicasOf } from "./applied.ts";
import type { Autoscalers } from "./autoscalers.ts";
import type { SyncSetup } from "./context.ts";
import { valueAt, without } from "./field-paths.ts";
import type { Inventory } from "./inventory.ts";
import { type Kinds, UnservedKind } from "./kinds.ts";
import { type LiveObjects, markOf } from "./live.ts";
import { repairedFields } from "./ownership.ts";
import type { EnsureOptions } from "./port.ts";
import type { Drift } from "./report.ts";
import type { Lanes } from "./turns.ts";
import { type Written, writeObject } from "./write.ts";

/** What the engine knows of the cluster, shared by the parts that apply and prune. */
export interface Knowledge extends SyncSetup {
  inventory: Inventory;
  live: LiveObjects;
  kinds: Kinds;
  autoscalers: Autoscalers;
  /** By the object's key in the cluster. Every request about one object runs in its lane. */
  lanes: Lanes;
}

/** `change`: what is wanted was never applied. `repair`: it was, and the cluster has moved since. */
export type Need = "nothing" | "change" | "repair";

export interface Outcome extends Written {
  need: Need;
  drift?: Drift;
}

/** A declared object as `holds` wants it now. */
interface Intent {
  shaped: KubeObject;
  object: KubeObject;
  key: string;
  /** Worked out when first needed, so that a first sync starts writing sooner. */
  digest?: string;
}

export function intentDigest(object: KubeObject, key: Buffer): string {
  return digest(without(object, [REPLICAS, ...ignoredPaths(object)]), key);
}

/** Creating such a Job again, once the cluster has cleared it away, would run it for ever. */
export function removesItself(object: KubeObject): boolean {
  return object.apiVersion === "batch/v1" && valueAt(object, "spec", "ttlSecondsAfterFinished") !== undefined;
}

function driftOf({ object, created, before }: Written): Drift | undefined {
  const name = describeRef(refOf(object));
  if (created) return { object: name, fields: [], deleted: true, by: [] };
  const repaired = before && repairedFields(before, object);
  return repaired?.fields.length ? { object: name, deleted: false, ...repaired } : undefined;
}

/** Decides with no request whether an object needs a write, and makes it. */
export class Applier {
  readonly #known: Knowledge;
  /** An unchanged object is the same value from commit to commit, so it is digested once. */
  readonly #intents = new WeakMap<KubeObject, Intent>();

  constructor(known: Knowledge) {
    this.#known = known;
  }

  /** Differs from `keyOf` for a kind that has turned out to have no namespaces. */
  keyInCluster(declared: KubeObject): string {
    return this.#intents.get(declared)?.key ?? keyOf(this.#known.kinds.placed(declared) ?? declared);
  }

  /** Whether `need` can answer: the object's kind is watched, and so are autoscalers if they matter. */
  prepared(declared: KubeObject): boolean {
    const { kinds, live, autoscalers } = this.#known;
    const placed = this.#intents.get(declared)?.object ?? kinds.placed(declared);
    if (!placed || !this.#allowed(placed) || !live.follows(refOf(placed))) return false;
    return replicasOf(placed) === undefined || autoscalers.covers(placed);
  }

  async prepare(declared: KubeObject, signal: AbortSignal): Promise<void> {
    const { kinds, live, autoscalers, namespaces } = this.#known;
    if (this.prepared(declared)) return;
    const placed = (await kinds.served(declared, signal)) ? kinds.placed(declared) : undefined;
    if (!placed) throw new UnservedKind(declared);
    if (!this.#allowed(placed)) {
      throw new Problem(`this instance is limited to the namespaces ${namespaces?.join(", ")}`, {
        remedy: "Move the object, or add its namespace to those that Belay may manage.",
      });
    }
    const counted = replicasOf(placed) !== undefined && !autoscalers.covers(placed);
    await Promise.all([live.follow(refOf(placed)), counted && autoscalers.look(placed)]);
  }

  need(declared: KubeObject): Need {
    const intent = this.#intent(declared);
    return intent ? this.#need(intent) : "nothing";
  }

  /** `latest` is asked again when the object's turn has come, since a commit may have arrived meanwhile. */
  async apply(
    latest: () => KubeObject,
    options: EnsureOptions & { signal: AbortSignal; only?: Need; bulk?: boolean },
  ): Promise<Outcome | undefined> {
    const { signal, fence, only, bulk } = options;
    const { lanes, inventory, autoscalers, home, clock, live } = this.#known;
    await this.prepare(latest(), signal);
    return lanes.run(this.keyInCluster(latest()), async () => {
      await this.prepare(latest(), signal);
      const early = this.#intent(latest());
      if (!early || this.#need(early) === "nothing") return undefined;
      await inventory.reserve([early.object], signal);
      if (this.#countInDoubt(early)) await autoscalers.look(early.object);
      const resourceVersion = await fence?.();

      const intent = this.#intent(latest());
      const need = intent ? this.#need(intent) : "nothing";
      if (!intent || need === "nothing" || (only && need !== only)) return undefined;
      const [fault] = annotationFaults(intent.object);
      if (fault) throw new Problem(fault.message, fault);
      const autoscaled = autoscalers.scales(intent.object);
      const written = await writeObject({
        cluster: home.cluster,
        instance: home.instance,
        clock,
        live,
        autoscaled,
        resourceVersion,
        bulk,
        signal,
        object: asApplied(intent.object, home.instance),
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

  #intent(declared: KubeObject): Intent | undefined {
    const shaped = this.#known.holds.shape(declared);
    if (!shaped) return undefined;
    const last = this.#intents.get(declared);
    if (last && (last.shaped === shaped || isDeepStrictEqual(last.shaped, shaped))) return last;
    const object = this.#known.kinds.placed(shaped) ?? shaped;
    const intent = { shaped, object, key: keyOf(object) };
    this.#intents.set(declared, intent);
    return intent;
  }

  #digestOf(intent: Intent): string {
    intent.digest ??= intentDigest(intent.object, this.#known.key);
    return intent.digest;
  }

  /** The count that git decides, if it does. */
  #count(object: KubeObject): number | undefined {
    const count = replicasOf(object);
    if (count === undefined || this.#known.autoscalers.scales(object)) return undefined;
    return ignoredPaths(object).some((path) => path.join(".") === REPLICAS.join(".")) ? undefined : count;
  }

  /** Somebody else has scaled it, perhaps a kind of autoscaler that was not installed at the last look. */
  #countInDoubt({ key, object }: Intent): boolean {
    const { inventory, live, autoscalers } = this.#known;
    if (this.#count(object) === undefined) return false;
    const stored = inventory.entries.get(key)?.replicas?.stored;
    return !autoscalers.covers(object) || (stored !== undefined && stored !== (live.get(key)?.replicas ?? stored));
  }

  #need(intent: Intent): Need {
    const { key, object } = intent;
    const entry = this.#known.inventory.entries.get(key);
    if (entry?.digest === undefined || entry.digest !== this.#digestOf(intent)) return "change";
    const count = this.#count(object);
    if (count !== undefined && count !== entry.replicas?.asked) return "change";
    const seen = this.#known.live.get(key);
    if (!seen) return removesItself(object) ? "nothing" : "repair";
    const scaled = count !== undefined && seen.replicas !== entry.replicas?.stored;
    const moved = scaled || seen.mark !== entry.mark || seen.uid !== entry.uid;
    return moved && !seen.driftIgnored ? "repair" : "nothing";
  }

  /** A change that got no answer may have happened, so going back to what was there before needs a write too. */
  #doubt({ key }: Intent, need: Need, error: unknown): never {
    const { inventory } = this.#known;
    const entry = inventory.entries.get(key);
    const unanswered = error instanceof ClusterError ? error.transient : !(error instanceof Problem);
    if (entry?.digest && need === "change" && unanswered) inventory.set(key, { ...entry, digest: undefined });
    throw error;
  }

  #record(intent: Intent, stored: KubeObject, autoscaled: boolean): void {
    const { key, object } = intent;
    const { inventory, live } = this.#known;
    const seen = live.get(key);
    const asked = autoscaled ? undefined : replicasOf(object);
    inventory.set(key, {
      apiVersion: object.apiVersion,
      uid: stored.metadata.uid,
      digest: this.#digestOf(intent),
      mark: seen?.version === Number(stored.metadata.resourceVersion) ? seen.mark : markOf(stored, this.#known.key),
      replicas: asked === undefined ? undefined : { asked, stored: replicasOf(stored) },
      fate: inventory.entries.get(key)?.fate,
    });
  }
}
