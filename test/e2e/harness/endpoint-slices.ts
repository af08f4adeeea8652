import { setTimeout as delay } from "node:timers/promises";
import type { KubeObject } from "../../../src/base/object.ts";
import type { TestCluster } from "./cluster.ts";

interface Port {
  name?: string;
  targetPort: number;
}

function sliceOf({ proxy }: TestCluster, { metadata: { namespace = "", name }, spec }: KubeObject) {
  const { ports } = spec as { ports: Port[] };
  const pods = proxy.endpoints({ namespace, service: name });
  return {
    apiVersion: "discovery.k8s.io/v1",
    kind: "EndpointSlice",
    metadata: { namespace, name, labels: { "kubernetes.io/service-name": name } },
    // The API server refuses loopback addresses, but takes the same text as a name.
    addressType: "FQDN",
    ports: ports.map(({ name = "", targetPort }) => ({ name, port: targetPort })),
    endpoints: pods.map(({ status }) => ({ addresses: [status?.podIP], conditions: { ready: true, serving: true } })),
  };
}

/** Does the EndpointSlice controller's work in one namespace, from what the Service proxy knows, until the cluster stops. */
export async function publishEndpoints(real: TestCluster, namespace: string): Promise<void> {
  const { api, signal } = real;
  const services = new Map<string, KubeObject>();
  const watcher = {
    changed: (service: KubeObject) => void services.set(service.metadata.name, service),
    deleted: ({ name }: { name: string }) => void services.delete(name),
  };
  await api.watch({ apiVersion: "v1", kind: "Service", namespace }, watcher, signal);
  const written = new Map<string, string>();
  async function publish(): Promise<void> {
    for (const [name, service] of services) {
      const slice = sliceOf(real, service);
      if (written.get(name) !== JSON.stringify(slice)) await api.apply(slice, { signal });
      written.set(name, JSON.stringify(slice));
    }
  }
  void (async () => {
    while (!signal.aborted) await Promise.allSettled([publish(), delay(50)]);
  })();
}
