import { type KubeObject, refKey } from "../../base/object.ts";
import { specOf } from "../../base/pod-template.ts";
import type { ValuePath } from "../../base/value.ts";
import type { DeclaredObject } from "../../source/port.ts";
import type { Conversion } from "../conversion.ts";
import { type CanaryAnalysis, type CanarySpec, canaryDocument } from "./schema.ts";

export type RepositoryObjects = ReadonlyMap<string, DeclaredObject>;

/** A parsed Flagger Canary, with the objects that it refers to. */
export interface ParsedCanary {
  conversion: Conversion;
  objects: RepositoryObjects;
  namespace: string;
  spec: CanarySpec;
  analysis: CanaryAnalysis;
  /** The path of `analysis` in the document. Older documents call the field `canaryAnalysis`. */
  analysisPath: ValuePath;
  target: { apiVersion: string; kind: "Deployment" | "DaemonSet" | "Service"; name: string };
  /** The target workload. Absent if it is not in the repository. */
  workload?: KubeObject;
  /** The name of the Service that clients call. */
  apex: string;
  /** The label that Flagger uses to tell the target's pods from the primary's, with the target's value. */
  label?: [key: string, value: string];
}

export const KNATIVE_API_VERSION = "serving.knative.dev/v1";
const DEFAULT_SELECTOR_LABELS = ["app", "name", "app.kubernetes.io/name"];

export const primaryName = (name: string): string => `${name}-primary`;

export function findObject(
  canary: ParsedCanary,
  apiVersion: string,
  kind: string,
  name: string,
): KubeObject | undefined {
  return canary.objects.get(refKey({ apiVersion, kind, namespace: canary.namespace, name }))?.object;
}

function targetOf(
  conversion: Conversion,
  { apiVersion, kind = "Deployment", name }: CanarySpec["targetRef"],
): ParsedCanary["target"] | undefined {
  if (kind === "Deployment" || kind === "DaemonSet") return { apiVersion: "apps/v1", kind, name };
  if (kind === "Service" && apiVersion?.startsWith("serving.knative.dev/"))
    return { apiVersion: KNATIVE_API_VERSION, kind, name };
  const remedy = "Target a Deployment, a DaemonSet or a Knative Service.";
  conversion.report(
    "error",
    ["spec", "targetRef", "kind"],
    `is ${kind}, which has no pods of its own to release`,
    remedy,
  );
  return undefined;
}

/**
 * Flagger's `-selector-labels` flag can name other labels, so a selector with none of the usual ones falls back to its
 * first.
 */
function labelOf(workload: KubeObject | undefined): ParsedCanary["label"] {
  const written = Object.entries((workload && specOf(workload).selector?.matchLabels) ?? {});
  const labels = written.filter(([, value]) => typeof value === "string" && value !== "");
  return DEFAULT_SELECTOR_LABELS.flatMap((usual) => labels.filter(([key]) => key === usual))[0] ?? labels[0];
}

/** Returns undefined, after reporting why, if the document cannot be used. */
export function readCanary(conversion: Conversion, objects: RepositoryObjects): ParsedCanary | undefined {
  const spec = conversion.parse(canaryDocument)?.spec;
  if (!spec) return undefined;
  const analysis = spec.analysis ?? spec.canaryAnalysis;
  const target = targetOf(conversion, spec.targetRef);
  if (!analysis) conversion.report("error", ["spec", "analysis"], "is required", "Add it.");
  if (spec.analysis && spec.canaryAnalysis)
    conversion.report("warning", ["spec", "canaryAnalysis"], "is overridden by analysis", "Remove it.");
  if (!analysis || !target) return undefined;
  const { namespace } = conversion;
  const workload = objects.get(refKey({ ...target, namespace }))?.object;
  const analysisPath = ["spec", spec.analysis ? "analysis" : "canaryAnalysis"];
  const apex = spec.service?.name ?? target.name;
  return {
    conversion,
    objects,
    namespace,
    spec,
    analysis,
    analysisPath,
    target,
    workload,
    apex,
    label: labelOf(workload),
  };
}
