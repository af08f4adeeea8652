import { refOf } from "../../../base/object.ts";
import { Problem } from "../../../base/problem.ts";
import { valueAt } from "../../../base/value.ts";
import type { TakeoverContext } from "./resources.ts";
import { get, patch } from "./writes.ts";

const PRIMARY_REVISION = "flagger.app/primary-revision";

/**
 * Removes Flagger's pin of a Knative Service's traffic to one revision. Belay treats the Service's template as stable,
 * so the pinned revision must be the latest one.
 */
export async function unpinRevision(context: TakeoverContext): Promise<undefined> {
  const live = await get(context, refOf(context.resources.workload));
  const serving = live?.metadata.annotations?.[PRIMARY_REVISION];
  if (!live || !serving) return;
  const latest = valueAt(live, ["status", "latestCreatedRevisionName"]);
  if (latest !== serving) {
    const remedy = "Let Flagger promote a version first. It can be the version that already serves.";
    throw new Problem(`${serving} serves the traffic, but the latest revision is ${latest}`, { remedy });
  }
  const { resourceVersion } = live.metadata;
  await patch(context, live, {
    metadata: { resourceVersion, annotations: { [PRIMARY_REVISION]: null } },
    spec: { traffic: null },
  });
}
