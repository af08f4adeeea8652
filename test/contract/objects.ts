/** Small valid objects, for tests of the cluster itself. */

export function configMap(namespace: string, name: string, data: Record<string, string> = {}, metadata = {}) {
  return { apiVersion: "v1", kind: "ConfigMap", metadata: { namespace, name, ...metadata }, data };
}

export function podTemplate(image: string, container = {}, spec = {}) {
  const ports = [{ name: "http", containerPort: 9898 }];
  return {
    metadata: { labels: { app: "web" } },
    spec: { containers: [{ name: "web", image, ports, ...container }], ...spec },
  };
}

/** A Deployment, StatefulSet or DaemonSet named `web`. */
export function workload(kind: string, namespace: string, image: string, spec = {}) {
  return {
    apiVersion: "apps/v1",
    kind,
    metadata: { namespace, name: "web" },
    spec: { selector: { matchLabels: { app: "web" } }, template: podTemplate(image), ...spec },
  };
}

export function service(namespace: string, name = "web", selector: Record<string, string> = { app: "web" }) {
  const ports = [{ name: "http", port: 9898, targetPort: "http" }];
  return { apiVersion: "v1", kind: "Service", metadata: { namespace, name }, spec: { selector, ports } };
}

/** A CRD that accepts anything. Its first version is the stored one. */
export function definition(
  kind: string,
  { group = "example.com", scope = "Namespaced", versions = ["v1"], plural = `${kind.toLowerCase()}s` } = {},
) {
  const schema = { openAPIV3Schema: { type: "object", "x-kubernetes-preserve-unknown-fields": true } };
  return {
    apiVersion: "apiextensions.k8s.io/v1",
    kind: "CustomResourceDefinition",
    metadata: { name: `${plural}.${group}` },
    spec: {
      group,
      scope,
      names: { kind, plural },
      versions: versions.map((name, index) => ({ name, served: true, storage: index === 0, schema })),
    },
  };
}
