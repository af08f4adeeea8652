import { type Clock, sleep } from "../../base/clock.ts";
import { deepEqual } from "../../base/digest.ts";
import { describeRef, type KubeObject, keyOf, refOf } from "../../base/object.ts";
import { type Cluster, ClusterError } from "../../cluster/port.ts";
import {
  adoptedManagedFields,
  hasFormerOwners,
  OWNED_REPLICAS,
  OWNED_TEMPLATE,
  ownsReplicas,
  PATCH_MANAGER,
} from "../adoption.ts";
import { annotation, ignoredPaths, REPLACE_ANNOTATION } from "../annotations.ts";
import type { LiveObjects } from "../drift/live-objects.ts";
import { valueAt, without, withValueOf } from "../field-paths.ts";
import { belayFields } from "../managed-fields.ts";
import { REPLICAS, replicasOf, withResourceVersion } from "../request-body.ts";
import { assertNotForeign, isConflict, isImmutableFieldError } from "./errors.ts";
import { strategyFieldToPatch } from "./update-strategy.ts";

export interface WriteRequest {
  cluster: Cluster;
  clock: Clock;
  live: LiveObjects;
  instance: string;
  /** As `asApplied` gives it. */
  object: KubeObject;
  autoscaled: boolean;
  /** Asked of a fresh read, where the write rests only on what a watch has shown. */
  stillNeeded?(): boolean;
  resourceVersion?: string;
  /** It is for a sync, and no release waits for it. */
  bulk?: boolean;
  signal: AbortSignal;
}

export interface WriteResult {
  object: KubeObject;
  created: boolean;
  /** Present when the object had to be read first. */
  before?: KubeObject;
}

/**
 * No stored object has this version, so an apply that carries it can only create. That finds an object which
 * is already there, perhaps another instance's, with no read and no race.
 */
export const ONLY_IF_ABSENT = "1";
const MAX_CONFLICT_ATTEMPTS = 5;
const DELETION_POLLS_MS = [0, 100, 200, 400, 800, 1600, 3200];

/** What to send over an object that exists: no count for an autoscaler's, and ignored fields as they are. */
export function toUpdateBody(object: KubeObject, current: KubeObject, autoscaled: boolean): KubeObject {
  const kept = ignoredPaths(object).reduce<unknown>((body, path) => withValueOf(body, current, path), object);
  return without(kept as KubeObject, autoscaled ? [REPLICAS] : []);
}

function send({ cluster, live, bulk, signal }: WriteRequest, body: KubeObject): Promise<KubeObject> {
  return live.observeReply(keyOf(body), cluster.apply(body, { bulk, signal }));
}

/** Sends an object that exists. */
async function update(write: WriteRequest, body: KubeObject): Promise<KubeObject> {
  try {
    return await send(write, body);
  } catch (error) {
    const field = strategyFieldToPatch(error, body);
    if (!field) throw error;
    const { resourceVersion } = body.metadata;
    const spec = { [field]: { type: valueAt(body, "spec", field, "type"), rollingUpdate: null } };
    const options = { fieldManager: PATCH_MANAGER, signal: write.signal };
    const { metadata } = await write.cluster.patch(refOf(body), { metadata: { resourceVersion }, spec }, options);
    return send(write, withResourceVersion(body, resourceVersion && metadata.resourceVersion));
  }
}

/** Whether the pods stay as they are if the fields that git does not declare are left in the template. */
async function keepsPods({ cluster, signal }: WriteRequest, body: KubeObject, current: KubeObject): Promise<boolean> {
  const template = valueAt(current, "spec", "template");
  if (template === undefined) return false;
  try {
    return deepEqual(template, valueAt(await cluster.apply(body, { dryRun: true, signal }), "spec", "template"));
  } catch (error) {
    if (error instanceof ClusterError && error.status === 422) return false;
    throw error;
  }
}

/** Takes over from earlier tools, and lets go of a count that the apply omits, which would otherwise fall to one. */
async function updateFieldOwners(write: WriteRequest, body: KubeObject, current: KubeObject): Promise<KubeObject> {
  const countOmitted = replicasOf(body) === undefined;
  const adopting = hasFormerOwners(current);
  if (!adopting && !(countOmitted && ownsReplicas(current))) return current;
  const spared = countOmitted ? [OWNED_REPLICAS] : [];
  if (adopting && !belayFields(current) && (await keepsPods(write, body, current))) spared.push(OWNED_TEMPLATE);
  const { resourceVersion } = current.metadata;
  const metadata = { resourceVersion, managedFields: adoptedManagedFields(current, spared) };
  return write.cluster.patch(refOf(current), { metadata }, { signal: write.signal });
}

async function replace(write: WriteRequest, current: KubeObject): Promise<WriteResult> {
  const { cluster, clock, object, signal } = write;
  // Validation comes before the name clash, so any other answer means that the new object could not be created.
  await cluster.create(object, { dryRun: true, signal }).catch((error) => {
    if (!isConflict(error)) throw error;
  });
  await cluster.delete(refOf(object), { uid: current.metadata.uid, signal });
  for (const delayMs of DELETION_POLLS_MS) {
    if (delayMs > 0) await sleep(clock, delayMs, signal);
    if (await cluster.get(refOf(object), { signal })) continue;
    return { object: await send(write, object), created: false };
  }
  throw new ClusterError(503, "Terminating", "it is being replaced, and the old object is still being deleted");
}

async function readAndWrite(write: WriteRequest): Promise<WriteResult | undefined> {
  const { cluster, live, object, resourceVersion, signal } = write;
  const before = await live.observeReply(keyOf(object), cluster.get(refOf(object), { signal }));
  if (write.stillNeeded?.() === false) return undefined;
  if (resourceVersion && resourceVersion !== before?.metadata.resourceVersion) {
    throw new ClusterError(409, "Conflict", `${describeRef(refOf(object))} has changed since it was read`);
  }
  if (!before) return { object: await send(write, object), created: true };
  assertNotForeign(before, write.instance);
  const body = toUpdateBody(object, before, write.autoscaled);
  try {
    const current = await updateFieldOwners(write, body, before);
    const exact = resourceVersion !== undefined || ignoredPaths(object).length > 0;
    const sent = withResourceVersion(body, exact ? current.metadata.resourceVersion : undefined);
    return { object: await update(write, sent), created: false, before };
  } catch (error) {
    if (isImmutableFieldError(error) && annotation(object, REPLACE_ANNOTATION) === "true")
      return replace(write, before);
    throw error;
  }
}

/** The one request that most writes need. Undefined when the object has to be read first. */
async function writeWithoutRead(write: WriteRequest): Promise<WriteResult | undefined> {
  const { object, resourceVersion } = write;
  const seen = write.live.get(keyOf(object));
  if (!seen) {
    if (resourceVersion) return undefined;
    try {
      return { object: await send(write, withResourceVersion(object, ONLY_IF_ABSENT)), created: true };
    } catch (error) {
      if (isConflict(error) || isImmutableFieldError(error)) return undefined;
      throw error;
    }
  }
  const body = without(object, write.autoscaled ? [REPLICAS] : []);
  const handOver = seen.formerOwners || (seen.ownsReplicas && replicasOf(body) === undefined);
  if (handOver || ignoredPaths(object).length > 0 || annotation(object, REPLACE_ANNOTATION) === "true")
    return undefined;
  return { object: await update(write, withResourceVersion(body, resourceVersion)), created: false };
}

/** Creates, adopts, changes or replaces one object. Undefined when a fresh read showed nothing to do. */
export async function writeObject(write: WriteRequest): Promise<WriteResult | undefined> {
  const written = write.stillNeeded ? undefined : await writeWithoutRead(write);
  if (written) return written;
  for (let tries = 1; ; tries++) {
    try {
      return await readAndWrite(write);
    } catch (error) {
      if (!isConflict(error) || write.resourceVersion || tries === MAX_CONFLICT_ATTEMPTS) throw error;
    }
  }
}
