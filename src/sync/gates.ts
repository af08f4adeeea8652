// Everything but waves that makes a change wait: hooks, units, and the successor of a renamed workload.
import { formatLocation } from "../base/problem.ts";
import { plural } from "../base/text.ts";
import type { DeclaredObject, Source } from "../source/port.ts";
import type { Applier } from "./apply/applier.ts";
import { noteOn } from "./apply/object-index.ts";
import type { SyncDeps, WriteNeed } from "./context.ts";
import type { Hold } from "./hold.ts";
import { HookExecutor } from "./hooks/executor.ts";
import type { HookGroup } from "./hooks/groups.ts";
import { holdByHooks, holdByObjects, holdByReleases, holdByStep } from "./hooks/holds.ts";
import { hookOf } from "./hooks/hook.ts";
import { hookNotesOf } from "./hooks/notes.ts";
import { HookPlanner } from "./hooks/planner.ts";
import { HookRunner } from "./hooks/runner.ts";
import { type DueStep, isRecoveryPhase, remainingSteps, runsOnUpgrade } from "./hooks/steps.ts";
import { runTestHooks } from "./hooks/tests.ts";
import { UnitLabeller } from "./inventory/unit-labeller.ts";
import { KeyedMutex } from "./keyed-mutex.ts";
import type { ReleaseBlocker, TestResult } from "./port.ts";
import { holdOnSwitch } from "./prune/service-switch.ts";
import { firstUnapplied, type SyncView } from "./readiness.ts";
import type { GateNotes } from "./revision-state.ts";
import { UnitGates } from "./units.ts";

export interface GatesHost {
  signal: AbortSignal;
  /** Undefined while no commit is loaded or the sync is suspended. */
  view(): SyncView | undefined;
  /** Called when a hook has started or ended, or waits for another reason. */
  onProgress(): void;
}

/**
 * Whether a pass does not write the object. A hook's object is written when the hook runs, and only one that stays, and
 * runs on upgrades, is kept in step afterwards.
 */
export function isLeftToRunner(deps: SyncDeps, applier: Applier, declared: DeclaredObject): boolean {
  const { inventory } = deps;
  const hook = hookOf(declared);
  if (!hook) return isExistingNamespace(deps, applier, declared);
  return hook.transient || !runsOnUpgrade(hook) || !inventory.entries.get(applier.keyInCluster(declared.object))?.uid;
}

/**
 * `createNamespace` only creates. A manifest may have given the namespace its labels, such as for pod security or a mesh,
 * and be missing only because its unit cannot be read.
 */
function isExistingNamespace({ inventory, live }: SyncDeps, applier: Applier, declared: DeclaredObject): boolean {
  const { object, isFallback } = declared;
  if (!isFallback || object.kind !== "Namespace" || !applier.isPrepared(object)) return false;
  const { labels, annotations = {} } = object.metadata;
  if (labels || Object.keys(annotations).some((name) => !name.startsWith("belay/"))) return false;
  const key = applier.keyInCluster(object);
  return !!inventory.entries.get(key)?.uid && !!live.get(key) && applier.writeNeeded(object) === "change";
}

export class Gates {
  readonly planner: HookPlanner;
  readonly runner: HookRunner;
  readonly units: UnitGates;
  readonly #deps: SyncDeps;
  readonly #host: GatesHost;
  readonly #executor: HookExecutor;
  readonly #labeller: UnitLabeller;
  readonly #testLocks = new KeyedMutex();

  constructor(deps: SyncDeps, applier: Applier, host: GatesHost) {
    this.#deps = deps;
    this.#host = host;
    this.#executor = new HookExecutor(deps, applier);
    this.#labeller = new UnitLabeller(deps.inventory, (object) => applier.keyInCluster(object));
    this.planner = new HookPlanner(deps, host.signal);
    this.units = new UnitGates(deps, (unit) => this.#pendingHookIn(unit));
    this.runner = new HookRunner(deps, this.planner, this.#executor, {
      ...host,
      onProgress: () => {
        this.#labelHooks();
        host.onProgress();
      },
      isActive: () => host.view()?.state.hasApplied === true,
      holdOn: (group, step) => this.#holdOnStep(group, step),
    });
  }

  /** Call it the moment a source becomes active, so that none of its objects is written ahead of its hooks. */
  setSource(source: Source): void {
    this.planner.setSource(source);
    this.units.refresh();
  }

  /** Whether the sync must not make this write now. The reason goes into the active commit's `holds`. */
  holdsBack(key: string, need: WriteNeed): boolean {
    const view = this.#host.view();
    const hold = view && this.#holdOn(view, key, need);
    if (hold) view.state.holds.set(key, { ...hold, need });
    else view?.state.holds.delete(key);
    return hold !== undefined;
  }

  /** Whether something that was held back may go ahead by now. */
  hasOpened(view: SyncView): boolean {
    this.units.refresh();
    return [...view.state.holds].some(([key, { need, reason }]) => this.#holdOn(view, key, need)?.reason !== reason);
  }

  /** The end of a release may let a hook run, which this starts. Returns whether it may also make a unit ready. */
  noteReleaseChange(key: string): boolean {
    const release = this.#deps.overlay.releaseOf?.(key);
    const group = this.planner.groups.byKey.get(key);
    if (release && group?.objects.has(key)) this.runner.wake(group);
    return release?.pending === false && this.#host.view()?.state.source.units !== undefined;
  }

  /** Why an object that was removed from git must stay for now. `key` is its key in the inventory. */
  holdOnPrune(view: SyncView, key: string): Hold | undefined {
    const byUnit = this.units.holdOn(view, this.#deps.inventory.entries.get(key)?.unit, "change");
    if (byUnit) return byUnit;
    for (const group of this.planner.groups.byId.values()) {
      const record = this.planner.records.saved.get(group.id);
      // A newer commit may have renamed a hook that is still running.
      if (record?.attempt?.key === key)
        return { by: "hook", reason: "it is a hook that is running", isProgressing: false };
      const step = record?.change?.from[key] && remainingSteps(record, group).find(({ phase }) => phase !== "after");
      if (step) return holdByStep(record, group, step);
    }
    return undefined;
  }

  releaseBlocker(key: string): ReleaseBlocker | undefined {
    const view = this.#host.view();
    const declared = view?.state.source.objects.get(key);
    if (!view || !declared) return undefined;
    this.units.refresh();
    const byUnit = this.units.holdOn(view, declared.unit, "change");
    if (byUnit?.by === "person") return { state: "waiting", reason: describeForRelease(declared, byUnit) };
    const hold = byUnit ?? holdByHooks(this.planner, declared, true);
    if (!hold?.hasFailed) return hold && { state: "waiting", reason: hold.reason };
    const group = this.planner.groups.byKey.get(key);
    const record = group && this.planner.records.saved.get(group.id);
    return record && this.runner.isRetryDue(group, record)
      ? { state: "waiting", reason: "its failed hook is about to run again" }
      : { state: "failed", reason: hold.reason };
  }

  runTests(key: string, callId: string, signal: AbortSignal): Promise<TestResult> {
    const group = this.planner.groups.byKey.get(key);
    return this.#testLocks.run(group?.id ?? "", () => runTestHooks(this.#deps, this.#executor, group, callId, signal));
  }

  notes({ source, holds: onObjects }: SyncView["state"]): GateNotes {
    const notes: GateNotes = { progressing: [], failed: [], refused: [], waiting: [], held: [], unapplied: 0 };
    const holds = new Map<string, Hold>(onObjects);
    for (const group of this.planner.groups.byId.values()) {
      const record = this.planner.records.saved.get(group.id);
      for (const found of record ? hookNotesOf(this.#deps, group, record, this.runner.statusOf(group)) : []) {
        if ("hold" in found) holds.set(found.key, found.hold);
        else notes[found.list].push(found.note);
        if ("list" in found) holds.delete(found.key);
      }
    }
    const paused = new Map<string | undefined, { hold: Hold; count: number }>();
    for (const [key, hold] of holds) {
      const declared = source.objects.get(key);
      if (declared && hold.by !== "person") notes.waiting.push(noteOn(declared, hold));
      else if (declared) paused.set(declared.unit, { hold, count: (paused.get(declared.unit)?.count ?? 0) + 1 });
    }
    notes.unapplied = holds.size + notes.refused.length;
    for (const { id, at, failure } of source.units?.values() ?? []) {
      const { hold, count = 0 } = paused.get(id) ?? {};
      const note = { object: id, at: formatLocation(at) };
      if (failure) notes.refused.push({ object: id, reason: failure });
      if (hold)
        notes.held.push({
          ...note,
          reason: `${hold.reason}, with ${plural(count, "object")} to apply`,
          remedy: hold.remedy,
        });
    }
    return notes;
  }

  #holdOn(view: SyncView, key: string, need: WriteNeed): Hold | undefined {
    const declared = view.state.source.objects.get(key);
    if (!declared) return undefined;
    const byUnit = this.units.holdOn(view, declared.unit, need);
    if (byUnit?.by === "object" && this.#isNamespaceInDemand(view, key, declared)) return undefined;
    if (byUnit || need !== "change") return byUnit;
    const byHooks = this.planner.groups.byId.size > 0 ? holdByHooks(this.planner, declared) : undefined;
    return byHooks ?? holdOnSwitch(this.#deps, view.state.source, key);
  }

  /** The unit that declares a Namespace may wait for another that cannot be applied until the Namespace exists. */
  #isNamespaceInDemand(view: SyncView, key: string, { object }: DeclaredObject): boolean {
    if (object.kind !== "Namespace" || object.apiVersion !== "v1" || this.#deps.live.get(key)) return false;
    return [...view.state.source.objects.values()].some(
      (other) =>
        other.object.metadata.namespace === object.metadata.name && !this.units.holdOn(view, other.unit, "change"),
    );
  }

  /** A hook's object may enter the inventory after the last pass. With no unit, it would be pruned if its unit failed. */
  #labelHooks(): void {
    const source = this.#host.view()?.state.source;
    if (!source?.units) return;
    const hooks = [...this.planner.groups.byId.values()].flatMap((group) => [...group.hooks]);
    this.#labeller.label({ ...source, objects: new Map(hooks.map(([key, { declared }]) => [key, declared])) });
  }

  #holdOnStep(group: HookGroup, step: DueStep | undefined): Hold | undefined {
    const view = this.#host.view();
    if (!view) return { by: "person", reason: "syncing is suspended", isProgressing: false };
    if (!step) return firstUnapplied(view, group.objects.keys());
    if (!this.#deps.overlay.desiredObject(step.hook.declared.object))
      return { by: "object", reason: "another controller still manages it", isProgressing: false };
    this.units.refresh();
    const isSuspended = view.state.source.units?.get(group.unit ?? "")?.sync === "suspended";
    // A failure needs its hooks even if the revert has ended the unit's approval.
    if (isRecoveryPhase(step.phase) && !isSuspended) return undefined;
    return (
      this.units.holdOn(view, group.unit, "change") ??
      holdByReleases(view, group, step) ??
      holdByObjects(view, group, step)
    );
  }

  #pendingHookIn(unit: string): Hold | undefined {
    for (const group of this.planner.groups.byId.values()) {
      const record = group.unit === unit ? this.planner.records.saved.get(group.id) : undefined;
      const [step] = record ? remainingSteps(record, group) : [];
      if (record && step) return holdByStep(record, group, step);
    }
    return undefined;
  }
}

function describeForRelease({ unit }: DeclaredObject, { reason, remedy }: Hold): string {
  return `${unit}: ${reason}. ${remedy}`.replace(/\.$/, "");
}
