// Edits the user's autoscalers, config and Services, whose meaning depended on Flagger's `-primary` objects.

import { deepEqual } from "../../../base/digest.ts";
import { describeRef, type KubeObject, keyOf, refOf } from "../../../base/object.ts";
import { referencesOf } from "../../../base/pod-references.ts";
import { specOf, templateOf } from "../../../base/pod-template.ts";
import { itemsOf, scalarsOf, type ValuePath, valueAt } from "../../../base/value.ts";
import type { KindRef } from "../../../cluster/port.ts";
import { TRACK_CONFIG_ANNOTATION } from "../../../release/model/config.ts";
import { isService } from "../../../release/model/services.ts";
import { isWorkload } from "../../../release/workloads/registry.ts";
import { findObject, type ParsedCanary, primaryName } from "../canary.ts";

const CONFIG_TRACKING = "flagger.app/config-tracking";
const AUTOSCALER_PATH = ["spec", "autoscalerRef"];
export const SCALED_OBJECT = { apiVersion: "keda.sh/v1alpha1", kind: "ScaledObject" };

export function addEdit({ conversion }: ParsedCanary, object: KubeObject, path: ValuePath, value: unknown): void {
  if (value === undefined || deepEqual(valueAt(object, path), value)) return;
  conversion.edits.push({ key: keyOf(object), path, value: JSON.parse(JSON.stringify(value)) });
}

export function autoscalerKind({ spec }: ParsedCanary): KindRef {
  const isKeda = spec.autoscalerRef?.kind === SCALED_OBJECT.kind;
  return isKeda ? SCALED_OBJECT : { apiVersion: "autoscaling/v2", kind: "HorizontalPodAutoscaler" };
}

/**
 * Removes `-primary` and `-canary` from the names in an autoscaler's query. Under Belay the autoscaler sizes stable for
 * the whole load, so its query must name the target itself.
 */
function stableQuery(canary: ParsedCanary, query: string, path: ValuePath): string {
  const { target, apex, label, conversion } = canary;
  const labelValue = label?.[1] ?? target.name;
  const names = [target.name, apex, labelValue];
  const own = query.replace(/[\w.-]+/g, (word) => {
    const side = names.find((name) => word.startsWith(primaryName(name)) || word.startsWith(`${name}-canary`));
    return side ? side + word.slice(side.length).replace(/^-(primary|canary)/, "") : word;
  });
  if (own !== query) conversion.report("notice", path, `has a query that was rewritten to name ${target.name} itself`);
  return own;
}

function editAutoscaler(canary: ParsedCanary): void {
  const { autoscalerRef } = canary.spec;
  if (!autoscalerRef) return;
  const { name, primaryScalerReplicas: bounds, primaryScalerQueries: queries = {} } = autoscalerRef;
  const { apiVersion, kind } = autoscalerKind(canary);
  const autoscaler = findObject(canary, apiVersion, kind, name);
  if (!autoscaler) {
    const consequence = bounds || Object.keys(queries).length > 0 ? ", so its primaryScaler fields have no effect" : "";
    canary.conversion.report(
      "warning",
      AUTOSCALER_PATH,
      `names a ${kind} that is not in the repository${consequence}`,
      "Commit it.",
    );
    return;
  }
  const suffix = kind === SCALED_OBJECT.kind ? "ReplicaCount" : "Replicas";
  addEdit(canary, autoscaler, ["spec", `min${suffix}`], bounds?.minReplicas);
  addEdit(canary, autoscaler, ["spec", `max${suffix}`], bounds?.maxReplicas);
  const triggers = itemsOf(specOf(autoscaler).triggers);
  for (const [index, trigger] of triggers.entries()) {
    const query = valueAt(queries, [String(valueAt(trigger, ["name"]))]) ?? valueAt(trigger, ["metadata", "query"]);
    if (typeof query === "string")
      addEdit(
        canary,
        autoscaler,
        ["spec", "triggers", index, "metadata", "query"],
        stableQuery(canary, query, AUTOSCALER_PATH),
      );
  }
  for (const key of Object.keys(queries).filter(
    (one) => !triggers.some((trigger) => valueAt(trigger, ["name"]) === one),
  ))
    canary.conversion.report(
      "warning",
      [...AUTOSCALER_PATH, "primaryScalerQueries", key],
      `names no trigger of ${name}`,
    );
}

function editConfig(canary: ParsedCanary, workload: KubeObject): void {
  for (const { key } of referencesOf(templateOf(workload), canary.namespace)) {
    const config = canary.objects.get(key)?.object;
    if (config && /^disable/.test(config.metadata.annotations?.[CONFIG_TRACKING] ?? ""))
      addEdit(canary, config, ["metadata", "annotations", TRACK_CONFIG_ANNOTATION], "false");
  }
}

/**
 * Finds selectors for the `-primary` label value, which no pod has under Belay. A Service's selector is corrected,
 * because the Service would lose every endpoint. Any other object gets a warning.
 */
function fixPrimarySelectors(canary: ParsedCanary, [key, value]: [string, string], own: string[]): void {
  for (const { object, at } of canary.objects.values()) {
    if (object.metadata.namespace !== canary.namespace || isWorkload(object) || own.includes(keyOf(object))) continue;
    if (isService(object)) {
      const path = ["spec", "selector", key];
      if (valueAt(object, path) === primaryName(value)) addEdit(canary, object, path, value);
      continue;
    }
    const selects = [...scalarsOf(object.spec)].some(
      ([scalar, path]) =>
        scalar === primaryName(value) &&
        path.some(
          (step) =>
            /^(pod|workload|endpoint)Selector$/.test(`${step}`) ||
            (step === "selector" && object.kind !== "ServiceMonitor"),
        ),
    );
    if (!selects) continue;
    const message = `${describeRef(refOf(object))} selects pods labelled ${primaryName(value)}, but no pod has that label under Belay`;
    canary.conversion.findings.push({
      severity: "warning",
      message,
      remedy: `Make sure that it selects ${key}: ${value}.`,
      at,
    });
  }
}

export function editRelatedObjects(canary: ParsedCanary, workload: KubeObject): void {
  const { label, spec, apex } = canary;
  editAutoscaler(canary);
  editConfig(canary, workload);
  const names = spec.service ? [apex, primaryName(apex)] : [];
  const services = names.flatMap((name) => findObject(canary, "v1", "Service", name) ?? []);
  if (label) fixPrimarySelectors(canary, label, services.map(keyOf));
  if (specOf(workload).replicas === 0 && !spec.autoscalerRef) {
    const remedy =
      "Under Belay this Deployment serves the traffic. Set its replica count, or remove the replicas field.";
    canary.conversion.report("error", ["spec", "targetRef"], "names a Deployment with replicas: 0", remedy);
  }
}
