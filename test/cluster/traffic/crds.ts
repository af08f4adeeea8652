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

/** The corpus lacks this one, so it accepts anything. */
const ROUTE_GROUP = definition("HTTPRouteGroup", { group: "specs.smi-spec.io", versions: ["v1alpha4"] });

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
  const definitions = names.flatMap((name) => (name === "smi" ? [...trafficSplit(), ROUTE_GROUP] : upstream(name)));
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
