import { sleep } from "../../base/clock.ts";
import { type KubeObject, refOf } from "../../base/object.ts";
import { mapConcurrently } from "../../base/parallel.ts";
import { kindId } from "../kinds.ts";
import { applySteps } from "../order.ts";
import type { RevisionSyncState } from "../revision-state.ts";
import type { Applier, SyncDeps } from "./applier.ts";
import { kindsDefinedBy, waitUntilServed } from "./crds.ts";
import type { DeclaredEntry, ObjectIndex } from "./object-index.ts";

export interface ApplyPass {
  deps: SyncDeps;
  applier: Applier;
  index: ObjectIndex;
  state: RevisionSyncState;
  /** Whether the object is in a back-off that this pass must respect. */
  isBackingOff(item: DeclaredEntry): boolean;
  /** Applies the object, and notes in `standing` how that went. */
  reconcile(item: DeclaredEntry): Promise<void>;
  /** False once a newer commit is in force. */
  isCurrent(): boolean;
  signal: AbortSignal;
}

/** An API server goes on validating by a CRD's old schema for a moment after it has stored the new one. */
const NEW_SCHEMA_MS = 1000;
/** Replies come in batches, so this keeps the server busy while half of them wait. */
const MAX_CONCURRENT_APPLIES = 28;

/** Lists each kind once, which answers for all its objects. What fails here fails again when it is applied. */
async function prepare({ applier, deps, signal }: ApplyPass, items: readonly DeclaredEntry[]): Promise<void> {
  const samples = new Map<string, KubeObject>();
  for (const [, { object }] of items) {
    if (applier.isPrepared(object)) continue;
    const counted = Object.hasOwn(object.spec ?? {}, "replicas");
    samples.set(`${kindId(object)} ${counted} ${deps.namespaces && object.metadata.namespace}`, object);
  }
  await mapConcurrently([...samples.values()], (object) => applier.prepare(object, signal).catch(() => undefined));
}

async function findDue(pass: ApplyPass): Promise<DeclaredEntry[]> {
  const { state, index } = pass;
  const unsure = index.due(state.source);
  await prepare(
    pass,
    unsure.filter((item) => !pass.isBackingOff(item)),
  );
  const due = unsure.length > 0 ? index.due(state.source) : [];
  const keys = new Set(due.map(([key]) => key));
  for (const key of state.failures.keys()) if (!keys.has(key)) state.failures.delete(key);
  return due.filter((item) => !pass.isBackingOff(item));
}

/** As the cluster will have them, leaving out those that cannot be applied yet. */
function applicableObjects({ applier, deps }: ApplyPass, items: readonly DeclaredEntry[]): KubeObject[] {
  return items.flatMap(([, { object }]) => (applier.isPrepared(object) && deps.kinds.withCorrectScope(object)) || []);
}

/** One write per shard lists them all, before any is created. */
function reserve(pass: ApplyPass, items: readonly DeclaredEntry[]): Promise<void> {
  return pass.deps.inventory.reserve(applicableObjects(pass, items), pass.signal);
}

/** Returns the ids of the kinds that these CRDs define, once those that are needed are served. */
async function waitForCrds(
  pass: ApplyPass,
  applied: readonly DeclaredEntry[],
  due: readonly DeclaredEntry[],
): Promise<Set<string>> {
  const { state, deps, signal } = pass;
  const defined = applied.flatMap(([key, { object }]) => (state.failures.has(key) ? [] : kindsDefinedBy(object)));
  const ids = new Set(defined.map(kindId));
  const instances = ids.size > 0 ? due.filter(([, { object }]) => ids.has(kindId(object))) : [];
  const needed = new Map(instances.map(([, { object }]) => [kindId(object), object]));
  await mapConcurrently([...needed.values()], (kind) => waitUntilServed(kind, deps, signal));
  await prepare(pass, instances);
  await reserve(pass, instances);
  return ids;
}

/** A wave holds back what git has changed, but never the repair of what was already applied. */
function holdBackChanges(pass: ApplyPass, items: DeclaredEntry[], blocker: string): DeclaredEntry[] {
  const { applier, state } = pass;
  return items.filter(([key, { object }]) => {
    if (applier.isPrepared(object) && applier.writeNeeded(object) !== "change") return true;
    state.failures.delete(key);
    state.waiting.set(key, blocker);
    return false;
  });
}

/** Applies, in order, all that differs and may go now. Resolves to whether a wave waits with reason to hope. */
export async function applyDue(pass: ApplyPass): Promise<boolean> {
  const { state, deps, signal } = pass;
  const due = await findDue(pass);
  await reserve(pass, due);
  const converge = (items: DeclaredEntry[]): Promise<unknown> =>
    mapConcurrently(
      items,
      async (item) => (pass.isCurrent() ? pass.reconcile(item) : undefined),
      MAX_CONCURRENT_APPLIES,
    );
  const steps = applySteps(due, ([, { object }]) => object);
  const waved = due.length > 0 && pass.index.hasWaves(state.source);
  const dueKeys = new Set(due.map(([key]) => key));
  for (const key of state.waiting.keys()) if (!dueKeys.has(key)) state.waiting.delete(key);
  let blocker: ReturnType<RevisionSyncState["blockerOf"]>;
  let redefined = new Set<string>();
  for (const [index, { wave, items }] of steps.entries()) {
    if (waved) blocker ??= state.blockerOf(wave);
    for (const [key] of items) state.waiting.delete(key);
    const going = blocker && Number.isFinite(wave) ? holdBackChanges(pass, items, blocker.reason) : items;
    await deps.live.bulkCreate(applicableObjects(pass, going).map(refOf), () => converge(going));
    // A later wave waits on health, which only the lists tell.
    if (steps[index + 1]?.wave !== wave) await deps.live.waitForResumedWatches();
    if (wave === -Infinity) redefined = await waitForCrds(pass, going, due);
    const early = going.filter(([key, { object }]) => state.failures.has(key) && redefined.has(kindId(object)));
    if (early.length === 0) continue;
    await sleep(deps.clock, NEW_SCHEMA_MS, signal);
    await converge(early);
  }
  return blocker?.hopeful ?? false;
}
