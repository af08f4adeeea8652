import { describeRef, type KubeObject, refOf } from "../../../base/object.ts";
import { specOf } from "../../../base/pod-template.ts";
import { Problem } from "../../../base/problem.ts";
import { valueAt } from "../../../base/value.ts";
import { ClusterError } from "../../../cluster/port.ts";
import type { TakeoverContext } from "./resources.ts";
import { patch } from "./writes.ts";

const IDLE_PHASES = ["Initialized", "Succeeded", "Failed", "Waiting", "Terminated"];
const FINALIZER = "finalizer.flagger.app";
/** The labels that Flagger's chart and its kustomization put on the controller. */
const CONTROLLER_LABELS = ["app.kubernetes.io/name=flagger", "app=flagger"];
const SUSPEND_REMEDY = "Suspend whatever applies the Canary, and set its spec.suspend to true in the cluster";

async function runningController({ cluster, signal }: TakeoverContext): Promise<KubeObject | undefined> {
  for (const labels of CONTROLLER_LABELS) {
    const found = await cluster
      .list({ apiVersion: "apps/v1", kind: "Deployment", labels }, { signal })
      .catch((cause) => {
        if (!(cause instanceof ClusterError) || cause.status !== 403) throw cause;
        throw new Problem("Belay is not permitted to list Deployments, so it cannot tell whether Flagger is running", {
          remedy: `${SUSPEND_REMEDY}.`,
          cause,
        });
      });
    const running = found.find((one) => specOf(one).replicas !== 0 || valueAt(one, ["status", "replicas"]));
    if (running) return running;
  }
  return undefined;
}

/**
 * Throws a Problem while Flagger may still act on the workload. Otherwise suspends the Canary and removes its
 * finalizer, so that Flagger leaves the workload alone if it is started again.
 */
export async function ensureFlaggerStopped(context: TakeoverContext, canary: KubeObject): Promise<void> {
  const phase = valueAt(canary, ["status", "phase"]);
  if (phase && !IDLE_PHASES.includes(String(phase))) {
    const remedy = "Let Flagger finish or roll back, and then stop it.";
    throw new Problem(`Flagger is still acting on it: its Canary is ${phase}`, { remedy });
  }
  const { suspend, revertOnDeletion } = specOf(canary);
  const controller = suspend ? undefined : await runningController(context);
  if (controller) {
    const remedy = `${SUSPEND_REMEDY}, or scale Flagger to zero. Do not delete the Canary: that would delete the pods that serve.`;
    throw new Problem(`Flagger is still acting on it: ${describeRef(refOf(controller))} is running`, { remedy });
  }
  const { finalizers = [], resourceVersion } = canary.metadata;
  if (suspend && !revertOnDeletion && !finalizers.includes(FINALIZER)) return;
  await patch(context, canary, {
    metadata: { resourceVersion, finalizers: finalizers.filter((finalizer) => finalizer !== FINALIZER) },
    spec: { suspend: true, revertOnDeletion: null },
  });
}
