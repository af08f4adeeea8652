import { readFileSync } from "node:fs";
import { loadAll } from "js-yaml";
import { vi } from "vitest";
import { type KubeObject, refOf } from "../../../src/base/object.ts";
import { definition } from "../../contract/objects.ts";
import type { TestCluster } from "../harness/cluster.ts";
import { corpus } from "../harness/corpus.ts";

interface Definition extends KubeObject {
  spec: { group: string; names: { kind: string }; versions: { name: string; served: boolean; storage: boolean }[] };
}

function upstream(name: string): Definition[] {
  return (loadAll(readFileSync(corpus(`crds/${name}.yaml`), "utf8")) as Definition[]).filter(Boolean);
}

/** SMI's and Linkerd's files define one CRD with different versions. Here each version keeps its upstream schema. */
function trafficSplit(): Definition[] {
  const older = upstream("smi-linkerd").flatMap(({ spec }) =>
    spec.versions.map((each) => ({ ...each, storage: false })),
  );
  return upstream("smi").map((crd) => ({
    ...crd,
    spec: { ...crd.spec, versions: [...crd.spec.versions.filter(({ served }) => served), ...older] },
  }));
}

/** The upstream CRD is not available to the tests, so this one accepts any object. */
const ROUTE_GROUP = definition("HTTPRouteGroup", { group: "specs.smi-spec.io", versions: ["v1alpha4"] });

/**
 * Traefik routes nothing until it can watch all of its kinds. These have no upstream CRD here, and accept any object.
 */
function watchedByTraefik(): KubeObject[] {
  const own = (kind: string) => definition(kind, { group: "traefik.io", versions: ["v1alpha1"] });
  const gateway = (kind: string, more = {}) => {
    const crd = definition(kind, { group: "gateway.networking.k8s.io", ...more });
    const annotations = { "api-approved.kubernetes.io": "unapproved, for tests" };
    const versions = crd.spec.versions.map((version) => ({ ...version, subresources: { status: {} } }));
    return { ...crd, metadata: { ...crd.metadata, annotations }, spec: { ...crd.spec, versions } };
  };
  return [
    ...["Middleware", "MiddlewareTCP", "IngressRouteTCP", "IngressRouteUDP"].map(own),
    ...["TLSOption", "TLSStore", "ServersTransport", "ServersTransportTCP"].map(own),
    gateway("GatewayClass", { scope: "Cluster", plural: "gatewayclasses" }),
    gateway("Gateway"),
    gateway("TLSRoute"),
    gateway("ReferenceGrant", { versions: ["v1beta1", "v1"] }),
    gateway("BackendTLSPolicy", { plural: "backendtlspolicies" }),
  ];
}

const SYNTHETIC_CRDS: Record<string, () => KubeObject[]> = {
  smi: () => [...trafficSplit(), ROUTE_GROUP],
  "watched-by-traefik": watchedByTraefik,
};

export const EVERY_CRD = [
  "apisix",
  "appmesh",
  "contour",
  "gateway-api",
  "gloo",
  "istio",
  "knative",
  "kuma",
  "smi",
  "traefik",
];

export async function installCrds({ api }: TestCluster, names: string[]): Promise<void> {
  const definitions = names.flatMap((name) => SYNTHETIC_CRDS[name]?.() ?? upstream(name));
  await Promise.all(
    definitions.map(async (crd) => {
      await api.create(crd);
      await vi.waitUntil(
        async () => JSON.stringify((await api.get(refOf(crd)))?.status).includes("InitialNamesAccepted"),
        120_000,
      );
    }),
  );
}
