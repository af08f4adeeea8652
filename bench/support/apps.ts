// The repositories that are measured.
import type { KubeObject } from "../../src/base/object.ts";
import { toYaml } from "../../src/yaml/print.ts";
import { belayDocument, service, workload } from "../../test/support/manifests.ts";

export const NAMESPACE = "shop";

export const appNames = (apps: number, prefix = "app"): string[] =>
  Array.from({ length: apps }, (_, index) => `${prefix}-${index}`);

export function appObjects(name: string, { version = 1, replicas = 0 } = {}): KubeObject[] {
  const metadata = { name, namespace: NAMESPACE };
  const backend = { service: { name, port: { number: 80 } } };
  const rules = [{ host: `${name}.example.com`, http: { paths: [{ path: "/", pathType: "Prefix", backend }] } }];
  return [
    workload(`${name}:v${version}`, { replicas, env: { PORT: "8080", LOG_LEVEL: "info" } }),
    service(name),
    { apiVersion: "v1", kind: "ServiceAccount", metadata },
    { apiVersion: "networking.k8s.io/v1", kind: "Ingress", metadata, spec: { ingressClassName: "nginx", rules } },
  ];
}

/** A folder for each app, and a file for each object. */
export function filesOf(objects: KubeObject[]): Record<string, string> {
  return Object.fromEntries(
    objects.map((object) => [`apps/${object.metadata.name}/${object.kind.toLowerCase()}.yaml`, toYaml(object)]),
  );
}

export function appFiles(names: string[], options?: Parameters<typeof appObjects>[1]): Record<string, string> {
  return filesOf(names.flatMap((name) => appObjects(name, options)));
}

/** One policy, for every Deployment. */
export function policyFile(spec: object): Record<string, string> {
  const policy = belayDocument("RolloutPolicy", "all", { targets: [{ namespace: NAMESPACE }], ...spec });
  return { "policies/all.yaml": toYaml(policy) };
}
