// Until the target gets requests, its autoscaler would shrink it to less than they need.
import { type KubeObject, refKey } from "../../../base/object.ts";
import { specOf } from "../../../base/pod-template.ts";
import { valueAt } from "../../../base/value.ts";
import { SCALED_OBJECT } from "../objects/edits.ts";
import { STEP_ANNOTATION, type TakeoverContext } from "./resources.ts";
import { get, patch } from "./writes.ts";

const PAUSED = "autoscaling.keda.sh/paused-replicas";

async function autoscalerOf(scene: TakeoverContext): Promise<KubeObject | undefined> {
  return scene.estate.autoscaler && get(scene, scene.estate.autoscaler);
}

/** An HPA's own bounds are noted on it, to be put back. */
async function holdAutoscaler(scene: TakeoverContext, count: number): Promise<void> {
  const live = await autoscalerOf(scene);
  if (!live) return;
  const { annotations = {} } = live.metadata;
  if (live.kind === SCALED_OBJECT.kind) {
    if (annotations[PAUSED] !== `${count}`)
      await patch(scene, live, { metadata: { annotations: { [PAUSED]: `${count}` } } });
    return;
  }
  const [least = 1, most = 1] = ["minReplicas", "maxReplicas"].map((field) => Number(specOf(live)[field] ?? 1));
  if (least >= count) return;
  await patch(scene, live, {
    metadata: { annotations: { [STEP_ANNOTATION]: annotations[STEP_ANNOTATION] ?? `${least} ${most}` } },
    spec: { minReplicas: count, maxReplicas: Math.max(most, count) },
  });
}

export async function restoreAutoscaler(scene: TakeoverContext): Promise<void> {
  const { autoscaler } = scene.estate;
  const live = await autoscalerOf(scene);
  if (!autoscaler || !live) return;
  const { [PAUSED]: paused, [STEP_ANNOTATION]: bounds } = live.metadata.annotations ?? {};
  if (paused !== undefined) await patch(scene, live, { metadata: { annotations: { [PAUSED]: null } } });
  if (bounds === undefined) return;
  const [least, most] = bounds.split(" ").map(Number);
  const declared = (field: string): unknown => valueAt(scene.objects.get(refKey(autoscaler))?.object, ["spec", field]);
  await patch(scene, live, {
    metadata: { annotations: { [STEP_ANNOTATION]: null } },
    spec: { minReplicas: declared("minReplicas") ?? least, maxReplicas: declared("maxReplicas") ?? most },
  });
}

/** Gives the target at least the primary's size, which may still be changing. */
export async function scaleToPrimary(
  scene: TakeoverContext,
  target: KubeObject,
  primary: KubeObject,
): Promise<KubeObject> {
  const count = specOf(primary).replicas;
  if (count === undefined) return target;
  await holdAutoscaler(scene, count);
  return (specOf(target).replicas ?? 1) >= count ? target : patch(scene, target, { spec: { replicas: count } });
}
