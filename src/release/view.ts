import { hasCanary } from "../policy/release-plan.ts";
import { countReady, type Pod } from "./pods.ts";
import type { Release } from "./record.ts";
import type { Seen } from "./seen.ts";
import { canaryName } from "./services.ts";
import { specOf } from "./template.ts";
import { type Driver, statusOf } from "./workloads/driver.ts";
import { driverOf } from "./workloads/registry.ts";

/** The cluster as it bears on one release. Pods that are leaving are in none of the lists. */
export interface View {
  driver: Driver;
  /** The workload's full size. */
  size: number;
  /** Whether git owns the count, so that a stage may shrink stable. */
  shrinkable: boolean;
  /** The pods of the user's workload: all, those from before the release, and the others. */
  own: Pod[];
  old: Pod[];
  renewed: Pod[];
  canary: Pod[];
  /** The pods under judgement: the canary's, or where there is none the renewed ones. */
  fresh: Pod[];
  /** How many of those can serve. */
  freshReady: number;
}

export function viewOf(release: Release, seen: Pick<Seen, "workload" | "canary" | "pods">): View {
  const driver = driverOf(release.workload);
  const { name } = release.workload.metadata;
  const staying = seen.pods.filter(({ leaving }) => !leaving);
  const own = staying.filter((pod) => !pod.canary && driver.owns(name, pod));
  const canary = staying.filter((pod) => pod.canary && driver.owns(canaryName(name), pod));
  const isOld = ({ hash }: Pod): boolean => !release.touched || release.oldHashes.includes(hash);
  const renewed = own.filter((pod) => !isOld(pod));
  const declared = release.autoscaled ? undefined : specOf(release.workload).replicas;
  const beside = hasCanary(release.plan) && release.phase !== "probation";
  // Pods count as available only after the Deployment's minReadySeconds.
  const available = seen.canary ? (statusOf(seen.canary).availableReplicas ?? 0) : 0;
  return {
    driver,
    size: declared ?? driver.size(seen.workload ?? release.workload),
    shrinkable: declared !== undefined,
    own,
    old: own.filter(isOld),
    renewed,
    canary,
    fresh: beside ? canary : renewed,
    freshReady: beside ? Math.min(available, countReady(canary)) : countReady(renewed),
  };
}

/** The percent of requests that reach the new version. */
export function shareOf({ posture: { split, pin } }: Release, { own, old, canary }: View): number {
  const newInOwn = 1 - countReady(old) / (countReady(own) || 1);
  const byPods = pin ? Number(pin.to === "canary") : countReady(canary) / (countReady([...own, ...canary]) || 1);
  const toCanary = typeof split === "object" && pin?.to !== "canary" ? split.weight / 100 : byPods;
  const share = toCanary + (1 - toCanary) * (countReady(own) ? newInOwn : 0);
  return Math.round(share * 1000) / 10;
}

/** A regular expression for the names of these pods and, where it can be told, of their later replacements. */
export function namesOf(pods: readonly Pod[], driver: Driver): string {
  const patterns = pods.map((pod) => (driver.namesLike?.(pod) ?? pod.name).replaceAll(".", "[.]"));
  return [...new Set(patterns)].sort().join("|");
}
