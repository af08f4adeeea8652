import { randomBytes } from "node:crypto";
import { describeRef, refOf } from "../base/object.ts";
import { imagesOf } from "../base/pod-template.ts";
import { workloadId } from "../base/workload-id.ts";
import { shortestMs } from "../policy/release-plan.ts";
import { asksToSkip, skipsStages, withoutStages } from "../release/machine/start.ts";
import { changedConfig, versionOf, versionsDiffer } from "../release/model/version.ts";
import { planRelease } from "../release/workloads/plan-release.ts";
import type { Source } from "../source/port.ts";
import type { SyncNote } from "../sync/report.ts";
import type { PlannedRelease, SourceComparison } from "./port.ts";

/** Only an existing workload whose pods would change gets a release. A new workload is applied directly. */
export function plannedReleases(
  source: Source,
  { pairs }: SourceComparison,
): { releases: PlannedRelease[]; refused: SyncNote[] } {
  const releases: PlannedRelease[] = [];
  const refused: SyncNote[] = [];
  const objects = [...source.objects.values()].map(({ object }) => object);
  const digestKey = randomBytes(16);
  for (const [key, policy] of source.policies) {
    const { before, after, declared } = pairs.get(key) ?? {};
    if (!before || !after || !declared) continue;
    const from = versionOf(before, (config) => pairs.get(config)?.before, digestKey);
    const to = versionOf(after, (config) => pairs.get(config)?.after, digestKey);
    if (!versionsDiffer(from, to)) continue;
    const planned = planRelease(policy, declared.object, objects);
    if ("reason" in planned) {
      refused.push({ object: workloadId(after), reason: planned.reason, remedy: planned.remedy });
      continue;
    }
    const plan = skipsStages(policy, asksToSkip(before, after)) ? withoutStages(planned.plan) : planned.plan;
    releases.push({
      workload: workloadId(after),
      policy: policy.name,
      strategy: plan.strategy,
      router: plan.traffic.router,
      from: imagesOf(from.template),
      to: imagesOf(to.template),
      config: changedConfig(from, to).map((config) => describeRef(refOf(config))),
      stages: plan.stages,
      checks: plan.stages.length > 0 ? policy.analysis.metrics.map(({ name }) => name) : [],
      shortestMs: shortestMs(plan, policy),
    });
  }
  return { releases, refused };
}
