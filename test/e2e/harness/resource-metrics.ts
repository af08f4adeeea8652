import { createServer } from "node:https";
import type { KubeObject } from "../../../src/base/object.ts";
import type { Cluster } from "../../../src/cluster/port.ts";
import type { Kubelet } from "./kubelet.ts";
import { listen } from "./network.ts";
import type { RunningPod } from "./pod.ts";

const API_VERSION = "metrics.k8s.io/v1beta1";
const DISCOVERY = {
  kind: "APIResourceList",
  apiVersion: "v1",
  groupVersion: API_VERSION,
  resources: [{ name: "pods", singularName: "", namespaced: true, kind: "PodMetrics", verbs: ["get", "list"] }],
};

/** Stands in for metrics-server, so that the real autoscaler runs. A pod uses 1m of CPU for each request a second. */
export async function serveResourceMetrics(
  api: Cluster,
  kubelet: Kubelet,
  tls: { cert: string; key: string },
  signal: AbortSignal,
): Promise<void> {
  const answer = async ({ pathname, searchParams }: URL): Promise<object | undefined> => {
    if (pathname === `/apis/${API_VERSION}`) return DISCOVERY;
    const [, namespace] = /\/namespaces\/([^/]+)\/pods$/.exec(pathname) ?? [];
    if (!namespace) return undefined;
    const labels = searchParams.get("labelSelector") ?? undefined;
    const pods = await api.list({ apiVersion: "v1", kind: "Pod", namespace, labels });
    const running = pods.flatMap(({ metadata: { name } }) => kubelet.pods({ namespace, name }));
    return { apiVersion: API_VERSION, kind: "PodMetricsList", metadata: {}, items: running.flatMap(usageOf) };
  };
  const server = createServer(tls, async (request, response) => {
    const body = await answer(new URL(request.url ?? "", "https://localhost")).catch(() => undefined);
    response.writeHead(body ? 200 : 404, { "content-type": "application/json" }).end(JSON.stringify(body ?? {}));
  });
  const port = await listen(server, "127.0.0.1", 0);
  signal.addEventListener("abort", () => server.close().closeAllConnections());
  const service = { namespace: "kube-system", name: "metrics-server" };
  await api.apply({
    apiVersion: "v1",
    kind: "Service",
    metadata: service,
    spec: { type: "ExternalName", externalName: "localhost" },
  });
  await api.apply({
    apiVersion: "apiregistration.k8s.io/v1",
    kind: "APIService",
    metadata: { name: "v1beta1.metrics.k8s.io" },
    spec: {
      group: "metrics.k8s.io",
      version: "v1beta1",
      service: { ...service, port },
      insecureSkipTLSVerify: true,
      groupPriorityMinimum: 100,
      versionPriority: 100,
    },
  });
}

function usageOf({ pod, application }: RunningPod): Partial<KubeObject>[] {
  if (!application) return [];
  const { name, namespace, labels } = pod.metadata;
  const containers = pod.spec.containers.map((container, index) => ({
    name: container.name,
    usage: { cpu: `${index === 0 ? Math.round(application.requestsPerSecond()) : 0}m`, memory: "16Mi" },
  }));
  return [{ metadata: { name, namespace, labels }, timestamp: new Date().toISOString(), window: "1s", containers }];
}
