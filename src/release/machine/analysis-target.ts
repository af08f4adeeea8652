import type { AnalysisSubject, VersionPods } from "../../analysis/port.ts";
import { probePathsOf } from "../../analysis/series/probes.ts";
import { hasCanary } from "../../policy/release-plan.ts";
import { requestSeries } from "../../traffic/routing.ts";
import type { Observed } from "../model/observed.ts";
import { countReady, type PodSummary } from "../model/pods.ts";
import { asForward, type Release } from "../model/release.ts";
import { canaryName } from "../model/services.ts";
import { mainServiceOf, routeContext } from "../objects/canary-objects.ts";
import { podNamePattern, podViewOf } from "../workloads/pod-view.ts";

/** A pattern that fits no pod. An empty pattern would match every series that lacks the label. */
const NO_POD = "-";

/** The pods and Services that a check should measure now, for the new version and for the old. */
export function analysisTargetOf(
  release: Release,
  observed: Pick<Observed, "workload" | "canary" | "pods">,
): AnalysisSubject {
  const { name, namespace = "" } = release.workload.metadata;
  const { desired, oldPods, startedMs, splitLiveMs } = release;
  const { candidates, old, driver } = podViewOf(release, observed);
  const service = mainServiceOf(release)?.metadata.name ?? name;
  const ownerOf = (hash: string | undefined): string => (driver.revisions ? (hash ?? NO_POD) : name);
  const describe = (pods: PodSummary[]): VersionPods => ({
    workload: ownerOf(pods[0]?.hash),
    service,
    pods: podNamePattern(pods, driver) || NO_POD,
    readyPods: driver.revisions ? undefined : countReady(pods),
    namedSinceMs: driver.reusesPodNames ? Math.max(0, ...pods.map(({ createdMs = 0 }) => createdMs)) : undefined,
  });
  const onProbation = release.phase.name === "probation";
  const allOnCanary =
    desired.pin?.to === "canary" || (typeof desired.split === "object" && desired.split.weight === 100);
  const stableServes = old.length > 0 && !allOnCanary;
  const route = routeContext(release);
  return {
    name,
    namespace,
    service,
    routerSeriesOf: route && ((measured) => requestSeries(route, measured)),
    canary:
      hasCanary(release.plan) && !onProbation
        ? { ...describe(candidates), workload: canaryName(name), service: canaryName(service) }
        : describe(candidates),
    stable: stableServes ? describe(old) : undefined,
    former:
      !stableServes && oldPods.namePattern
        ? { workload: ownerOf(oldPods.hashes[0]), service, pods: oldPods.namePattern }
        : undefined,
    probePaths: probePathsOf(release.version.template),
    sinceMs: asForward(release)?.checkedSinceMs ?? startedMs,
    stageSinceMs: onProbation ? undefined : splitLiveMs,
  };
}
