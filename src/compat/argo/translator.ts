// Converts Argo Rollouts' documents. Only `belay migrate` does so: `belay run` applies them like any other object.
import { groupOf, refKey } from "../../base/object.ts";
import { fieldsOf, valueAt } from "../../base/value.ts";
import type { DeclaredObject, Translator } from "../../source/port.ts";
import { unlessEmpty } from "../../traffic/objects.ts";
import { Conversion } from "../conversion.ts";
import { AnalysisConverter, type ParsedAnalysisTemplate } from "./analysis.ts";
import { type Rollout, reportOtherFields, rolloutDocument, templateDocument } from "./schema.ts";
import { blueGreenFields, canaryFields } from "./strategies.ts";

type Objects = ReadonlyMap<string, DeclaredObject>;

const KINDS = ["Rollout", "AnalysisTemplate", "ClusterAnalysisTemplate"];
const DEPLOYMENT = { apiVersion: "apps/v1", kind: "Deployment" };
const SHARED_FIELDS = [
  "replicas",
  "selector",
  "template",
  "minReadySeconds",
  "revisionHistoryLimit",
  "progressDeadlineSeconds",
];

/** Adds the Deployment that replaces the Rollout, or edits the one that `workloadRef` names. Returns its name. */
function addDeployment(conversion: Conversion, { metadata, spec }: Rollout, objects: Objects): string {
  const { name, labels, annotations } = metadata;
  const { maxSurge, maxUnavailable } = fieldsOf(spec.strategy.canary);
  if (!spec.workloadRef) {
    const strategy =
      (maxSurge ?? maxUnavailable) === undefined ? undefined : { rollingUpdate: { maxSurge, maxUnavailable } };
    const fields = Object.fromEntries(SHARED_FIELDS.map((field) => [field, spec[field]]));
    conversion.add({ ...DEPLOYMENT, metadata: { name, labels, annotations }, spec: { ...fields, strategy } });
    return name;
  }
  const key = refKey({ ...DEPLOYMENT, namespace: conversion.namespace, name: spec.workloadRef.name });
  const count = spec.replicas ?? 1;
  if (!objects.has(key))
    conversion.report(
      "error",
      ["spec", "workloadRef"],
      "names a Deployment that is not in the repository",
      "Commit it.",
    );
  else if (valueAt(objects.get(key)?.object, ["spec", "replicas"]) !== count)
    conversion.edits.push({ key, path: ["spec", "replicas"], value: count });
  return spec.workloadRef.name;
}

function retargetAutoscalers(conversion: Conversion, name: string, objects: Objects): void {
  for (const [key, { object }] of objects) {
    const path = ["spec", "scaleTargetRef"];
    const target = fieldsOf(valueAt(object, path));
    if (
      object.metadata.namespace === conversion.namespace &&
      target.kind === "Rollout" &&
      target.name === conversion.name
    )
      conversion.edits.push({ key, path, value: { ...DEPLOYMENT, name } });
  }
}

function convertRollout(conversion: Conversion, templates: ParsedAnalysisTemplate[], objects: Objects): void {
  const rollout = conversion.parse(rolloutDocument);
  if (!rollout) return;
  const { strategy, progressDeadlineSeconds = 600, paused } = rollout.spec;
  const { canary = { steps: [] }, blueGreen } = strategy;
  reportOtherFields(conversion, ["spec"], [...SHARED_FIELDS, "strategy", "workloadRef", "paused"]);
  const name = addDeployment(conversion, rollout, objects);
  retargetAutoscalers(conversion, name, objects);
  const argoCanaryService = blueGreen?.previewService ?? canary.canaryService;
  if (argoCanaryService) {
    const path = ["spec", "strategy", ...(blueGreen ? ["blueGreen", "previewService"] : ["canary", "canaryService"])];
    const canaryService = `${blueGreen?.activeService ?? canary.stableService ?? name}-canary`;
    conversion.report(
      "warning",
      path,
      "is not carried over",
      `Remove the Service ${argoCanaryService}: Belay creates ${canaryService} for each release.`,
    );
  }
  const analyses = new AnalysisConverter(conversion, templates, argoCanaryService);
  const fields = blueGreen
    ? blueGreenFields(conversion, blueGreen, analyses)
    : canaryFields(conversion, canary, analyses);
  const policy = {
    targets: [{ kind: DEPLOYMENT.kind, namespace: conversion.namespace, name }],
    ...fields,
    analysis: analyses.analysis,
    hooks: unlessEmpty(analyses.hooks),
    progressDeadline: `${progressDeadlineSeconds}s`,
    suspend: paused,
  };
  conversion.addBelayDocument("RolloutPolicy", conversion.name, policy, { spec: ["spec", "strategy"] });
}

export const argo: Translator<Conversion> = {
  claims(document) {
    const { apiVersion, kind } = fieldsOf(document);
    return groupOf(String(apiVersion)) === "argoproj.io" && KINDS.includes(String(kind));
  },
  async translate(documents, objects) {
    const all = documents.map((document) => new Conversion(document));
    const templates = all
      .filter(({ kind }) => kind !== "Rollout")
      .map((conversion) => ({ conversion, spec: conversion.parse(templateDocument)?.spec }));
    for (const { conversion } of templates) reportOtherFields(conversion, ["spec"], ["args", "metrics"]);
    for (const conversion of all) if (conversion.kind === "Rollout") convertRollout(conversion, templates, objects);
    return all;
  },
};
