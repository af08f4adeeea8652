import type { KubeObject, ObjectRef } from "../../../base/object.ts";
import { valueAt } from "../../../base/value.ts";
import type { TakeoverPorts } from "../../../source/port.ts";

/** References to the objects that Flagger manages in a cluster for one Canary. */
export interface FlaggerResources {
  canary: ObjectRef;
  /** The target workload, as git declares it. */
  workload: KubeObject;
  primary: ObjectRef;
  label?: [key: string, value: string];
  autoscaler?: ObjectRef;
  /** The Services and routes that Belay keeps, in the order in which they must be written. */
  kept: ObjectRef[];
  /** Routes that only Flagger needs. They are deleted. */
  obsoleteRoutes: ObjectRef[];
  canaryService: ObjectRef;
  takeoverBlocker?: string;
}

export interface TakeoverContext extends TakeoverPorts {
  resources: FlaggerResources;
}

/**
 * Records a takeover's progress on `<target>-primary`, which is deleted last. Its value is `claimed`, then `copied`,
 * then `switched <time>`.
 */
export const STEP_ANNOTATION = "belay/takeover";
/** The annotation that Flagger puts on the pod template of each primary. */
export const FLAGGER_ID = "flagger-id";

export function isCanaryOwner({ apiVersion, kind }: { apiVersion: string; kind: string }): boolean {
  return kind === "Canary" && apiVersion.startsWith("flagger.app/");
}

export function hasCanaryOwner({ metadata }: KubeObject): boolean {
  return metadata.ownerReferences?.some(isCanaryOwner) ?? false;
}

/**
 * Whether Flagger created this workload. Annotations count too, because deleting a Canary with `--cascade=orphan`
 * removes the owner reference.
 */
export function isPrimary(live: KubeObject): boolean {
  const marks = [
    live.metadata.annotations?.[STEP_ANNOTATION],
    valueAt(live, ["spec", "template", "metadata", "annotations", FLAGGER_ID]),
  ];
  return hasCanaryOwner(live) || marks.some(Boolean);
}

export function stepOf({ metadata }: KubeObject): { step: string; atMs: number } {
  const [step = "", time = ""] = (metadata.annotations?.[STEP_ANNOTATION] ?? "").split(" ");
  return { step, atMs: Date.parse(time) };
}
