import { toMs } from "../../../base/duration.ts";
import { imagesOf } from "../../../base/pod-template.ts";
import { describeError } from "../../../base/problem.ts";
import { workloadId } from "../../../base/workload-id.ts";
import type { HookResult } from "../../../hooks/port.ts";
import type { UpstreamInstance } from "../../../policy/schema/rollout.ts";
import type { WorkloadRecord } from "../../model/record.ts";
import type { Release } from "../../model/release.ts";
import type { WorkloadStatus } from "../../model/report.ts";
import type { ReconcilerContext } from "../context.ts";

/** Finds the workload by its full name or, since clusters often name namespaces differently, by kind and name. */
function counterparts(statuses: WorkloadStatus[], id: string): WorkloadStatus[] {
  const withoutNamespace = (workload: string): string => workload.slice(workload.indexOf("/"));
  const exact = statuses.filter(({ workload }) => workload === id);
  return exact.length > 0
    ? exact
    : statuses.filter(({ workload }) => withoutNamespace(workload) === withoutNamespace(id));
}

function reasonToWait(
  { instance, soak }: UpstreamInstance,
  statuses: WorkloadStatus[],
  images: string[],
  nowMs: number,
): string | undefined {
  if (statuses.length === 0) return `${instance} has no status for this workload`;
  const runs = statuses.find(({ stable }) => images.every((image) => stable.images.includes(image)));
  if (!runs) return `${instance} has not promoted ${images.join(", ")}`;
  if (runs.phase === "rolling-back" && !runs.wanted) return `${instance} is rolling it back`;
  const soakedMs = Date.parse(runs.stable.promotedAt) + toMs(soak ?? "0");
  return nowMs < soakedMs ? `it soaks on ${instance} until ${new Date(soakedMs).toISOString()}` : undefined;
}

/** Whether every instance under `after` has promoted the images that this release brings. */
export async function checkUpstream(
  context: ReconcilerContext,
  record: WorkloadRecord,
  release: Release,
  signal: AbortSignal,
): Promise<HookResult> {
  const running = imagesOf(record.stable.template);
  const images = imagesOf(release.version.template).filter((image) => !running.includes(image));
  for (const upstream of images.length > 0 ? record.spec.policy.after : []) {
    let message: string | undefined;
    try {
      const statuses = counterparts(await context.history.upstream(upstream, signal), workloadId(release.workload));
      message = reasonToWait(upstream, statuses, images, context.clock.now());
    } catch (error) {
      message = `the status of ${upstream.instance} cannot be read (${describeError(error)})`;
    }
    if (message) return { ok: false, message };
  }
  return { ok: true, message: "" };
}
