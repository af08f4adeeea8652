import type { Observed } from "../model/observed.ts";
import type { PodSummary } from "../model/pods.ts";
import { isInPhase, isSuspended, type Release } from "../model/release.ts";
import { podViewOf } from "./pod-view.ts";

/** The pods that Belay itself must delete for the workload to reach its desired state. */
export function podsToEvict(
  release: Release | undefined,
  observed: Pick<Observed, "workload" | "canary" | "pods">,
): PodSummary[] {
  const frozen = isInPhase(release, "probation") || isSuspended(release);
  if (!release?.stableUpdated || !observed.workload || frozen) return [];
  const { driver, updated } = podViewOf(release, observed);
  const { workload, batch, newPods } = release.desired;
  const pods = observed.pods.filter((pod) => driver.owns(release.workload.metadata.name, pod));
  const staging = workload === "staged" && batch ? { ...batch, count: newPods } : undefined;
  return driver.podsToEvict?.({ live: observed.workload, pods, updated, batch: staging }) ?? [];
}
