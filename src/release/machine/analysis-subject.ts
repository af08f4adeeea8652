import type { AnalysisTarget, VersionPods } from "../../analysis/port.ts";
import { hasCanary } from "../../policy/release-plan.ts";
import { requestSeries } from "../../traffic/routing.ts";
import type { Observed } from "../model/observed.ts";
import type { PodSummary } from "../model/pods.ts";
import type { Release } from "../model/record.ts";
import { canaryName } from "../model/services.ts";
import { mainServiceOf, routeContext } from "../objects/canary-objects.ts";
import { podNamePattern, podViewOf } from "../workloads/pod-view.ts";

/** No pod has this name, where an empty pattern would match every series that lacks the label. */
const NO_POD = "-";

/** What the judge should measure now. */
export function analysisSubjectOf(
  release: Release,
  seen: Pick<Observed, "workload" | "canary" | "pods">,
): AnalysisTarget {
  const { name, namespace = "" } = release.workload.metadata;
  const { plan, phase, posture, oldPods, checkedSinceMs = release.startedMs, stageLiveMs } = release;
  const { candidates, old, driver } = podViewOf(release, seen);
  const service = mainServiceOf(release)?.metadata.name ?? name;
  const ownerOf = (hash: string | undefined): string => (driver.revisions ? (hash ?? NO_POD) : name);
  const side = (pods: PodSummary[]): VersionPods => ({
    workload: ownerOf(pods[0]?.hash),
    service,
    pods: podNamePattern(pods, driver) || NO_POD,
  });
  const beside = hasCanary(plan) && phase !== "probation";
  const allOnCanary =
    posture.pin?.to === "canary" || (typeof posture.split === "object" && posture.split.weight === 100);
  const stableServes = old.length > 0 && !allOnCanary;
  const route = routeContext(release);
  return {
    name,
    namespace,
    service,
    routerSeriesOf: route && ((measured) => requestSeries(route, measured)),
    canary: beside
      ? { ...side(candidates), workload: canaryName(name), service: canaryName(service) }
      : side(candidates),
    stable: stableServes ? side(old) : undefined,
    former: !stableServes && oldPods ? { workload: ownerOf(release.oldHashes[0]), service, pods: oldPods } : undefined,
    sinceMs: checkedSinceMs,
    stageSinceMs: phase === "probation" ? undefined : stageLiveMs,
  };
}
