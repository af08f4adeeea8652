import { type KubeObject, refKey } from "../../base/object.ts";
import { specOf } from "../../base/pod-template.ts";
import type { ValuePath } from "../../base/value.ts";
import type { DeclaredObject } from "../../source/port.ts";
import type { Conversion } from "../conversion.ts";
import { type CanaryAnalysis, type CanarySpec, canaryDocument } from "./schema.ts";

export type RepositoryObjects = ReadonlyMap<string, DeclaredObject>;

/** A Canary document, with what it names. */
export interface ParsedCanary {
  out: Conversion;
  objects: RepositoryObjects;
  namespace: string;
  spec: CanarySpec;
  analysis: CanaryAnalysis;
  /** Where `analysis` is written, which has an older spelling. */
  analysisPath: ValuePath;
  target: { apiVersion: string; kind: "Deployment" | "DaemonSet" | "Service"; name: string };
  /** Absent when the repository does not hold it. */
  workload?: KubeObject;
  /** The name of the Service that clients call. */
  apex: string;
  /** The label by which Flagger tells its two sets of pods apart, and the target's value for it. */
  label?: [key: string, value: string];
}

export const KNATIVE_API_VERSION = "serving.knative.dev/v1";
const USUAL_LABELS = ["app", "name", "app.kubernetes.io/name"];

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
  out: Conversion,
  { apiVersion, kind = "Deployment", name }: CanarySpec["targetRef"],
): ParsedCanary["target"] | undefined {
  if (kind === "Deployment" || kind === "DaemonSet") return { apiVersion: "apps/v1", kind, name };
  if (kind === "Service" && apiVersion?.startsWith("serving.knative.dev/"))
    return { apiVersion: KNATIVE_API_VERSION, kind, name };
  const remedy = "Target a Deployment, a DaemonSet or a Knative Service.";
  out.report("error", ["spec", "targetRef", "kind"], `is ${kind}, which has no pods of its own to release`, remedy);
  return undefined;
}

/** Flagger's `-selector-labels` may name others, so a selector with none of the usual ones gives its first. */
function labelOf(workload: KubeObject | undefined): ParsedCanary["label"] {
  const written = Object.entries((workload && specOf(workload).selector?.matchLabels) ?? {});
  const labels = written.filter(([, value]) => typeof value === "string" && value !== "");
  return USUAL_LABELS.flatMap((usual) => labels.filter(([key]) => key === usual))[0] ?? labels[0];
}

/** Undefined, with the reasons reported, when the document cannot be used. */
export function readCanary(out: Conversion, objects: RepositoryObjects): ParsedCanary | undefined {
  const spec = out.parse(canaryDocument)?.spec;
  if (!spec) return undefined;
  const analysis = spec.analysis ?? spec.canaryAnalysis;
  const target = targetOf(out, spec.targetRef);
  if (!analysis) out.report("error", ["spec", "analysis"], "is required", "Add it.");
  if (spec.analysis && spec.canaryAnalysis)
    out.report("warning", ["spec", "canaryAnalysis"], "is overridden by analysis", "Remove it.");
  if (!analysis || !target) return undefined;
  const { namespace } = out;
  const workload = objects.get(refKey({ ...target, namespace }))?.object;
  const analysisPath = ["spec", spec.analysis ? "analysis" : "canaryAnalysis"];
  const apex = spec.service?.name ?? target.name;
  return { out, objects, namespace, spec, analysis, analysisPath, target, workload, apex, label: labelOf(workload) };
}
