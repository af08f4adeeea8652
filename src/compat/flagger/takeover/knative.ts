import { refOf } from "../../../base/object.ts";
import { Problem } from "../../../base/problem.ts";
import { valueAt } from "../../../base/value.ts";
import type { TakeoverContext } from "./resources.ts";
import { get, patch } from "./writes.ts";

const PRIMARY_REVISION = "flagger.app/primary-revision";

/** Flagger pins a Knative Service's traffic to one revision. Belay takes the Service's own template for stable. */
export async function unpinRevision(scene: TakeoverContext): Promise<undefined> {
  const live = await get(scene, refOf(scene.estate.workload));
  const serving = live?.metadata.annotations?.[PRIMARY_REVISION];
  if (!live || !serving) return;
  const latest = valueAt(live, ["status", "latestCreatedRevisionName"]);
  if (latest !== serving) {
    const remedy = "Let Flagger promote a version first, be it the one that serves.";
    throw new Problem(`${serving} serves, and its latest revision is ${latest}`, { remedy });
  }
  const { resourceVersion } = live.metadata;
  await patch(scene, live, {
    metadata: { resourceVersion, annotations: { [PRIMARY_REVISION]: null } },
    spec: { traffic: null },
  });
}
