// For `belay migrate` alone: left as they are, Argo's documents are applied like any other object.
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

/** Gives the name of the Deployment that takes the Rollout's place. */
function addDeployment(out: Conversion, { metadata, spec }: Rollout, objects: Objects): string {
  const { name, labels, annotations } = metadata;
  const { maxSurge, maxUnavailable } = fieldsOf(spec.strategy.canary);
  if (!spec.workloadRef) {
    const strategy =
      (maxSurge ?? maxUnavailable) === undefined ? undefined : { rollingUpdate: { maxSurge, maxUnavailable } };
    const fields = Object.fromEntries(SHARED_FIELDS.map((field) => [field, spec[field]]));
    out.add({ ...DEPLOYMENT, metadata: { name, labels, annotations }, spec: { ...fields, strategy } });
    return name;
  }
  const key = refKey({ ...DEPLOYMENT, namespace: out.namespace, name: spec.workloadRef.name });
  const count = spec.replicas ?? 1;
  if (!objects.has(key))
    out.report("error", ["spec", "workloadRef"], "names a Deployment that is not in the repository", "Commit it.");
  else if (valueAt(objects.get(key)?.object, ["spec", "replicas"]) !== count)
    out.edits.push({ key, path: ["spec", "replicas"], value: count });
  return spec.workloadRef.name;
}

function retargetAutoscalers(out: Conversion, name: string, objects: Objects): void {
  for (const [key, { object }] of objects) {
    const path = ["spec", "scaleTargetRef"];
    const target = fieldsOf(valueAt(object, path));
    if (object.metadata.namespace === out.namespace && target.kind === "Rollout" && target.name === out.name)
      out.edits.push({ key, path, value: { ...DEPLOYMENT, name } });
  }
}

function convertRollout(out: Conversion, templates: ParsedAnalysisTemplate[], objects: Objects): void {
  const rollout = out.parse(rolloutDocument);
  if (!rollout) return;
  const { strategy, progressDeadlineSeconds = 600, paused } = rollout.spec;
  const { canary = { steps: [] }, blueGreen } = strategy;
  reportOtherFields(out, ["spec"], [...SHARED_FIELDS, "strategy", "workloadRef", "paused"]);
  const name = addDeployment(out, rollout, objects);
  retargetAutoscalers(out, name, objects);
  const second = blueGreen?.previewService ?? canary.canaryService;
  if (second) {
    const path = ["spec", "strategy", ...(blueGreen ? ["blueGreen", "previewService"] : ["canary", "canaryService"])];
    const twin = `${blueGreen?.activeService ?? canary.stableService ?? name}-canary`;
    out.report(
      "warning",
      path,
      "is not carried over",
      `Remove the Service ${second}: Belay makes ${twin} for each release.`,
    );
  }
  const analyses = new AnalysisConverter(out, templates, second);
  const fields = blueGreen ? blueGreenFields(out, blueGreen, analyses) : canaryFields(out, canary, analyses);
  const policy = {
    targets: [{ kind: DEPLOYMENT.kind, namespace: out.namespace, name }],
    ...fields,
    analysis: analyses.analysis,
    hooks: unlessEmpty(analyses.hooks),
    progressDeadline: `${progressDeadlineSeconds}s`,
    suspend: paused,
  };
  out.addBelayDocument("RolloutPolicy", out.name, policy, { spec: ["spec", "strategy"] });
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
      .map((out) => ({ out, spec: out.parse(templateDocument)?.spec }));
    for (const { out } of templates) reportOtherFields(out, ["spec"], ["args", "metrics"]);
    for (const out of all) if (out.kind === "Rollout") convertRollout(out, templates, objects);
    return all;
  },
};
