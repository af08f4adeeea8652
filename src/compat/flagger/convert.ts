import { describeRef, type KubeObject, refOf } from "../../base/object.ts";
import type { ForeignDocument } from "../../source/port.ts";
import { Conversion } from "../conversion.ts";
import { findObject, KNATIVE_API_VERSION, type ParsedCanary, type RepositoryObjects, readCanary } from "./canary.ts";
import type { MeshProvider } from "./mesh-providers/port.ts";
import { meshProviderOf } from "./mesh-providers/registry.ts";
import { editRelatedObjects } from "./objects/edits.ts";
import { addServices } from "./objects/services.ts";
import { addPolicy } from "./policy/rollout-policy.ts";
import {
  convertAlertProvider,
  convertTemplate,
  readTemplate,
  type SharedDocuments,
  sharedName,
} from "./policy/shared-documents.ts";
import { takeoverOf } from "./takeover/takeover.ts";

/** Gives the routes, be they generated or written in their place. */
function addRoutes(canary: ParsedCanary, mesh: MeshProvider): KubeObject[] {
  const { service } = canary.spec;
  const routes = (service && mesh.routes?.(canary, service)) ?? [];
  for (const route of routes) {
    const written = findObject(canary, route.apiVersion, route.kind, route.metadata.name);
    const message = written && `does not generate ${describeRef(refOf(written))}, since the repository holds it`;
    if (message)
      canary.out.report("warning", ["spec", "service"], message, `Make sure that it routes to ${canary.apex}.`);
    else canary.out.add(route);
  }
  return routes;
}

function convertCanary(out: Conversion, objects: RepositoryObjects, shared: SharedDocuments): void {
  const canary = readCanary(out, objects);
  const mesh = canary && meshProviderOf(canary);
  if (!canary || !mesh) return;
  const { workload, spec, target, label } = canary;
  addPolicy(canary, mesh, shared);
  if (!workload) return;
  editRelatedObjects(canary, workload);
  const hasPods = target.apiVersion !== KNATIVE_API_VERSION;
  if (hasPods && !label)
    out.report("error", ["spec", "targetRef"], "names a workload with no selector.matchLabels", "Add them.");
  if (hasPods && spec.service) addServices(canary, spec.service, workload);
  out.takeover = takeoverOf(canary, workload, mesh, hasPods ? addRoutes(canary, mesh) : []);
}

/** One conversion for each of Flagger's documents, in their order. */
export function convertFlagger(documents: readonly ForeignDocument[], objects: RepositoryObjects): Conversion[] {
  const all = documents.map((document) => new Conversion(document));
  const ofKind = (wanted: string): Conversion[] => all.filter(({ kind }) => kind === wanted);
  const templates = ofKind("MetricTemplate").map(readTemplate);
  const shared = {
    templates: new Map(templates.map((template) => [sharedName(template.out), template])),
    channels: new Set(ofKind("AlertProvider").map(sharedName)),
  };
  for (const out of all) {
    if (out.kind === "Canary") convertCanary(out, objects, shared);
    else if (out.kind === "AlertProvider") convertAlertProvider(out);
    else if (out.kind !== "MetricTemplate")
      out.report("error", ["kind"], "is not known", "Use Canary, MetricTemplate or AlertProvider.");
  }
  for (const template of templates) {
    if (shared.templates.get(sharedName(template.out)) === template) convertTemplate(template);
    else template.out.report("error", [], "is defined twice", "Rename or remove one.");
  }
  return all;
}
