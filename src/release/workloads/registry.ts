import { groupOf, type KubeObject } from "../../base/object.ts";
import { daemonSet } from "./daemonset.ts";
import { deployment } from "./deployment.ts";
import type { WorkloadDriver } from "./driver.ts";
import { knativeService } from "./knative.ts";
import { statefulSet } from "./statefulset.ts";

const DRIVERS: readonly WorkloadDriver[] = [deployment, statefulSet, daemonSet, knativeService];

export const WORKLOAD_KINDS = DRIVERS.map(({ group, kind }) => ({ apiVersion: `${group}/v1`, kind }));

export function findDriver({ apiVersion, kind }: KubeObject): WorkloadDriver | undefined {
  return DRIVERS.find((driver) => driver.kind === kind && driver.group === groupOf(apiVersion));
}

/** Whether Belay can release this kind in stages. */
export function isWorkload(object: KubeObject): boolean {
  return findDriver(object) !== undefined;
}

export function driverOf(workload: KubeObject): WorkloadDriver {
  const driver = findDriver(workload);
  if (!driver) throw new Error(`${workload.kind} is not a kind of workload`);
  return driver;
}

/** For a workload known only as `namespace/Kind/name`. This relies on no two drivers having the same kind. */
export function apiVersionOf(kind: string): string {
  return `${(DRIVERS.find((driver) => driver.kind === kind) ?? deployment).group}/v1`;
}

/** Whether the router is built into one kind of workload, as Knative's is, and so cannot split any other. */
export function isRouterOfKind(router: string): boolean {
  return DRIVERS.some(({ revisions }) => revisions?.router === router);
}
