// Holds back the objects of a unit, such as an Include, that is suspended, is synced by hand or waits for other units.
import { z } from "zod";
import { digest } from "../base/digest.ts";
import { RecordStore } from "../cluster/records.ts";
import type { Source, SourceUnit } from "../source/port.ts";
import type { SyncDeps, WriteNeed } from "./context.ts";
import type { Hold } from "./hold.ts";
import { KeyedMutex } from "./keyed-mutex.ts";
import { firstUnapplied, firstUnhealthy, type SyncView } from "./readiness.ts";

const APPROVALS = "approvals";
/** For each unit that `belay sync` has approved, the digest of its objects at that time. */
type Approvals = Record<string, string>;

/** The units that a name stands for: the one with that id or bare name, and those that it declares. */
export function unitsNamed({ units }: Source, name: string): SourceUnit[] | string {
  const all = [...(units?.values() ?? [])];
  const named = all.filter(({ id }) => id === name || id.endsWith(`/${name}`) || id.replace(/\/\w+\//, "/") === name);
  const isWithin = (unit: SourceUnit | undefined, ancestor: SourceUnit): boolean =>
    unit !== undefined && (unit === ancestor || isWithin(units?.get(unit.parent ?? ""), ancestor));
  const outermost = named.filter((unit) => !named.some((other) => other !== unit && isWithin(unit, other)));
  const [unit, other] = outermost;
  if (!unit) return `the commit has no Include or application named ${name}`;
  if (other) return `${name} may mean ${outermost.map(({ id }) => id).join(" or ")}`;
  return all.filter((one) => isWithin(one, unit));
}

/** Why the unit's changes wait for a person, if they do. */
export function pauseOf(unit: SourceUnit | undefined): { reason: string; remedy: string } | undefined {
  if (unit?.sync === "suspended") return { reason: "it is suspended", remedy: "Resume it in git." };
  if (unit?.sync === "manual") return { reason: "it is synced only by hand", remedy: `Run belay sync ${unit.id}.` };
  return undefined;
}

export class UnitGates {
  readonly #deps: SyncDeps;
  readonly #store: RecordStore<Approvals>;
  readonly #saving = new KeyedMutex();
  readonly #hooksHold: (unit: string) => Hold | undefined;
  readonly #digests = new WeakMap<Source, Map<string, string>>();
  /** Undefined until a commit has a unit that is synced by hand. */
  #approvals: Approvals | undefined;
  /** For each unit that has been asked about since `refresh`, why it is not ready. */
  readonly #unready = new Map<string, Hold | undefined>();

  /** `hooksHold` describes a hook of the unit that has yet to succeed. */
  constructor(deps: SyncDeps, hooksHold: (unit: string) => Hold | undefined) {
    this.#deps = deps;
    this.#hooksHold = hooksHold;
    this.#store = new RecordStore(deps.store, APPROVALS, { schema: z.record(z.string(), z.string()) });
  }

  async load({ units }: Source, signal: AbortSignal): Promise<void> {
    if (units && !this.#approvals && [...units.values()].some(({ sync }) => sync === "manual"))
      await this.#update((approvals) => approvals, signal);
  }

  /** Whether an approved sync has yet to end. */
  get hasApprovals(): boolean {
    return Object.keys(this.#approvals ?? {}).length > 0;
  }

  /** Forgets which units were ready. */
  refresh(): void {
    this.#unready.clear();
  }

  holdOn(view: SyncView, id: string | undefined, need: WriteNeed): Hold | undefined {
    const { source } = view.state;
    const unit = id === undefined ? undefined : source.units?.get(id);
    if (!unit) return undefined;
    const pause = pauseOf(unit);
    if (pause && (unit.sync === "suspended" || this.#approvals?.[unit.id] !== this.digestOf(source, unit.id)))
      return { ...pause, by: "person", isProgressing: false };
    if (need !== "change") return undefined;
    for (const other of unit.dependsOn) {
      const hold = this.#whyUnready(view, other);
      if (hold)
        return { by: "object", reason: `${other} is not ready: ${hold.reason}`, isProgressing: hold.isProgressing };
    }
    return undefined;
  }

  digestOf(source: Source, id: string): string {
    const known = this.#digests.get(source) ?? new Map<string, string>();
    this.#digests.set(source, known);
    const objectsOf = (): unknown => source.units?.get(id)?.objects.map((key) => source.objects.get(key)?.object);
    const found = known.get(id) ?? digest(objectsOf(), this.#deps.key);
    known.set(id, found);
    return found;
  }

  /** Lets the units be synced as the source declares them. A later change to one needs another approval. */
  approve(source: Source, units: readonly SourceUnit[], signal: AbortSignal): Promise<void> {
    const added = Object.fromEntries(units.map(({ id }) => [id, this.digestOf(source, id)]));
    return this.#update((approvals) => ({ ...approvals, ...added }), signal);
  }

  /** An approval ends with its sync, so that the unit's drift is not repaired until the next one. */
  async dropUsedApprovals(view: SyncView, signal: AbortSignal): Promise<void> {
    const { source } = view.state;
    const isUsed = ([id, approved]: [string, string]): boolean => {
      const unit = source.units?.get(id);
      if (!unit || approved !== this.digestOf(source, id)) return true;
      const prunes = [...this.#deps.inventory.entries.values()].some(
        ({ unit, pruneState }) => pruneState && unit === id,
      );
      const isDue = view.index.due(source).some(([, declared]) => declared.unit === id);
      return !prunes && !isDue && !firstUnapplied(view, unit.objects) && !this.#hooksHold(id);
    };
    const used = new Map(Object.entries(this.#approvals ?? {}).filter(isUsed));
    const without = (all: Approvals): Approvals =>
      Object.fromEntries(Object.entries(all).filter(([id, approved]) => used.get(id) !== approved));
    if (used.size > 0) await this.#update(without, signal);
  }

  #update(change: (approvals: Approvals) => Approvals, signal: AbortSignal): Promise<void> {
    return this.#saving.run(APPROVALS, async () => {
      const stored = (await this.#store.reload(APPROVALS, signal)) ?? {};
      const changed = change(stored);
      if (changed !== stored) await this.#store.save(APPROVALS, changed, signal);
      this.#approvals = changed;
    });
  }

  #whyUnready(view: SyncView, id: string): Hold | undefined {
    if (this.#unready.has(id)) return this.#unready.get(id);
    const unit = view.state.source.units?.get(id);
    this.#unready.set(id, undefined);
    const hold = unit && this.#inspect(view, unit);
    this.#unready.set(id, hold);
    return hold;
  }

  #inspect(view: SyncView, { id, failure, dependsOn, readyWhen, objects, sync }: SourceUnit): Hold | undefined {
    if (failure) return { by: "object", reason: `${id} could not be read`, isProgressing: false };
    const firstOf = (ids: readonly string[]): Hold | undefined =>
      ids.map((other) => this.#whyUnready(view, other)).find(Boolean);
    // A suspended unit stays as it is, so its pending changes are nothing to wait for.
    const applied =
      sync === "suspended" ? undefined : (firstOf(dependsOn) ?? this.#hooksHold(id) ?? firstUnapplied(view, objects));
    return applied ?? firstUnhealthy(view, readyWhen.healthy) ?? firstOf(readyWhen.units);
  }
}
