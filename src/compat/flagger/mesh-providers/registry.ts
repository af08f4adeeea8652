import type { KubeObject } from "../../../base/object.ts";
import { templateOf } from "../../../base/pod-template.ts";
import { didYouMean } from "../../../base/suggest.ts";
import { itemsOf, scalarsOf, valueAt } from "../../../base/value.ts";
import { INGRESS } from "../../../traffic/ingress.ts";
import { findObject, KNATIVE_API_VERSION, type ParsedCanary } from "../canary.ts";
import { gatewayApi } from "./gateway-api.ts";
import { apisix, contour, gloo, nginx, skipper, traefik } from "./ingresses.ts";
import { istio } from "./istio.ts";
import { annotationOf, appMesh, byTrafficSplit, KUMA_MESH, kuma } from "./meshes.ts";
import { type MeshProvider, REFERENCE_FIELDS, SERVICE_FIELDS } from "./port.ts";

const smi = (version: string): MeshProvider =>
  byTrafficSplit(version, { router: "smi", metrics: "istio", options: { version } });

const MESH_PROVIDERS: ReadonlyMap<string, MeshProvider> = new Map(
  Object.entries<MeshProvider>({
    ...{ istio, nginx, skipper, apisix, contour, traefik, gloo, kuma },
    kubernetes: { traffic: { router: "replicas" }, supportedFields: [], usesApplicationMetrics: true },
    knative: { traffic: { router: "knative", options: { telemetry: "kourier" } }, supportedFields: [] },
    linkerd: byTrafficSplit("v1alpha2", { router: "linkerd", options: { api: "smi" } }),
    osm: byTrafficSplit("v1alpha2", { router: "osm" }),
    "smi:v1alpha1": smi("v1alpha1"),
    "smi:v1alpha2": smi("v1alpha2"),
    "smi:v1alpha3": smi("v1alpha3"),
    gatewayapi: gatewayApi("v1"),
    "gatewayapi:v1": gatewayApi("v1"),
    "gatewayapi:v1beta1": gatewayApi("v1beta1"),
    "appmesh:v1beta2": appMesh,
  }),
);

/** The user's own routes that refer to one that Flagger generates, by kind and by the field that does so. */
const INCLUDERS: Record<string, [field: string, provider: string]> = {
  HTTPProxy: ["includes", "contour"],
  IngressRoute: ["services", "traefik"],
  VirtualService: ["delegateAction", "gloo"],
};

function byIncluder({ kind, spec }: KubeObject, apex: string): string | undefined {
  const [field, provider] = (Object.hasOwn(INCLUDERS, kind) && INCLUDERS[kind]) || [];
  if (!field) return undefined;
  return [...scalarsOf(spec)].some(([value, path]) => value === apex && path.includes(field)) ? provider : undefined;
}

/** Flagger's own Deployment or HelmRelease says what its default is. */
function byInstallation({ spec }: KubeObject): string | undefined {
  const args = itemsOf(valueAt(spec, ["template", "spec", "containers", 0, "args"]));
  const flag = args.flatMap((arg) => /^--?mesh-provider=(.+)$/.exec(String(arg))?.[1] ?? [])[0];
  const value = valueAt(spec, ["values", "meshProvider"]);
  return flag ?? (typeof value === "string" && value ? value : undefined);
}

/** A Canary with no provider had the one in a flag of the controller. The repository usually shows which that was. */
function inferredProvider(canary: ParsedCanary): string | undefined {
  const { service, ingressRef, routeRef, upstreamRef } = canary.spec;
  const ingress = ingressRef && findObject(canary, INGRESS.apiVersion, INGRESS.kind, ingressRef.name);
  const ingressClass =
    valueAt(ingress, ["spec", "ingressClassName"]) ?? ingress?.metadata.annotations?.["kubernetes.io/ingress.class"];
  const signs: [unknown, string][] = [
    [service?.gatewayRefs, "gatewayapi:v1"],
    [ingressRef, ingressClass === "skipper" ? "skipper" : "nginx"],
    [routeRef, "apisix"],
    [upstreamRef, "gloo"],
    [service?.meshName ?? service?.backends, "appmesh:v1beta2"],
    [annotationOf(canary, KUMA_MESH), "kuma"],
    [service?.gateways ?? service?.trafficPolicy ?? service?.delegation, "istio"],
  ];
  const own = signs.find(([sign]) => sign)?.[1];
  if (own) return own;
  const all = [...canary.objects.values()].map(({ object }) => object);
  const namespace = all.find(({ kind, metadata }) => kind === "Namespace" && metadata.name === canary.namespace);
  const meshed = [canary.workload && templateOf(canary.workload), namespace].some(
    (holder) => holder?.metadata?.annotations?.["linkerd.io/inject"] === "enabled",
  );
  return (
    all.map(byInstallation).find(Boolean) ??
    all.map((object) => byIncluder(object, canary.apex)).find(Boolean) ??
    (meshed ? "linkerd" : undefined)
  );
}

function reportUnread({ out, spec }: ParsedCanary, mesh: MeshProvider, provider: string): void {
  const paths = [...SERVICE_FIELDS.map((field) => ["service", field]), ...REFERENCE_FIELDS.map((field) => [field])];
  for (const path of paths) {
    if (valueAt(spec, path) === undefined || mesh.supportedFields.includes(path.at(-1) ?? "")) continue;
    out.report(
      "warning",
      ["spec", ...path],
      `has no effect with the provider ${provider}`,
      "Remove it, or set provider.",
    );
  }
}

export function meshProviderOf(canary: ParsedCanary): MeshProvider | undefined {
  const { out, spec, target } = canary;
  const path = ["spec", "provider"];
  const known = spec.provider || (target.apiVersion === KNATIVE_API_VERSION ? "knative" : inferredProvider(canary));
  if (!known) out.report("warning", path, "is not set, so istio is assumed", "If Flagger had another default, set it.");
  const provider = known ?? "istio";
  // `smi:v1alpha1:linkerd` also names the mesh that reads the split.
  const mesh = MESH_PROVIDERS.get(provider.replace(/^(smi:\w+):.*/, "$1"));
  if (mesh) reportUnread(canary, mesh, provider);
  else
    out.report(
      "error",
      path,
      `is ${provider}, for which Belay has no router`,
      didYouMean(provider, [...MESH_PROVIDERS.keys()]),
    );
  return mesh;
}
