import type { KubeObject } from "../../base/object.ts";
import { ClusterError } from "../../cluster/port.ts";
import { valueAt } from "../field-paths.ts";

/**
 * The server fills in `rollingUpdate`, no apply can remove a field that nobody owns, and under Recreate or OnDelete
 * it is forbidden. Where that is why an apply failed, this is the field of `spec` that must be patched first.
 */
export function strategyFieldToPatch(error: unknown, object: KubeObject): string | undefined {
  if (!(error instanceof ClusterError) || error.status !== 422 || error.causes.length === 0) return undefined;
  return ["strategy", "updateStrategy"].find(
    (name) =>
      error.causes.every(({ field }) => field === `spec.${name}.rollingUpdate`) &&
      ["Recreate", "OnDelete"].includes(String(valueAt(object, "spec", name, "type"))) &&
      valueAt(object, "spec", name, "rollingUpdate") == null,
  );
}
