// The steps that move a live workload from Flagger to Belay. Progress is read from the cluster and every step is safe
// to repeat, so a takeover needs no stored record.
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

/**
 * The wait between taking traffic off the primary and deleting it. It allows for external load balancers, which are the
 * slowest to react.
 */
const DRAIN_MS = 30_000;

function recordStep(context: TakeoverContext, primary: KubeObject, step: string): Promise<KubeObject> {
  return patch(context, primary, { metadata: { annotations: { [STEP_ANNOTATION]: step } } });
}

async function removeCanaryOwners(context: TakeoverContext): Promise<void> {
  for (const ref of context.resources.kept) {
    const live = await get(context, ref);
    if (live) await removeCanaryOwner(context, live);
  }
}

function readyPods(workload: KubeObject | undefined): number {
  return Number(
    valueAt(workload, ["status", "availableReplicas"]) ?? valueAt(workload, ["status", "numberAvailable"]) ?? 0,
  );
}

async function claim(context: TakeoverContext, primary: KubeObject): Promise<KubeObject> {
  const { takeoverBlocker, workload } = context.resources;
  if (takeoverBlocker)
    throw new Problem(takeoverBlocker, { remedy: "Move its traffic by hand, and delete the primary." });
  // After a failed promotion, Flagger leaves all traffic on the target. Replacing the target's pods would then drop
  // requests.
  if (readyPods(primary) === 0 && readyPods(await get(context, refOf(workload))) > 0) {
    const remedy = "Repair it under Flagger, or send all traffic to the target and delete the primary.";
    throw new Problem(`${primary.metadata.name} has no ready pod, so the target may be serving the traffic`, {
      remedy,
    });
  }
  return recordStep(context, primary, "claimed");
}

/**
 * Services are changed before routes, so that every backend that a route names has ready pods both before and after the
 * route changes.
 */
async function moveTraffic(context: TakeoverContext, primary: KubeObject): Promise<void> {
  const { cluster, signal, objects, resources } = context;
  const [key = "", value = ""] = resources.label ?? [];
  const services = await cluster.list(
    { apiVersion: "v1", kind: "Service", namespace: resources.primary.namespace },
    { signal },
  );
  const keys = resources.kept.map(refKey);
  for (const live of services) {
    const ref = refOf(live);
    if (keys.includes(refKey(ref)) || selectorOf(live)[key] !== primaryName(value)) continue;
    await patch(context, live, { spec: { selector: { [key]: value } } });
  }
  for (const declared of keys.flatMap((one) => objects.get(one)?.object ?? [])) {
    if (!isService(declared)) {
      await overwrite(context, declared, [["spec"]]);
      continue;
    }
    // The live ports are kept. Ports that changed in git may belong to the new version, so they wait for its release.
    const live = await get(context, refOf(declared));
    const wanted = withSpec(declared, { ports: specOf(live ?? declared).ports });
    await overwrite(context, wanted, [
      ["spec", "selector"],
      ["spec", "ports"],
    ]);
  }
  await deleteObsolete(context, resources.obsoleteRoutes, primary);
}

/** Returns why the target cannot take the traffic yet, or undefined if it can. */
async function awaitTarget(context: TakeoverContext, primary: KubeObject): Promise<string | undefined> {
  const ref = refOf(context.resources.workload);
  const live = await get(context, ref);
  if (!live) {
    await recordStep(context, primary, "claimed");
    return "the target was deleted, and is being recreated";
  }
  const { state, reason } = healthOf(await scaleToPrimary(context, live, primary));
  if (state !== "failed") return state === "healthy" ? undefined : `the target's pods are starting: ${reason}`;
  throw new Problem(`the target's pods do not start (${reason}), so ${primary.metadata.name} still serves`, {
    remedy: `Look at the pods of ${describeRef(ref)}. The cluster needs capacity for both the target and the primary.`,
  });
}

async function replacePrimary(context: TakeoverContext, found: KubeObject): Promise<string | undefined> {
  const { clock } = context;
  let primary = stepOf(found).step ? found : await claim(context, found);
  if (stepOf(primary).step === "claimed") {
    await removeCanaryOwner(context, primary);
    await removeCanaryOwners(context);
    await copyPrimaryToTarget(context, primary);
    primary = await recordStep(context, primary, "copied");
  }
  if (stepOf(primary).step !== "switched") {
    const waiting = await awaitTarget(context, primary);
    if (waiting) return waiting;
    await moveTraffic(context, primary);
    primary = await recordStep(context, primary, `switched ${new Date(clock.now()).toISOString()}`);
  }
  if (clock.now() < stepOf(primary).atMs + DRAIN_MS) return `${primary.metadata.name} is draining`;
  await restoreAutoscaler(context);
  await deleteFlaggerObjects(context, primary);
  return undefined;
}

export async function advanceTakeover(context: TakeoverContext): Promise<string | undefined> {
  const { resources, objects } = context;
  const [canary, found] = await Promise.all([get(context, resources.canary), get(context, resources.primary)]);
  const hasPrimary =
    found && isPrimary(found) && !found.metadata.deletionTimestamp && !objects.has(refKey(resources.primary));
  if (canary) await ensureFlaggerStopped(context, canary);
  if (resources.workload.kind === "Service") return unpinRevision(context);
  if (hasPrimary) return replacePrimary(context, found);
  if (!canary) return undefined;
  await removeCanaryOwners(context);
  await deleteObsolete(context, resources.obsoleteRoutes, undefined);
  await deleteFlaggerObjects(context, undefined);
  return undefined;
}
