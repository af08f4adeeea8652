// Converts Flagger's documents into Belay's, and generates the Services and routes that Flagger would have created.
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

/** Generates each route that the repository does not already hold. Returns all the routes, generated or not. */
function addRoutes(canary: ParsedCanary, mesh: MeshProvider): KubeObject[] {
  const { service } = canary.spec;
  const routes = (service && mesh.routes?.(canary, service)) ?? [];
  for (const route of routes) {
    const written = findObject(canary, route.apiVersion, route.kind, route.metadata.name);
    const message = written && `does not generate ${describeRef(refOf(written))}, since the repository holds it`;
    if (message)
      canary.conversion.report("warning", ["spec", "service"], message, `Make sure that it routes to ${canary.apex}.`);
    else canary.conversion.add(route);
  }
  return routes;
}

function convertCanary(conversion: Conversion, objects: RepositoryObjects, shared: SharedDocuments): void {
  const canary = readCanary(conversion, objects);
  const mesh = canary && meshProviderOf(canary);
  if (!canary || !mesh) return;
  const { workload, spec, target, label } = canary;
  addPolicy(canary, mesh, shared);
  if (!workload) return;
  editRelatedObjects(canary, workload);
  const hasPods = target.apiVersion !== KNATIVE_API_VERSION;
  if (hasPods && !label)
    conversion.report("error", ["spec", "targetRef"], "names a workload with no selector.matchLabels", "Add them.");
  if (hasPods && spec.service) addServices(canary, spec.service, workload);
  conversion.takeover = takeoverOf(canary, workload, mesh, hasPods ? addRoutes(canary, mesh) : []);
}

/** One conversion for each of Flagger's documents, in their order. */
export function convertFlagger(documents: readonly ForeignDocument[], objects: RepositoryObjects): Conversion[] {
  const all = documents.map((document) => new Conversion(document));
  const ofKind = (wanted: string): Conversion[] => all.filter(({ kind }) => kind === wanted);
  const templates = ofKind("MetricTemplate").map(readTemplate);
  const shared = {
    templates: new Map(templates.map((template) => [sharedName(template.conversion), template])),
    channels: new Set(ofKind("AlertProvider").map(sharedName)),
  };
  for (const conversion of all) {
    if (conversion.kind === "Canary") convertCanary(conversion, objects, shared);
    else if (conversion.kind === "AlertProvider") convertAlertProvider(conversion);
    else if (conversion.kind !== "MetricTemplate")
      conversion.report("error", ["kind"], "is not known", "Use Canary, MetricTemplate or AlertProvider.");
  }
  for (const template of templates) {
    if (shared.templates.get(sharedName(template.conversion)) === template) convertTemplate(template);
    else template.conversion.report("error", [], "is defined twice", "Rename or remove one.");
  }
  return all;
}
