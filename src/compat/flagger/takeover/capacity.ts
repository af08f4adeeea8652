// Keeps the target at the primary's size during a takeover. The target gets no requests until traffic moves, so its
// autoscaler would otherwise shrink it below what that traffic needs.
import { type KubeObject, refKey } from "../../../base/object.ts";
import { specOf } from "../../../base/pod-template.ts";
import { valueAt } from "../../../base/value.ts";
import { SCALED_OBJECT } from "../objects/edits.ts";
import { STEP_ANNOTATION, type TakeoverContext } from "./resources.ts";
import { get, patch } from "./writes.ts";

const PAUSED = "autoscaling.keda.sh/paused-replicas";

async function autoscalerOf(context: TakeoverContext): Promise<KubeObject | undefined> {
  return context.resources.autoscaler && get(context, context.resources.autoscaler);
}

/**
 * Stops the autoscaler from going below `count`. An HPA's original bounds are saved in an annotation, to be restored
 * later.
 */
async function holdAutoscaler(context: TakeoverContext, count: number): Promise<void> {
  const live = await autoscalerOf(context);
  if (!live) return;
  const { annotations = {} } = live.metadata;
  if (live.kind === SCALED_OBJECT.kind) {
    if (annotations[PAUSED] !== `${count}`)
      await patch(context, live, { metadata: { annotations: { [PAUSED]: `${count}` } } });
    return;
  }
  const [min = 1, max = 1] = ["minReplicas", "maxReplicas"].map((field) => Number(specOf(live)[field] ?? 1));
  if (min >= count) return;
  await patch(context, live, {
    metadata: { annotations: { [STEP_ANNOTATION]: annotations[STEP_ANNOTATION] ?? `${min} ${max}` } },
    spec: { minReplicas: count, maxReplicas: Math.max(max, count) },
  });
}

export async function restoreAutoscaler(context: TakeoverContext): Promise<void> {
  const { autoscaler } = context.resources;
  const live = await autoscalerOf(context);
  if (!autoscaler || !live) return;
  const { [PAUSED]: paused, [STEP_ANNOTATION]: bounds } = live.metadata.annotations ?? {};
  if (paused !== undefined) await patch(context, live, { metadata: { annotations: { [PAUSED]: null } } });
  if (bounds === undefined) return;
  const [min, max] = bounds.split(" ").map(Number);
  const declared = (field: string): unknown =>
    valueAt(context.objects.get(refKey(autoscaler))?.object, ["spec", field]);
  await patch(context, live, {
    metadata: { annotations: { [STEP_ANNOTATION]: null } },
    spec: { minReplicas: declared("minReplicas") ?? min, maxReplicas: declared("maxReplicas") ?? max },
  });
}

/** Scales the target to at least the primary's current size, which may still be changing. */
export async function scaleToPrimary(
  context: TakeoverContext,
  target: KubeObject,
  primary: KubeObject,
): Promise<KubeObject> {
  const count = specOf(primary).replicas;
  if (count === undefined) return target;
  await holdAutoscaler(context, count);
  return (specOf(target).replicas ?? 1) >= count ? target : patch(context, target, { spec: { replicas: count } });
}
