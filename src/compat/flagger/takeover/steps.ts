// Every step is read from the cluster and safe to repeat, so a takeover needs no record.
import { describeRef, type KubeObject, refKey, refOf } from "../../../base/object.ts";
import { specOf, withSpec } from "../../../base/pod-template.ts";
import { Problem } from "../../../base/problem.ts";
import { valueAt } from "../../../base/value.ts";
import { isService, selectorOf } from "../../../release/model/services.ts";
import { healthOf } from "../../../sync/health/health.ts";
import { primaryName } from "../canary.ts";
import { restoreAutoscaler, scaleToPrimary } from "./capacity.ts";
import { deleteFlaggerObjects, deleteObsolete } from "./cleanup.ts";
import { copyPrimaryToTarget } from "./copy-primary.ts";
import { unpinRevision } from "./knative.ts";
import { ensureFlaggerStopped } from "./preconditions.ts";
import { isPrimary, STEP_ANNOTATION, stepOf, type TakeoverContext } from "./resources.ts";
import { get, overwrite, patch, removeCanaryOwner } from "./writes.ts";

/** Between taking traffic off the primary and deleting it. Load balancers outside the cluster are the slowest. */
const DRAIN_MS = 30_000;

function mark(scene: TakeoverContext, primary: KubeObject, step: string): Promise<KubeObject> {
  return patch(scene, primary, { metadata: { annotations: { [STEP_ANNOTATION]: step } } });
}

async function disownKept(scene: TakeoverContext): Promise<void> {
  for (const ref of scene.estate.kept) {
    const live = await get(scene, ref);
    if (live) await removeCanaryOwner(scene, live);
  }
}

function readyPods(workload: KubeObject | undefined): number {
  return Number(
    valueAt(workload, ["status", "availableReplicas"]) ?? valueAt(workload, ["status", "numberAvailable"]) ?? 0,
  );
}

async function claim(scene: TakeoverContext, primary: KubeObject): Promise<KubeObject> {
  const { immovable, workload } = scene.estate;
  if (immovable) throw new Problem(immovable, { remedy: "Move its traffic by hand, and delete the primary." });
  // After a promotion that failed, Flagger leaves all traffic on the target, whose pods must then not be replaced.
  if (readyPods(primary) === 0 && readyPods(await get(scene, refOf(workload))) > 0) {
    const remedy = "Repair it under Flagger, or send all traffic to the target and delete the primary.";
    throw new Problem(`${primary.metadata.name} has no ready pod, so the target may be what serves`, { remedy });
  }
  return mark(scene, primary, "claimed");
}

/** Services first: every backend that a route may name then reaches ready pods, before and after its own change. */
async function moveTraffic(scene: TakeoverContext, primary: KubeObject): Promise<void> {
  const { cluster, signal, objects, estate } = scene;
  const [key = "", value = ""] = estate.label ?? [];
  const services = await cluster.list(
    { apiVersion: "v1", kind: "Service", namespace: estate.primary.namespace },
    { signal },
  );
  const keys = estate.kept.map(refKey);
  for (const live of services) {
    const ref = refOf(live);
    if (keys.includes(refKey(ref)) || selectorOf(live)[key] !== primaryName(value)) continue;
    await patch(scene, live, { spec: { selector: { [key]: value } } });
  }
  for (const declared of keys.flatMap((one) => objects.get(one)?.object ?? [])) {
    if (!isService(declared)) {
      await overwrite(scene, declared, [["spec"]]);
      continue;
    }
    // Ports that git has changed may be the new version's, so they wait for its release.
    const live = await get(scene, refOf(declared));
    const wanted = withSpec(declared, { ports: specOf(live ?? declared).ports });
    await overwrite(scene, wanted, [
      ["spec", "selector"],
      ["spec", "ports"],
    ]);
  }
  await deleteObsolete(scene, estate.spentRoutes, primary);
}

/** Why the target cannot take the traffic yet, if it cannot. */
async function awaitTarget(scene: TakeoverContext, primary: KubeObject): Promise<string | undefined> {
  const ref = refOf(scene.estate.workload);
  const live = await get(scene, ref);
  if (!live) {
    await mark(scene, primary, "claimed");
    return "it was deleted, and is being made again";
  }
  const { state, reason } = healthOf(await scaleToPrimary(scene, live, primary));
  if (state !== "failed") return state === "healthy" ? undefined : `its own pods are starting: ${reason}`;
  throw new Problem(`its own pods do not start (${reason}), so ${primary.metadata.name} still serves`, {
    remedy: `Look at the pods of ${describeRef(ref)}. There must be room for both sets.`,
  });
}

async function replacePrimary(scene: TakeoverContext, found: KubeObject): Promise<string | undefined> {
  const { clock } = scene;
  let primary = stepOf(found).step ? found : await claim(scene, found);
  if (stepOf(primary).step === "claimed") {
    await removeCanaryOwner(scene, primary);
    await disownKept(scene);
    await copyPrimaryToTarget(scene, primary);
    primary = await mark(scene, primary, "copied");
  }
  if (stepOf(primary).step !== "switched") {
    const waiting = await awaitTarget(scene, primary);
    if (waiting) return waiting;
    await moveTraffic(scene, primary);
    primary = await mark(scene, primary, `switched ${new Date(clock.now()).toISOString()}`);
  }
  if (clock.now() < stepOf(primary).atMs + DRAIN_MS) return `${primary.metadata.name} is draining`;
  await restoreAutoscaler(scene);
  await deleteFlaggerObjects(scene, primary);
  return undefined;
}

export async function advanceTakeover(scene: TakeoverContext): Promise<string | undefined> {
  const { estate, objects } = scene;
  const [canary, found] = await Promise.all([get(scene, estate.canary), get(scene, estate.primary)]);
  const remains =
    found && isPrimary(found) && !found.metadata.deletionTimestamp && !objects.has(refKey(estate.primary));
  if (canary) await ensureFlaggerStopped(scene, canary);
  if (estate.workload.kind === "Service") return unpinRevision(scene);
  if (remains) return replacePrimary(scene, found);
  if (!canary) return undefined;
  await disownKept(scene);
  await deleteObsolete(scene, estate.spentRoutes, undefined);
  await deleteFlaggerObjects(scene, undefined);
  return undefined;
}
