// How a workload is named in status files, in the log and on the command line.
import { describeRef, type KubeObject, refOf } from "./object.ts";

/** `namespace/Kind/name`. */
export function workloadId(workload: KubeObject): string {
  return describeRef(refOf(workload));
}

/** Turns `namespace/Kind/name` into `namespace/name`. */
export function shortName(workload: string): string {
  return workload.replace(/\/[^/]*\//, "/");
}

/** Whether what a person typed (`name`, `namespace/name` or `namespace/Kind/name`) names this workload. */
export function matchesWorkload(workload: string, given: string): boolean {
  const short = shortName(workload);
  return workload.toLowerCase() === given.toLowerCase() || short === given || short.replace(/^[^/]*\//, "") === given;
}
