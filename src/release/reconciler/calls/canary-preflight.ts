// Dry-runs the objects that exist only during a release. Their rejection is no fault of the version, so it must be
// found before the release starts and could be blamed for it.
import { type KubeObject, refOf } from "../../../base/object.ts";
import { specOf } from "../../../base/pod-template.ts";
import { workloadId } from "../../../base/workload-id.ts";
import { ClusterError } from "../../../cluster/port.ts";
import { hasCanary, type ReleasePlan } from "../../../policy/release-plan.ts";
import { isConflict } from "../../../sync/apply/errors.ts";
import { ONLY_IF_ABSENT } from "../../../sync/apply/write.ts";
import { withResourceVersion } from "../../../sync/request-body.ts";
import { withoutStages } from "../../machine/start.ts";
import type { PreflightResult } from "../../model/observed.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import type { PromotionPreview, Release } from "../../model/release.ts";
import { stageTargetOf } from "../../model/stage-target.ts";
import {
  canaryOf,
  canaryServices,
  configCopies,
  needsConfigCopies,
  WORKLOAD_LABEL,
  withOwnerLabels,
} from "../../objects/canary-objects.ts";
import type { ReconcilerContext } from "../context.ts";
import { describeWriteError, isWriteRejected } from "../write-errors.ts";

async function whyNotCreated(
  { cluster, signal }: ReconcilerContext,
  { spec }: WorkloadRecord,
  object: KubeObject,
): Promise<string | undefined> {
  try {
    await cluster.apply(withResourceVersion(object, ONLY_IF_ABSENT), { dryRun: true, signal });
    return undefined;
  } catch (error) {
    if (!(error instanceof ClusterError) || !(isWriteRejected(error) || isConflict(error))) throw error;
    const live = await cluster.get(refOf(object), { signal });
    if (!live) return describeWriteError(error, spec, object);
    const isOwn = live.metadata.labels?.[WORKLOAD_LABEL] === object.metadata.labels?.[WORKLOAD_LABEL];
    return isOwn ? undefined : `${workloadId(object)} already exists, and is not this release's. Rename or delete it.`;
  }
}

/** The queued release as it will be when it creates its first pods. */
function asStarted(record: WorkloadRecord, queued: Release, planned: ReleasePlan, preview: PromotionPreview): Release {
  const plan = queued.shortcut ? withoutStages(planned) : planned;
  const size = Math.max(1, (preview.workload && specOf(preview.workload).replicas) ?? 1);
  const newPods = plan.stages.length > 0 ? stageTargetOf(plan, 0, { size, shrinkable: false }).newPods : size;
  return {
    ...queued,
    plan,
    preview: hasCanary(plan) ? preview : { ...preview, workload: undefined },
    usesConfigCopies: needsConfigCopies(record, plan),
    desired: { ...queued.desired, newPods },
  };
}

export async function dryRunCanary(
  context: ReconcilerContext,
  record: WorkloadRecord,
  queued: Release,
  plan: ReleasePlan,
  preview: PromotionPreview,
): Promise<Pick<PreflightResult, "preview" | "canaryError">> {
  const release = asStarted(record, queued, plan, preview);
  const firstRejection = async (objects: KubeObject[]): Promise<string | undefined> => {
    const owned = objects.map((object) => withOwnerLabels(release, context.instance, object));
    return (await Promise.all(owned.map((object) => whyNotCreated(context, record, object)))).find(Boolean);
  };
  const canary = hasCanary(release.plan) ? [canaryOf(record, release), ...canaryServices(record, release)] : [];
  const [canaryError, copyError] = await Promise.all([canary, configCopies(record, release)].map(firstRejection));
  if (canaryError || !copyError) return { preview: release.preview, canaryError };
  const withMetadata = { ...preview, ...release.preview, copiesNeedMetadata: true };
  return {
    preview: withMetadata,
    canaryError: await firstRejection(configCopies(record, { ...release, preview: withMetadata })),
  };
}
