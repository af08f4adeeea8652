import type { KubeObject } from "../../base/object.ts";
import { ClusterError } from "../../cluster/port.ts";
import { valueAt } from "../field-paths.ts";

/**
 * The API server fills in `rollingUpdate` by default and forbids it under Recreate or OnDelete, and an apply cannot
 * remove a field that nobody owns. If that is why an apply failed, returns the field of `spec` to patch first.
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
