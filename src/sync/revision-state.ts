import type { ObjectRef } from "../base/object.ts";
import type { DeclaredObject, Source } from "../source/port.ts";
import type { Applier, SyncDeps } from "./apply/applier.ts";
import { nameOf, noteOn, type ObjectIndex } from "./apply/object-index.ts";
import { applyPositionOf } from "./order.ts";
import type { SyncRequest } from "./port.ts";
import type { PruneResult } from "./prune/pruner.ts";
import type { SyncNote, SyncReport } from "./report.ts";

interface ApplyFailure extends Pick<SyncNote, "reason" | "remedy"> {
  /** What was refused. Another declaration of the object starts afresh. */
  declared: DeclaredObject;
  attempts: number;
  transient: boolean;
}

function byObject(a: SyncNote, b: SyncNote): number {
  return a.object < b.object ? -1 : 1;
}

/** Where each object of the commit in force stands. Its maps are keyed as the source's is. */
export class RevisionSyncState {
  readonly request: SyncRequest;
  readonly failures: Map<string, ApplyFailure>;
  /** What each object waits for. */
  readonly waiting = new Map<string, string>();
  readonly written: Record<"created" | "changed" | "pruned", Set<string>>;
  pruning: Pick<PruneResult, "held" | "lingering"> = { held: [], lingering: [] };
  readonly #known: SyncDeps;
  readonly #applier: Applier;
  readonly #survey: ObjectIndex;

  constructor(
    request: SyncRequest,
    known: SyncDeps,
    applier: Applier,
    survey: ObjectIndex,
    before: RevisionSyncState | undefined,
  ) {
    this.request = request;
    this.#known = known;
    this.#applier = applier;
    this.#survey = survey;
    const unchanged = ([key, { declared }]: [string, ApplyFailure]): boolean =>
      request.source.objects.get(key)?.object === declared.object;
    this.failures = new Map([...(before?.failures ?? [])].filter(unchanged));
    const again = before?.request.revision === request.revision;
    this.written = again ? before.written : { created: new Set(), changed: new Set(), pruned: new Set() };
  }

  get source(): Source {
    return this.request.source;
  }

  /** By its key in the cluster, which lacks the default namespace that an unknown kind is given. */
  find(key: string): [string, DeclaredObject] | undefined {
    const declared = this.source.objects.get(key);
    if (declared) return [key, declared];
    if (key.split("/")[2] !== "") return undefined;
    return [...this.source.objects].find(([, { object }]) => this.#applier.keyInCluster(object) === key);
  }

  /** The first object of an earlier wave that is not healthy, and whether it can become so by itself. */
  blockerOf(wave: number): { reason: string; hopeful: boolean } | undefined {
    if (!Number.isFinite(wave)) return undefined;
    for (const [key, condition] of this.#survey.conditions(this.source)) {
      const state = this.failures.has(key) ? "refused" : typeof condition === "object" && condition.state;
      if (!state) continue;
      const declared = this.#declared(key);
      const earlier = applyPositionOf(declared.object).wave;
      if (earlier >= wave || !Number.isFinite(earlier) || this.waiting.has(key)) continue;
      const how = { refused: "was refused", failed: "has failed", progressing: "is not healthy yet" }[state];
      return { reason: `${nameOf(declared)} in wave ${earlier} ${how}`, hopeful: state === "progressing" };
    }
    return undefined;
  }

  /** A renamed object must outlive the refusal of its successor, and nothing goes before the last wave is in. */
  blocksPrune({ kind }: ObjectRef): string | undefined {
    if (this.waiting.size > 0) return "a wave is still to be applied";
    for (const { declared } of this.failures.values()) {
      const absent = !this.#known.live.get(this.#applier.keyInCluster(declared.object));
      if (absent && declared.object.kind === kind) return `${nameOf(declared)}, which may replace it, was refused`;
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
    const isHindered = this.failures.size + this.waiting.size > 0;
    this.#survey.conditions(this.source).forEach((condition, key) => {
      const refusal = isHindered && this.failures.get(key);
      const reason = isHindered && this.waiting.get(key);
      if (refusal) lists.refused.push(noteOn(this.#declared(key), refusal));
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
      lingering: this.pruning.lingering.toSorted(byObject),
    };
  }

  #declared(key: string): DeclaredObject {
    return this.source.objects.get(key) as DeclaredObject;
  }
}
