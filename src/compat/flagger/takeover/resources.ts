import type { KubeObject, ObjectRef } from "../../../base/object.ts";
import { valueAt } from "../../../base/value.ts";
import type { TakeoverPorts } from "../../../source/port.ts";

/** What Flagger keeps in a cluster for one Canary, by name. */
export interface FlaggerResources {
  canary: ObjectRef;
  /** As git declares it. */
  workload: KubeObject;
  primary: ObjectRef;
  label?: [key: string, value: string];
  autoscaler?: ObjectRef;
  /** The Services and routes that Belay keeps, in the order in which they must be written. */
  kept: ObjectRef[];
  /** Routes that only Flagger has a use for. */
  spentRoutes: ObjectRef[];
  canaryService: ObjectRef;
  immovable?: string;
}

export interface TakeoverContext extends TakeoverPorts {
  estate: FlaggerResources;
}

/** On `<target>-primary`, which goes last: `claimed`, `copied`, then `switched` and the time of that. */
export const STEP_ANNOTATION = "belay/takeover";
/** Flagger puts it on the pod template of each primary. */
export const FLAGGER_ID = "flagger-id";

export function isCanaryOwner({ apiVersion, kind }: { apiVersion: string; kind: string }): boolean {
  return kind === "Canary" && apiVersion.startsWith("flagger.app/");
}

export function hasCanaryOwner({ metadata }: KubeObject): boolean {
  return metadata.ownerReferences?.some(isCanaryOwner) ?? false;
}

/** A Canary that was deleted with `--cascade=orphan` has left no owner. */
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
