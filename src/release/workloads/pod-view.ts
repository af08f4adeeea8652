import { specOf } from "../../base/pod-template.ts";
import { hasCanary } from "../../policy/release-plan.ts";
import type { Observed } from "../model/observed.ts";
import { countReady, type PodSummary } from "../model/pods.ts";
import type { Release } from "../model/record.ts";
import { canaryName } from "../model/services.ts";
import { statusCountsOf, type WorkloadDriver } from "./driver.ts";
import { driverOf } from "./registry.ts";

/** The cluster as it bears on one release. Pods that are leaving are in none of the lists. */
export interface PodView {
  driver: WorkloadDriver;
  /** The workload's full size. */
  size: number;
  /** Whether git owns the count, so that a stage may shrink stable. */
  shrinkable: boolean;
  /** The pods of the user's workload: all, those from before the release, and the others. */
  own: PodSummary[];
  old: PodSummary[];
  updated: PodSummary[];
  canary: PodSummary[];
  /** The pods under judgement: the canary's, or where there is none the renewed ones. */
  candidates: PodSummary[];
  /** How many of those can serve. */
  readyCandidates: number;
}

export function podViewOf(release: Release, seen: Pick<Observed, "workload" | "canary" | "pods">): PodView {
  const driver = driverOf(release.workload);
  const { name } = release.workload.metadata;
  const staying = seen.pods.filter(({ terminating }) => !terminating);
  const own = staying.filter((pod) => !pod.canary && driver.owns(name, pod));
  const canary = staying.filter((pod) => pod.canary && driver.owns(canaryName(name), pod));
  const isOld = ({ hash }: PodSummary): boolean => !release.touched || release.oldHashes.includes(hash);
  const updated = own.filter((pod) => !isOld(pod));
  const declared = release.autoscaled ? undefined : specOf(release.workload).replicas;
  const beside = hasCanary(release.plan) && release.phase !== "probation";
  // Pods count as available only after the Deployment's minReadySeconds.
  const available = seen.canary ? (statusCountsOf(seen.canary).availableReplicas ?? 0) : 0;
  return {
    driver,
    size: declared ?? driver.size(seen.workload ?? release.workload),
    shrinkable: declared !== undefined,
    own,
    old: own.filter(isOld),
    updated,
    canary,
    candidates: beside ? canary : updated,
    readyCandidates: beside ? Math.min(available, countReady(canary)) : countReady(updated),
  };
}

/** The percent of requests that reach the new version. */
export function newVersionShare({ posture: { split, pin } }: Release, { own, old, canary }: PodView): number {
  const newInOwn = 1 - countReady(old) / (countReady(own) || 1);
  const byPods = pin ? Number(pin.to === "canary") : countReady(canary) / (countReady([...own, ...canary]) || 1);
  const toCanary = typeof split === "object" && pin?.to !== "canary" ? split.weight / 100 : byPods;
  const share = toCanary + (1 - toCanary) * (countReady(own) ? newInOwn : 0);
  return Math.round(share * 1000) / 10;
}

/** A regular expression for the names of these pods and, where it can be told, of their later replacements. */
export function podNamePattern(pods: readonly PodSummary[], driver: WorkloadDriver): string {
  const patterns = pods.map((pod) => (driver.podNamePattern?.(pod) ?? pod.name).replaceAll(".", "[.]"));
  return [...new Set(patterns)].sort().join("|");
}
