import type { ObjectRef } from "../base/object.ts";
import type { DeclaredObject, Source } from "../source/port.ts";
import type { Applier } from "./apply/applier.ts";
import { nameOf, noteOn, type ObjectIndex } from "./apply/object-index.ts";
import type { SyncDeps } from "./context.ts";
import { applyPositionOf } from "./order.ts";
import type { SyncRequest } from "./port.ts";
import type { PruneResult } from "./prune/pruner.ts";
import type { SyncNote, SyncReport } from "./report.ts";

interface ApplyFailure extends Pick<SyncNote, "reason" | "remedy"> {
  /** The declaration that failed. The failure is forgotten when a commit changes that declaration. */
  declared: DeclaredObject;
  transient: boolean;
  /** The API server has not answered yet, so the object is reported as waiting and not as refused. */
  pending?: boolean;
}

function byObject(a: SyncNote, b: SyncNote): number {
  return a.object < b.object ? -1 : 1;
}

/** The sync progress of each object in the active commit. Its maps use the same keys as `source.objects`. */
export class RevisionSyncState {
  readonly request: SyncRequest;
  readonly failures: Map<string, ApplyFailure>;
  /** For each object that waits for an earlier wave, the reason why. */
  readonly waiting = new Map<string, string>();
  readonly written: Record<"created" | "changed" | "pruned", Set<string>>;
  pruning: Pick<PruneResult, "held" | "deferred"> = { held: [], deferred: [] };
  readonly #deps: SyncDeps;
  readonly #applier: Applier;
  readonly #index: ObjectIndex;

  constructor(
    request: SyncRequest,
    deps: SyncDeps,
    applier: Applier,
    index: ObjectIndex,
    before: RevisionSyncState | undefined,
  ) {
    this.request = request;
    this.#deps = deps;
    this.#applier = applier;
    this.#index = index;
    const unchanged = ([key, { declared }]: [string, ApplyFailure]): boolean =>
      request.source.objects.get(key)?.object === declared.object;
    this.failures = new Map([...(before?.failures ?? [])].filter(unchanged));
    const isSameRevision = before?.request.revision === request.revision;
    this.written = isSameRevision ? before.written : { created: new Set(), changed: new Set(), pruned: new Set() };
  }

  get source(): Source {
    return this.request.source;
  }

  /** Whether an object waits for the API server to answer a request about its kind. */
  get awaitsAnswers(): boolean {
    return [...this.failures.values()].some(({ pending }) => pending);
  }

  /**
   * Finds a declaration by the object's key in the cluster. That key differs from the source's if the reader gave the
   * default namespace to a custom kind that turned out to be cluster-scoped.
   */
  find(key: string): [string, DeclaredObject] | undefined {
    const declared = this.source.objects.get(key);
    if (declared) return [key, declared];
    if (key.split("/")[2] !== "") return undefined;
    return [...this.source.objects].find(([, { object }]) => this.#applier.keyInCluster(object) === key);
  }

  /** Describes the first object of an earlier wave that is not healthy, and whether it is still progressing. */
  blockerOf(wave: number): { reason: string; isProgressing: boolean } | undefined {
    if (!Number.isFinite(wave)) return undefined;
    for (const [key, condition] of this.#index.conditions(this.source)) {
      const failure = this.failures.get(key);
      const health = typeof condition === "object" && condition.state;
      const state = failure ? (failure.pending ? "progressing" : "refused") : health;
      if (!state) continue;
      const declared = this.#declared(key);
      const objectWave = applyPositionOf(declared.object).wave;
      if (objectWave >= wave || !Number.isFinite(objectWave) || this.waiting.has(key)) continue;
      const how = { refused: "could not be applied", failed: "has failed", progressing: "is not healthy yet" }[state];
      return { reason: `${nameOf(declared)} in wave ${objectWave} ${how}`, isProgressing: state === "progressing" };
    }
    return undefined;
  }

  /**
   * Returns why the object must not be pruned yet, if there is a reason. Nothing is pruned before the last wave has
   * been applied, and an object stays while a new one of its kind cannot be created, because that may be a rename.
   */
  blocksPrune({ kind }: ObjectRef): string | undefined {
    if (this.waiting.size > 0) return "a wave has not been applied yet";
    for (const { declared } of this.failures.values()) {
      const absent = !this.#deps.live.get(this.#applier.keyInCluster(declared.object));
      if (absent && declared.object.kind === kind)
        return `${nameOf(declared)}, which may replace it, could not be applied`;
    }
    return undefined;
  }

  report(): SyncReport {
    const lists: Record<"progressing" | "failed" | "refused" | "waiting", SyncNote[]> = {
      progressing: [],
      failed: [],
      refused: [],
      waiting: [],
    };
    let healthy = 0;
    const hasUnapplied = this.failures.size + this.waiting.size > 0;
    this.#index.conditions(this.source).forEach((condition, key) => {
      const failure = hasUnapplied && this.failures.get(key);
      const reason = hasUnapplied && this.waiting.get(key);
      if (failure) lists[failure.pending ? "waiting" : "refused"].push(noteOn(this.#declared(key), failure));
      else if (reason) lists.waiting.push(noteOn(this.#declared(key), { reason }));
      else if (condition === "healthy") healthy++;
      else if (condition !== "unknown") lists[condition.state].push(condition.note);
    });
    const { size } = this.source.objects;
    return {
      revision: this.request.revision,
      suspended: false,
      declared: size,
      applied: size - lists.refused.length - lists.waiting.length,
      healthy,
      created: [...this.written.created].sort(),
      changed: [...this.written.changed].sort(),
      pruned: [...this.written.pruned].sort(),
      ...lists,
      held: this.pruning.held.toSorted(byObject),
      deferred: this.pruning.deferred.toSorted(byObject),
    };
  }

  #declared(key: string): DeclaredObject {
    return this.source.objects.get(key) as DeclaredObject;
  }
}
