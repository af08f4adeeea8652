import { sleep } from "../base/clock.ts";
import { type KubeObject, refOf } from "../base/object.ts";
import { inParallel } from "../base/parallel.ts";
import type { Applier, Knowledge } from "./applier.ts";
import { kindsDefinedBy, untilServed } from "./definitions.ts";
import { kindId } from "./kinds.ts";
import { applySteps } from "./order.ts";
import type { Standing } from "./standing.ts";
import type { Item, Survey } from "./survey.ts";

export interface Pass {
  known: Knowledge;
  applier: Applier;
  survey: Survey;
  standing: Standing;
  /** Whether the object is in a back-off that this pass must respect. */
  resting(item: Item): boolean;
  /** Applies the object, and notes in `standing` how that went. */
  converge(item: Item): Promise<void>;
  /** False once a newer commit is in force. */
  current(): boolean;
  signal: AbortSignal;
}

/** An API server goes on validating by a CRD's old schema for a moment after it has stored the new one. */
const NEW_SCHEMA_MS = 1000;
/** Replies come in batches, so this keeps the server busy while half of them wait. */
const APPLIES_AT_ONCE = 28;

/** Lists each kind once, which answers for all its objects. What fails here fails again when it is applied. */
async function prepare({ applier, known, signal }: Pass, items: readonly Item[]): Promise<void> {
  const samples = new Map<string, KubeObject>();
  for (const [, { object }] of items) {
    if (applier.prepared(object)) continue;
    const counted = Object.hasOwn(object.spec ?? {}, "replicas");
    samples.set(`${kindId(object)} ${counted} ${known.namespaces && object.metadata.namespace}`, object);
  }
  await inParallel([...samples.values()], (object) => applier.prepare(object, signal).catch(() => undefined));
}

async function findDue(pass: Pass): Promise<Item[]> {
  const { standing, survey } = pass;
  const unsure = survey.due(standing.source);
  await prepare(
    pass,
    unsure.filter((item) => !pass.resting(item)),
  );
  const due = unsure.length > 0 ? survey.due(standing.source) : [];
  const keys = new Set(due.map(([key]) => key));
  for (const key of standing.refusals.keys()) if (!keys.has(key)) standing.refusals.delete(key);
  return due.filter((item) => !pass.resting(item));
}

/** As the cluster will have them, leaving out those that cannot be applied yet. */
function placed({ applier, known }: Pass, items: readonly Item[]): KubeObject[] {
  return items.flatMap(([, { object }]) => (applier.prepared(object) && known.kinds.placed(object)) || []);
}

/** One write per shard lists them all, before any is created. */
function reserve(pass: Pass, items: readonly Item[]): Promise<void> {
  return pass.known.inventory.reserve(placed(pass, items), pass.signal);
}

/** Returns the ids of the kinds that these CRDs define, once those that are needed are served. */
async function awaitDefinitions(pass: Pass, applied: readonly Item[], due: readonly Item[]): Promise<Set<string>> {
  const { standing, known, signal } = pass;
  const defined = applied.flatMap(([key, { object }]) => (standing.refusals.has(key) ? [] : kindsDefinedBy(object)));
  const ids = new Set(defined.map(kindId));
  const instances = ids.size > 0 ? due.filter(([, { object }]) => ids.has(kindId(object))) : [];
  const needed = new Map(instances.map(([, { object }]) => [kindId(object), object]));
  await inParallel([...needed.values()], (kind) => untilServed(kind, known, signal));
  await prepare(pass, instances);
  await reserve(pass, instances);
  return ids;
}

/** A wave holds back what git has changed, but never the repair of what was already applied. */
function admitted(pass: Pass, items: Item[], blocker: string): Item[] {
  const { applier, standing } = pass;
  return items.filter(([key, { object }]) => {
    if (applier.prepared(object) && applier.need(object) !== "change") return true;
    standing.refusals.delete(key);
    standing.waiting.set(key, blocker);
    return false;
  });
}

/** Applies, in order, all that differs and may go now. Resolves to whether a wave waits with reason to hope. */
export async function applyDue(pass: Pass): Promise<boolean> {
  const { standing, known, signal } = pass;
  const due = await findDue(pass);
  await reserve(pass, due);
  const converge = (items: Item[]): Promise<unknown> =>
    inParallel(items, async (item) => (pass.current() ? pass.converge(item) : undefined), APPLIES_AT_ONCE);
  const steps = applySteps(due, ([, { object }]) => object);
  const waved = due.length > 0 && pass.survey.hasWaves(standing.source);
  const dueKeys = new Set(due.map(([key]) => key));
  for (const key of standing.waiting.keys()) if (!dueKeys.has(key)) standing.waiting.delete(key);
  let blocker: ReturnType<Standing["blockerOf"]>;
  let redefined = new Set<string>();
  for (const [index, { wave, items }] of steps.entries()) {
    if (waved) blocker ??= standing.blockerOf(wave);
    for (const [key] of items) standing.waiting.delete(key);
    const going = blocker && Number.isFinite(wave) ? admitted(pass, items, blocker.reason) : items;
    await known.live.filling(placed(pass, going).map(refOf), () => converge(going));
    // A later wave waits on health, which only the lists tell.
    if (steps[index + 1]?.wave !== wave) await known.live.filled();
    if (wave === -Infinity) redefined = await awaitDefinitions(pass, going, due);
    const early = going.filter(([key, { object }]) => standing.refusals.has(key) && redefined.has(kindId(object)));
    if (early.length === 0) continue;
    await sleep(known.clock, NEW_SCHEMA_MS, signal);
    await converge(early);
  }
  return blocker?.hopeful ?? false;
}
